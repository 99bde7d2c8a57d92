"""A 12-column Wilson solve against scipy's bicgstab on the CSR matrix, at one tolerance."""

import argparse
import resource

import numpy as np
import scipy.sparse.linalg
import torch
from timing import seconds_each

from probetrace import bicgstab, lattice

KAPPA, RTOL, COLUMNS = 0.13, 1e-8, 12


def compare(field: lattice.GaugeField) -> None:
    dirac, threads = lattice.wilson(field, KAPPA), torch.get_num_threads()
    # Noise, since scipy's iteration breaks down on point sources.
    sources = np.random.default_rng(0).choice([1, 1j, -1, -1j], (dirac.size, COLUMNS))

    def ours(threads: int) -> np.ndarray:
        """Our time includes building the operator; scipy's does not."""
        torch.set_num_threads(threads)
        return bicgstab(lattice.wilson(field, KAPPA), sources, RTOL).x

    x, peak = ours(threads), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    matrix, rows = dirac.matrix(), sources.T.copy()
    residual = np.max(np.linalg.norm(sources - matrix @ x, axis=0) / np.linalg.norm(sources, axis=0))
    contenders = {"scipy": lambda: [scipy.sparse.linalg.bicgstab(matrix, b, rtol=RTOL) for b in rows]}
    times = seconds_each({"1 thread": lambda: ours(1), f"{threads} threads": lambda: ours(threads)} | contenders, 5, 1)
    for name, seconds in times.items():
        print(f"{name}: {seconds:.3f} s, {times['scipy'] / seconds:.1f}x scipy")
    print(f"our largest residual is {residual:.1e}, and our peak memory {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gauge_file")
    compare(lattice.read_gauge(parser.parse_args().gauge_file, 0))
