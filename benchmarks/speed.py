"""Solver speed against scipy and our torch solver, its growth with size, and its distance from the machine's limits."""

import argparse
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import bicgstab as scipy_bicgstab
from timing import seconds_each

import probetrace
from probetrace.data.generated.ring import Ring

RTOL = 1e-8


def sources(matrix: sp.csr_matrix, columns: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((matrix.shape[0], columns)).astype(matrix.dtype)


def compare(name: str, matrix: sp.csr_matrix, columns: int, device: str) -> None:
    b = sources(matrix, columns)
    rows, on_device = b.T.copy(), torch.tensor(b, device=device)
    operator = probetrace.as_operator(matrix).to(on_device.device)

    def with_scipy() -> None:
        if any(scipy_bicgstab(matrix, row, rtol=RTOL)[1] for row in rows):
            raise RuntimeError("scipy did not converge")

    times = seconds_each(
        {
            "scipy": with_scipy,
            "compiled": lambda: probetrace.bicgstab(matrix, b, RTOL),
            "torch": lambda: probetrace.bicgstab(operator, on_device, RTOL, compiled=False),
        }
    )
    print(
        f"{name}, {columns} columns: {times['compiled'] * 1e3:.3g} ms; "
        f"{times['scipy'] / times['compiled']:.1f}x scipy, "
        f"{times['torch'] / times['compiled']:.1f}x the torch solver on {device}"
    )


def growth() -> None:
    for method in ("bicgstab", "lu"):
        matrices = {size: Ring(size)[0].matrix() for size in (1000, 10_000, 100_000)}
        solves = {
            size: lambda m=matrix, b=sources(matrix, 16), method=method: probetrace.inverse(m, RTOL, method=method) @ b  # noqa: B008
            for size, matrix in matrices.items()
        }
        for size, seconds in seconds_each(solves, rounds=5).items():
            tracemalloc.start()
            solves[size]()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"{method}, L={size}: {seconds / size * 1e9:.0f} ns and {peak / size:.0f} bytes a row")


def limits() -> None:
    """One thread, against a dense matrix product's arithmetic and a plain sum's memory traffic."""
    torch.set_num_threads(1)
    square, (left, right) = np.ones((600, 600)), np.ones((2, 800_000 * 3))
    for size in (1000, 100_000):
        matrix = Ring(size)[0].matrix()
        b, operator = sources(matrix, 8), probetrace.as_operator(matrix)
        times = seconds_each(
            {
                "solve": lambda operator=operator, b=b: probetrace.bicgstab(operator, b, RTOL),
                "product": lambda: torch.from_numpy(square) @ torch.from_numpy(square),
                "sum": lambda: np.add(left, right, out=left),
            }
        )
        steps = b.size * probetrace.bicgstab(operator, b, RTOL).iterations / times["solve"]
        # An iteration makes two products, six dot products and six multiply-adds, and moves 16 vectors.
        flops, traffic = steps * (4 * matrix.nnz / size + 24), steps * 16 * 8
        peak, bandwidth = 2 * 600**3 / times["product"], 3 * left.nbytes / times["sum"]
        print(
            f"BiCGSTAB, L={size}: {flops / 1e9:.1f} GFLOP/s, {flops / peak:.0%} of a dense product's; "
            f"{traffic / 1e9:.0f} GB/s, {traffic / bandwidth:.0%} of a sum of arrays as large as those of L=100000"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qcd", type=Path, help="conf5.0-00l4x4-1000.mtx.gz, from the NIST Matrix Market")
    parser.add_argument("--device", default="cpu", help="for the torch solver")
    arguments = parser.parse_args()
    compare("ring, L=100", Ring(100)[0].matrix(), 8, arguments.device)
    compare("ring, L=1000", Ring(1000)[0].matrix(), 16, arguments.device)
    if arguments.qcd:
        hopping = probetrace.read_matrix(arguments.qcd)
        compare("conf5.0 at kappa 0.2", sp.csr_matrix(sp.eye(hopping.shape[0]) - 0.2 * hopping), 16, arguments.device)
    if arguments.device != "cpu":
        compare("ring, L=100000", Ring(100_000)[0].matrix(), 16, arguments.device)
    growth()
    limits()
