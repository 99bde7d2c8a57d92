"""Time a Wilson solve for Z4 noise against scipy's bicgstab on the CSR matrix, at one tolerance.

Usage: python benchmarks/wilson.py GAUGE_FILE [--kappa 0.13] [--rtol 1e-8] [--threads 1]
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
import torch

from probetrace.lattice.reading import read_gauge
from probetrace.lattice.wilson import wilson
from probetrace.solvers.inverse import bicgstab


def best_time(solve: Callable[[], np.ndarray], repeats: int) -> tuple[float, np.ndarray]:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        x = solve()
        seconds.append(time.perf_counter() - start)
    return min(seconds), x


def solve_with_scipy(matrix: sp.csr_matrix, sources: np.ndarray, rtol: float) -> np.ndarray:
    return np.stack([scipy.sparse.linalg.bicgstab(matrix, b, rtol=rtol)[0] for b in sources.T], axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("gauge_file")
    parser.add_argument("--kappa", type=float, default=0.13)
    parser.add_argument("--rtol", type=float, default=1e-8)
    parser.add_argument("--columns", type=int, default=12)
    parser.add_argument("--threads", type=int, default=1, help="for probetrace; scipy's sparse product has one")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)

    field = read_gauge(args.gauge_file, 0)
    dirac = wilson(field, args.kappa)
    # Noise, since scipy's iteration breaks down on point sources.
    sources = np.random.default_rng(0).choice([1, 1j, -1, -1j], (dirac.size, args.columns))
    bicgstab(dirac, sources[:, :1], 0.1)  # compiles the kernels, or loads them
    # Our time includes building the operator; scipy's does not.
    ours = best_time(lambda: bicgstab(wilson(field, args.kappa), sources, args.rtol).x, args.repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    matrix = dirac.matrix()
    theirs = best_time(lambda: solve_with_scipy(matrix, sources, args.rtol), args.repeats)

    print(f"{field.name}: shape {field.shape}, kappa {args.kappa}, {args.columns} columns, rtol {args.rtol:g}")
    for name, (seconds, x) in ((f"probetrace, {args.threads} thread(s)", ours), ("scipy bicgstab", theirs)):
        residuals = np.linalg.norm(sources - matrix @ x, axis=0) / np.linalg.norm(sources, axis=0)
        print(f"{name:26}{seconds:8.3f} s   largest residual {residuals.max():.1e}")
    print(f"{theirs[0] / ours[0]:.1f} times faster; peak memory before scipy's turn {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
