"""Pressure matrices from model 2 of the Tenth SPE Comparative Solution Project (Christie and Blunt, 2001).

The data is an .npz file with `log_horizontal` and `log_vertical`, the logarithms of the permeability of 85 x 220 x 60
cells. Run as a script, this writes the reservoir's 165 blocks of 6,800 rows as files.
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

# One implicit time step: the storage term, and (10 feet / the cells' spacing)^2 for each axis, the vertical one first.
STORAGE, FACE_WEIGHTS = 10.0, (25.0, 1.0, 0.25)


def blocks(path: Path, shape: tuple[int, int, int], north: slice = slice(None)) -> Iterator[sp.csr_matrix]:
    """The matrices of blocks that do not overlap, in a fixed random order. `north` is a range of the longest axis."""
    with np.load(path) as file:
        logs = [file[name][:, north].astype(float) for name in ("log_vertical", "log_horizontal", "log_horizontal")]
    counts = np.array(logs[0].shape) // shape
    corners = np.array(list(itertools.product(*map(range, counts)))) * shape
    for corner in corners[np.random.default_rng(0).permutation(len(corners))]:
        window = tuple(map(slice, corner, corner + shape))
        matrix = STORAGE * sp.eye(np.prod(shape))
        for axis, weight in enumerate(FACE_WEIGHTS):
            factors = [sp.eye(n - 1, n, 1) - sp.eye(n - 1, n) if a == axis else sp.eye(n) for a, n in enumerate(shape)]
            across = sp.kron(sp.kron(factors[0], factors[1], "csr"), factors[2], "csr")
            resistances = abs(across) @ np.exp(-logs[axis][window]).ravel()
            matrix = matrix + across.T @ sp.diags(2 * weight / resistances) @ across
        yield sp.csr_matrix(matrix).sorted_indices()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for number, block in enumerate(blocks(arguments.data, (17, 20, 20))):
        sp.save_npz(arguments.out / f"block_{number}.npz", block, compressed=False)
