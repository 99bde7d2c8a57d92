"""The checks that every matrix passes on its way from a file's arrays to canonical CSR."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix

from probetrace.base.errors import InputError
from probetrace.formats.limits import require_memory

MAX_DIMENSION = 2**31 - 1
_BYTES_PER_ROW = 16  # one complex vector: without room for that, the matrix is of no use
_BYTES_PER_ENTRY = 64  # coordinate and CSR copies exist side by side


class Stack(NamedTuple):
    """Many matrices in one file. `load` takes an index, and the name to use in messages."""

    size: int
    load: Callable[[int, str], Any]


Content: TypeAlias = "csr_matrix | Stack"


def checked_shape(shape: Sequence[int], n_entries: int, name: str) -> tuple[int, int]:
    """The shape of a matrix that is not empty and, with this many entries, fits in memory."""
    if len(shape) != 2:
        raise InputError(f"{name}: an array of shape {tuple(shape)} is not a matrix, which has two dimensions")
    n_rows, n_columns = map(int, shape)
    if min(n_rows, n_columns) < 1 or max(n_rows, n_columns) > MAX_DIMENSION:
        raise InputError(
            f"{name}: the matrix is {n_rows} x {n_columns}, but each size must be from 1 to {MAX_DIMENSION:,}"
        )
    require_memory(
        _BYTES_PER_ROW * max(n_rows, n_columns) + _BYTES_PER_ENTRY * n_entries,
        f"{name}: a {n_rows} x {n_columns} matrix with {n_entries:,} entries",
    )
    return n_rows, n_columns


def from_dense(array: np.ndarray, name: str) -> csr_matrix:
    _require_numbers(array, name)
    shape = checked_shape(array.shape, int(np.count_nonzero(array)), name)
    rows, columns = np.nonzero(array)
    return from_entries(rows, columns, array[rows, columns], shape, name)


def from_array(array: np.ndarray, name: str, counts_last: bool = False) -> Content:
    """Three axes are a stack. The two of equal length are the matrices', and for a cube the format's custom decides."""
    if array.ndim != 3 or not array.size:
        return from_dense(array, name)
    first, middle, last = array.shape
    stack = np.moveaxis(array, 2, 0) if first == middle and (counts_last or middle != last) else array
    return Stack(len(stack), lambda index, label: from_dense(np.asarray(stack[index]), label))


def from_parts(member: Callable[[str], np.ndarray], sizes: np.ndarray, by_columns: bool, name: str) -> csr_matrix:
    """From the arrays `data`, `indices` and `indptr` of scipy's CSR or CSC."""
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu":
        raise InputError(f"{name}: damaged: the shape is not a list of integers")
    shape = checked_shape(sizes.tolist(), (values := member("data")).size, name)
    lines, indices = expand_pointers(member("indptr"), shape[by_columns], values.size, name), member("indices")
    return from_entries(indices if by_columns else lines, lines if by_columns else indices, values, shape, name)


def from_entries(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: Sequence[int], name: str
) -> csr_matrix:
    """The matrix with these entries, indexed from 0. Duplicates are summed; stored zeros stay."""
    shape = checked_shape(shape, values.size, name)
    _require_numbers(values, name)
    if values.ndim != 1 or not rows.shape == columns.shape == values.shape:
        raise InputError(f"{name}: damaged: the index and value arrays differ in length")
    require_indices(rows, 0, shape[0], name)
    require_indices(columns, 0, shape[1], name)
    with np.errstate(over="ignore", invalid="ignore"):
        values = values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)
    indices = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    matrix = coo_matrix((values, indices), shape=shape).tocsr()
    _require_finite(matrix, name)
    return matrix


def expand_pointers(pointers: np.ndarray, n_lines: int, n_entries: int, name: str) -> np.ndarray:
    """The row of each entry of a CSR matrix, or the column of each entry of a CSC one."""
    require_indices(pointers, 0, n_entries + 1, name)
    if pointers.shape != (n_lines + 1,):
        raise InputError(f"{name}: damaged: there are {pointers.size} index pointers where {n_lines + 1} are needed")
    counts: np.ndarray = np.diff(pointers.astype(np.int64))
    if pointers[0] != 0 or pointers[-1] != n_entries or (counts < 0).any():
        raise InputError(f"{name}: damaged: the index pointers do not rise from 0 to the {n_entries} entries")
    return np.repeat(np.arange(n_lines, dtype=np.int32), counts)


def require_indices(indices: np.ndarray, start: int, stop: int, name: str) -> None:
    # scipy would cast the indices first, which hides fractions and wraps large values round.
    if indices.dtype.kind not in "iu":
        raise InputError(f"{name}: damaged: an index array holds {indices.dtype}, not integers")
    for index in (int(indices.min()), int(indices.max())) if indices.size else ():
        if not start <= index < stop:
            raise InputError(f"{name}: damaged: the index {index} is outside {start} to {stop - 1}")


def complex_from_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Unlike `real + 1j * imaginary`, this keeps double precision and never turns inf into NaN."""
    values = real.astype(np.complex128)
    values.imag = imaginary
    return values


def _require_numbers(values: np.ndarray, name: str) -> None:
    if values.dtype.kind not in "biufc":
        raise InputError(f"{name}: holds values of type {values.dtype}, not real or complex numbers")


def _require_finite(matrix: csr_matrix, name: str) -> None:
    finite = np.isfinite(matrix.data)
    if not finite.all():
        entry = int(finite.argmin())
        row = np.searchsorted(matrix.indptr, entry, side="right")
        raise InputError(
            f"{name}: the entry in row {row}, column {matrix.indices[entry] + 1} (counted from 1) is "
            f"{matrix.data[entry]}; every entry must be finite in double precision"
        )
