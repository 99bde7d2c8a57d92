"""Sparse LU row by row, for thin factors and for pivoted ones, with every solution checked against the matrix.

The quick way eliminates along a plan that all matrices of one pattern share, without pivoting. If its residual is
too large, SuperLU factors the matrix with pivoting. Either way the triangular solves run in SIMD lanes.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from probetrace.linalg.elimination.plan import Plan
from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.kernels.csr import Csr, as_csr, row_product, unsigned
from probetrace.linalg.kernels.lanes import WIDTH, abs2, empty_blocks, lane, load, pack, store, unpack, zero

REFINEMENTS = 3


class Factors(NamedTuple):
    """M[row_order][:, column_order] = (1 + lower) (1 / inverse_pivots + upper)."""

    row_order: np.ndarray
    column_order: np.ndarray
    lower: Csr
    upper: Csr
    inverse_pivots: np.ndarray


@kernel
def planned_factors(plan: Plan, matrix: Csr) -> Factors:
    size, dtype = len(plan.order), matrix.values.dtype
    lower, upper = np.empty(len(plan.lower_columns), dtype), np.empty(len(plan.upper_columns), dtype)
    inverse_pivots, row = np.empty(size, dtype), np.zeros(size, dtype)
    for i in range(size):
        source = plan.order[i]
        for entry in range(matrix.starts[source], matrix.starts[source + 1]):
            row[plan.position[matrix.columns[entry]]] += matrix.values[entry]
        for entry in range(plan.lower_starts[i], plan.lower_starts[i + 1]):
            pivot = plan.lower_columns[entry]
            factor = row[pivot] * inverse_pivots[pivot]
            lower[entry], row[pivot] = factor, 0
            for other in range(plan.upper_starts[pivot], plan.upper_starts[pivot + 1]):
                row[plan.upper_columns[other]] -= factor * upper[other]
        inverse_pivots[i] = 1 / row[i] if row[i] != 0 else np.nan
        row[i] = 0
        for entry in range(plan.upper_starts[i], plan.upper_starts[i + 1]):
            upper[entry], row[plan.upper_columns[entry]] = row[plan.upper_columns[entry]], 0
    return Factors(
        plan.order,
        plan.order,
        Csr(plan.lower_starts, plan.lower_columns, lower),
        Csr(plan.upper_starts, plan.upper_columns, upper),
        inverse_pivots,
    )


def pivoted_factors(matrix: sp.csr_matrix) -> Factors | None:
    """SuperLU's factors, or None for an exactly singular matrix. The rows' units play no part in the pivoting."""
    units = np.ldexp(1.0, np.frexp(abs(matrix).max(axis=1).toarray().ravel())[1])
    try:
        lu = splu((sp.diags(1 / units) @ matrix).tocsc())
    except RuntimeError:
        return None
    rows, columns = np.argsort(lu.perm_r), np.argsort(lu.perm_c)
    # Powers of two go back into the factors without rounding.
    back = sp.diags(units[rows])
    lower, upper = back @ sp.tril(lu.L, -1) @ sp.diags(1 / units[rows]), back @ sp.triu(lu.U, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        pivots = 1 / (lu.U.diagonal() * units[rows])
    return Factors(unsigned(rows), unsigned(columns), as_csr(lower.tocsr()), as_csr(upper.tocsr()), pivots)


@kernel
def _substitute(factors: Factors, b: np.ndarray, y: np.ndarray, x: np.ndarray) -> None:
    row_order, column_order, lower, upper, inverse_pivots = factors
    for i in range(len(b)):
        store(y, i, load(b, row_order[i]) - row_product(lower, y, i))
    for i in range(len(b) - 1, -1, -1):
        total = inverse_pivots[i] * (load(y, i) - row_product(upper, y, i))
        store(y, i, total)
        store(x, column_order[i], total)


@kernel
def _substitute_adjoint(factors: Factors, b: np.ndarray, y: np.ndarray, x: np.ndarray) -> None:
    row_order, column_order, lower, upper, inverse_pivots = factors
    for i in range(len(b)):
        store(y, i, load(b, column_order[i]))
    for i in range(len(b)):
        known = np.conj(inverse_pivots[i]) * load(y, i)
        store(y, i, known)
        entry, end = np.uint64(upper.starts[i]), np.uint64(upper.starts[i + 1])
        while entry < end:
            store(y, upper.columns[entry], load(y, upper.columns[entry]) - np.conj(upper.values[entry]) * known)
            entry += np.uint64(1)
    for i in range(len(b) - 1, -1, -1):
        known = load(y, i)
        store(x, row_order[i], known)
        entry, end = np.uint64(lower.starts[i]), np.uint64(lower.starts[i + 1])
        while entry < end:
            store(y, lower.columns[entry], load(y, lower.columns[entry]) - np.conj(lower.values[entry]) * known)
            entry += np.uint64(1)


@kernel
def lu_columns(
    factors: Factors,
    adjoint: bool,
    matrix: Csr,
    sources: np.ndarray,
    solutions: np.ndarray,
    tolerance: float,
    residuals: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Solve columns `start:stop` with the factors or their adjoint, refining against `matrix`, the system solved."""
    work = empty_blocks(4, len(sources), sources)
    b, x, y, r = work[0], work[1], work[2], work[3]
    limits = np.finfo(sources.real.dtype)
    for first in range(start, stop, WIDTH):
        pack(sources, first, b)
        for refinement in range(REFINEMENTS):
            source, target = (b, x) if refinement == 0 else (r, r)
            if adjoint:
                _substitute_adjoint(factors, source, y, target)
            else:
                _substitute(factors, source, y, target)
            if refinement:
                for i in range(len(b)):
                    store(x, i, load(x, i) + load(r, i))
            bb, rr = abs2(zero(b)), abs2(zero(b))
            for i in range(len(b)):
                difference = load(b, i) - row_product(matrix, x, i)
                store(r, i, difference)
                bb += abs2(load(b, i))
                rr += abs2(difference)
            done = True
            for j in range(min(WIDTH, stop - first)):
                residual = np.sqrt(np.float64(lane(rr, j)) / lane(bb, j))
                if not limits.tiny / limits.eps**2 < lane(bb, j) < limits.max:
                    residual = _careful_ratio(r, b, j)
                residuals[first + j] = residual
                done &= residual <= tolerance
            if done:
                break
        unpack(x, solutions, first)


@kernel
def _careful_ratio(r: np.ndarray, b: np.ndarray, j: int) -> float:
    """|r| / |b| for a column whose squares leave the floating-point range."""
    above = below = 0.0
    for i in range(len(b)):
        above, below = np.hypot(above, abs(lane(load(r, i), j))), np.hypot(below, abs(lane(load(b, i), j)))
    return above / below if above != 0 else 0.0
