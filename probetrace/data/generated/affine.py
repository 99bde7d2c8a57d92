"""Ensembles on a grid whose matrices share a pattern and are a function of (seed, index), so need no storage."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numba import njit

from probetrace.base import seeds
from probetrace.base.errors import SettingError
from probetrace.base.grid import Grid
from probetrace.base.seeds import GOLDEN
from probetrace.data.ensemble import Ensemble
from probetrace.data.identity import key_of
from probetrace.data.symmetry import Symmetry, space_group
from probetrace.formats.limits import require_memory
from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.stored import SparseOperator

_scramble = njit(seeds.scramble)


@kernel
def _uniform(state: np.uint64) -> float:
    return np.int64(_scramble(state) >> np.uint64(11)) * 2.0**-52 - 1.0  # type: ignore[arg-type]


@kernel
def _noise(keys: np.ndarray, count: int, normal: bool) -> np.ndarray:
    """A SplitMix64 stream for each key: uniform on [-1, 1), or normal by Marsaglia's polar method."""
    noise = np.empty((len(keys), count + 1))
    for row, state in enumerate(keys):
        filled = 0
        while filled < count:
            u, v = _uniform(state + GOLDEN), _uniform(state + GOLDEN + GOLDEN)
            state += GOLDEN + GOLDEN
            noise[row, filled], noise[row, filled + 1] = u, v
            filled += 2 * (not normal or 0 < u * u + v * v < 1)
        for column in range(0, count * normal, 2):
            radius = noise[row, column] ** 2 + noise[row, column + 1] ** 2
            scale = np.sqrt(-2 * np.log(radius) / radius)
            noise[row, column] *= scale
            noise[row, column + 1] *= scale
    return noise


class GeneratedEnsemble(Ensemble):
    """Each matrix is an affine function of its random `variables`: see `_assemble`."""

    thread_safe = True
    proven_symmetries = seeded = True
    grid: Grid

    def __init__(self, shape: Sequence[int], seed: int, key: str = "shape") -> None:
        if not 1 <= len(shape) <= 3 or min(shape) < 3:
            raise SettingError(f"ensemble.{key}", f"is {list(shape)}, but needs 1 to 3 axes with extents of at least 3")
        self.grid, self.seed = Grid(tuple(shape)), seed
        require_memory(self.grid.size * 500 * len(shape), f"ensemble.{key} {list(shape)}")
        self.sites = np.arange(self.grid.size)
        self.neighbours = [np.roll(self.grid.site_numbers(), -1, axis).ravel() for axis in range(len(shape))]

    def _assemble(self, terms: Sequence[tuple[np.ndarray, np.ndarray, complex, float, np.ndarray]]) -> None:
        """Each term (rows, columns, constant, factor, numbers) adds `constant + factor * variables[numbers]` there."""
        size = self.grid.size
        places, slots = np.unique(np.concatenate([term[0] * size + term[1] for term in terms]), return_inverse=True)
        constants, factors = (np.repeat([term[part] for term in terms], size) for part in (2, 3))
        self.pattern = sp.csr_matrix((np.ones(len(places)), np.divmod(places, size)), shape=(size, size))
        self.constant = np.zeros(len(places), constants.dtype)
        np.add.at(self.constant, slots, constants)
        self.slopes = sp.csr_matrix((factors, (slots, np.concatenate([term[4] for term in terms]))))
        self.slopes.eliminate_zeros()

    @abstractmethod
    def variables(self, indices: np.ndarray) -> np.ndarray:
        """A row of random variables for each matrix."""

    def noise(self, indices: np.ndarray, normal: bool) -> np.ndarray:
        count = self.slopes.shape[1]
        return _noise(seeds.keys(self.seed, "matrix", indices), count, normal)[:, :count]

    def entries(self, indices: np.ndarray) -> np.ndarray:
        """A row of values for each matrix, in the order of `pattern`."""
        slopes = self.slopes
        return _affine(
            self.constant,
            slopes.indptr.astype(np.uint32),
            slopes.indices.astype(np.uint32),
            slopes.data,
            self.variables(indices),
        )

    def __getitem__(self, index: int) -> SparseOperator:
        parts = self.entries(np.array([index]))[0], self.pattern.indices, self.pattern.indptr
        return SparseOperator(sp.csr_matrix(parts, shape=self.pattern.shape), self.name(index))

    def key(self, index: int) -> str:
        """Quicker than building the matrix, which matters for a pool of 100,000."""
        return key_of(self.grid.shape, self.entries(np.array([index])))

    def symmetries(self) -> list[Symmetry]:
        return space_group(self.grid)


@kernel
def _affine(
    constant: np.ndarray, starts: np.ndarray, numbers: np.ndarray, factors: np.ndarray, variables: np.ndarray
) -> np.ndarray:
    entries = np.empty((len(variables), len(constant)), constant.dtype)
    for row in range(len(variables)):
        for slot in range(len(constant)):
            total, term = constant[slot], np.uint64(starts[slot])
            while term < starts[slot + 1]:
                total += factors[term] * variables[row, numbers[term]]
                term += np.uint64(1)
            entries[row, slot] = total
    return entries
