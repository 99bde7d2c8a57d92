"""The sites of a periodic lattice, numbered in C order."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from probetrace.base.errors import InputError

DIMENSIONS = (2, 4)
COLOURS = (1, 3)


def checked_shape(shape: Sequence[int], name: str) -> tuple[int, ...]:
    """The extents as a tuple, or an error that names `name`."""
    if len(shape) not in DIMENSIONS or not all(isinstance(n, int | np.integer) and n >= 2 for n in shape):
        raise InputError(f"{name}: a lattice has 2 or 4 whole extents of at least 2, not {tuple(shape)}")
    return tuple(int(n) for n in shape)


@lru_cache(maxsize=16)
def neighbours(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the sites x + mu and x - mu, each as a read-only array of shape (d, sites)."""
    sites = np.arange(math.prod(shape)).reshape(shape)
    ahead, behind = (np.stack([np.roll(sites, step, mu).ravel() for mu in range(len(shape))]) for step in (-1, 1))
    ahead.flags.writeable = behind.flags.writeable = False
    return ahead, behind


def dagger(matrices: np.ndarray) -> np.ndarray:
    """The adjoint of each matrix in an array of shape (..., N, N)."""
    return matrices.conj().swapaxes(-1, -2)


def rotated(links: np.ndarray, g: np.ndarray) -> np.ndarray:
    """g(x) U_mu(x) g(x + mu)^H, for links of shape (d, *shape, N, N)."""
    return np.stack([g @ link @ dagger(np.roll(g, -1, mu)) for mu, link in enumerate(links)])
