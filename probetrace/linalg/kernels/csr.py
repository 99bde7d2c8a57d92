"""The compiled product of a CSR matrix with a block, and BiCGSTAB on it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import njit

from probetrace.linalg.kernels.bicgstab import register_product, solve_columns
from probetrace.linalg.kernels.compiler import INLINED, kernel
from probetrace.linalg.kernels.lanes import load, zero


class Csr(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def as_csr(matrix: sp.csr_matrix) -> Csr:
    values = matrix.data
    return Csr(unsigned(matrix.indptr), unsigned(matrix.indices), values if values.flags.carray else values.copy())


def unsigned(indices: np.ndarray) -> np.ndarray:
    """Unsigned indices spare numba its check for negative ones."""
    return indices.astype(np.uint32)


@njit(**INLINED)
def row_product(matrix: Csr, source: np.ndarray, row: int) -> Any:
    total = zero(source)
    entry, end = np.uint64(matrix.starts[np.uint64(row)]), np.uint64(matrix.starts[np.uint64(row + 1)])
    while entry < end:
        total += matrix.values[entry] * load(source, matrix.columns[entry])
        entry += np.uint64(1)
    return total


register_product(Csr, row_product, by_row=True)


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
