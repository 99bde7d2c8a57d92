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
    return indices.view(np.uint32) if indices.dtype == np.int32 and indices.flags.carray else indices.astype(np.uint32)


@kernel
def inspect(starts: np.ndarray, columns: np.ndarray, size: int, values: int) -> tuple[bool, bool]:
    """Whether all indices are in range, and whether they also rise within each row and leave no spare room."""
    if len(starts) != size + 1 or starts[0] != 0 or not starts[-1] <= len(columns) == values:
        return False, False
    rising = starts[-1] == values
    for row in range(size):
        if not starts[row] <= starts[row + 1] <= values:
            return False, False
        for entry in range(starts[row], starts[row + 1]):
            if not 0 <= columns[entry] < size:
                return False, False
            rising &= entry == starts[row] or columns[entry - 1] < columns[entry]
    return True, rising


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
    matrix: Csr, columns: tuple, start: int, stop: int, shadow: np.ndarray, limits: tuple[int, int]
) -> None:
    solve_columns(matrix, columns, start, stop, shadow, limits)
