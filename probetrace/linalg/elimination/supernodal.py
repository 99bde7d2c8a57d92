"""A supernodal factorisation, and selected inversion with it (Takahashi, 1973; Lin et al., ACM TOMS 37, 2011)."""

import cmath
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from probetrace.base.parallel import serial_blas
from probetrace.formats.limits import require_memory
from probetrace.linalg.elimination import fronts
from probetrace.linalg.elimination.pattern import GENERAL, HERMITIAN, Pattern
from probetrace.linalg.kernels.shadow import shadow_residual

# Seconds on one core: for a multiplication in a dense product, an entry of a front, and a row.
_PER_MULTIPLICATION, _PER_ENTRY, _PER_ROW = 8e-11, 2.5e-9, 3e-7
# With fewer multiplications the fronts are too small for BLAS's threads to pay.
_WORTH_THREADS = 2e9


class Forecast(NamedTuple):
    """Predicted from the pattern alone. Times are for one core of about 30 GFLOP/s."""

    factorisation: float
    selection: float
    #: For each column of a block.
    solve: float
    kept_bytes: int
    peak_bytes: int


def forecast(pattern: Pattern, symmetry: int, is_complex: bool) -> Forecast:
    analysis, triangles, wide = pattern.analysis, 2 if symmetry == GENERAL else 1, 1 + is_complex
    products = _PER_MULTIPLICATION * wide**2 * analysis.work * triangles / 2
    moving = wide * (_PER_ENTRY * analysis.front_entries + _PER_ROW * pattern.size)
    solve = wide**2 * 4 * _PER_MULTIPLICATION * analysis.factor_entries + wide * 2e-8 * pattern.size
    kept = 8 * wide * triangles * analysis.factor_entries
    working = 8 * wide * (analysis.largest_front + analysis.stack_entries + 2 * len(pattern.columns))
    return Forecast(
        products + moving, 2 * products + moving / 2, solve, kept, kept + working + 12 * len(pattern.columns)
    )


class Selection(NamedTuple):
    """The diagonal of M^-1, the entry (j, i) of M^-1 for each entry (i, j) of M, and their relative error."""

    diagonal: np.ndarray
    entries: np.ndarray
    error: float
    #: How far M would have to move, entry by entry, for the results to be exact. A large one shows a bad pivot.
    backward_error: float


class Supernodal:
    """The factors of a double-precision matrix. `logdet` is NaN if elimination met a singular block of pivots."""

    def __init__(self, matrix: sp.csr_matrix, pattern: Pattern, symmetry: int, name: str) -> None:
        require_memory(forecast(pattern, symmetry, np.iscomplexobj(matrix.data)).peak_bytes, f"factorising {name}")
        self.matrix, self.analysis, self.symmetry = matrix, pattern.analysis, symmetry
        self.lower = np.empty(self.analysis.factor_entries, matrix.dtype)
        self.upper = np.empty_like(self.lower) if symmetry == GENERAL else self.lower
        values = np.require(matrix.data, requirements=["C", "W"])
        with self._threads():
            logdet = fronts.factorise(
                self.analysis.fronts, values, symmetry, self.lower, self.upper, *self._workspace()
            )
        #: Its imaginary part is the sum of the pivots' phases.
        self.logdet = complex(logdet)

    @property
    def is_broken(self) -> bool:
        return not cmath.isfinite(self.logdet)

    def _threads(self) -> AbstractContextManager:
        return nullcontext() if self.analysis.work >= _WORTH_THREADS else serial_blas()

    def _workspace(self) -> list[np.ndarray]:
        return [np.empty(each, self.lower.dtype) for each in (self.analysis.largest_front, self.analysis.stack_entries)]

    @serial_blas()
    def solve(self, sources: np.ndarray, adjoint: bool = False) -> np.ndarray:
        order, transposed = self.analysis.fronts.order, adjoint and self.symmetry != HERMITIAN
        ordered = np.ascontiguousarray((sources.conj() if transposed else sources).take(order, 0), self.lower.dtype)
        fronts.substitute(self.analysis.fronts, self.symmetry, self.lower, self.upper, transposed, ordered)
        x = np.empty_like(ordered)
        x[order] = ordered
        return x.conj() if transposed else x

    def selected_inverse(self) -> Selection:
        """It is checked in two ways: the diagonal of M Z must be 1, and a solve must stand a step of refinement."""
        matrix, starts = self.matrix, self.matrix.indptr[:-1]
        with self._threads():
            diagonal, entries = fronts.select(
                self.analysis.fronts, self.symmetry, self.lower, self.upper, *self._workspace()
            )
        with np.errstate(all="ignore"):
            terms = matrix.data * entries
            ones, scales = (np.add.reduceat(each, starts) for each in (terms, abs(terms)))
            b = shadow_residual(len(diagonal))[: len(diagonal)]
            x = self.solve(b[:, None])[:, 0]
            terms = matrix.data * x.take(matrix.indices)
            residual, sizes = b - np.add.reduceat(terms, starts), np.add.reduceat(abs(terms), starts) + abs(b)
            backward = np.maximum(abs(ones - 1) / (scales + 1), abs(residual) / sizes).max()
            error = abs(self.solve(residual[:, None])).max() / abs(x).max()
        return Selection(diagonal, entries, float(np.maximum(error, backward)), float(backward))
