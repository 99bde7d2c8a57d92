"""Regular colourings, which no local search finds: even blocks along a line, and sublattices of a torus."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

_TRIALS = 4000


def block_colours(size: int, colours: int) -> np.ndarray:
    """0, 1, 2, ... in blocks of nearly equal length, which leaves no short gap where a ring closes."""
    blocks = -(-size // colours)
    starts = np.arange(blocks + 1) * size // blocks
    return np.arange(size) - np.repeat(starts[:-1], np.diff(starts))


def sublattice_colours(shape: Sequence[int], colours: int, most: int) -> Iterator[np.ndarray]:
    """Up to `most` colourings of a torus by the cosets of a sublattice, drawn as Hermite normal forms."""
    generator, axes = np.random.default_rng(0), len(shape)
    divisors = [[d for d in range(1, min(extent, colours) + 1) if extent % d == 0] for extent in shape]
    seen: set[bytes] = set()
    found = 0
    for _ in range(_TRIALS if math.prod(shape) % colours == 0 and axes > 1 else 1):
        diagonal, left = np.ones(axes, int), colours
        for turn, axis in enumerate(generator.permutation(axes)):
            fitting = [d for d in divisors[axis] if left % d == 0]
            diagonal[axis] = fitting[-1 if turn == axes - 1 else generator.integers(len(fitting))]
            left //= diagonal[axis]
        basis = np.triu(generator.integers(diagonal, size=(axes, axes)), 1) + np.diag(diagonal)
        if left > 1 or basis.tobytes() in seen:
            continue
        seen.add(basis.tobytes())
        if not _cosets(np.diag(shape), basis).any():
            yield _cosets(np.indices(shape).reshape(axes, -1), basis)
            found += 1
            if found == most:
                return


def _cosets(points: np.ndarray, basis: np.ndarray) -> np.ndarray:
    number = np.zeros(points.shape[1], int)
    for axis, vector in enumerate(basis):
        points = points - vector[:, None] * (points[axis] // vector[axis])
        number = number * vector[axis] + points[axis]
    return number
