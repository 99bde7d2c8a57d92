"""The compiled product of a CSR matrix with a block, and BiCGSTAB on it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from probetrace.solvers.compiled_bicgstab import register_product, solve_columns
from probetrace.solvers.lanes import kernel, load, store, zero


class Csr(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def as_csr(matrix: sp.csr_matrix) -> Csr:
    return Csr(unsigned(matrix.indptr), unsigned(matrix.indices), np.require(matrix.data, None, "CW"))


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Unsigned indices spare numba its check for negative ones."""
    return indices.astype(np.uint32)


@kernel
def csr_product(matrix: Csr, source: np.ndarray, target: np.ndarray) -> None:
    starts, columns, values = matrix
    for row in range(len(target)):
        total = zero(target)
        entry, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        while entry < end:
            total += values[entry] * load(source, columns[entry])
            entry += np.uint64(1)
        store(target, row, total)


register_product(Csr, csr_product)


@kernel
def csr_bicgstab(
    matrix: Csr,
    sources: np.ndarray,
    solutions: np.ndarray,
    tolerances: np.ndarray,
    residuals: np.ndarray,
    iterations: np.ndarray,
    start: int,
    stop: int,
    shadow: np.ndarray,
    limit: int,
) -> None:
    solve_columns(matrix, sources, solutions, tolerances, residuals, iterations, start, stop, shadow, limit)
