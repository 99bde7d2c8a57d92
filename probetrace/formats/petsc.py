"""PETSc's binary files, which are big-endian and do not state the widths of their numbers."""

from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import numpy as np
from scipy.sparse import csr_matrix

from probetrace.base.errors import InputError
from probetrace.formats.canonical import Content, Stack, checked_shape, expand_pointers, from_dense, from_entries
from probetrace.formats.limits import require_memory

_MATRIX, _VECTOR, _DENSE = 1211216, 1211214, -1
# Every kind of object begins with a number in this range.
_CLASSES = range(1211200, 1211300)
_SCALARS = ">f8", ">c16", ">f4"


def recognises(start: bytes) -> bool:
    return start.startswith(tuple(each.to_bytes(width) for each in (_MATRIX, _VECTOR) for width in (4, 8)))


def read_petsc(stream: BinaryIO, size: int, name: str) -> Content:
    """The numbers are of the first type with which the objects fill the file. Vectors are passed over."""
    require_memory(2 * size, f"{name}: reading the file")
    data = stream.read()
    integer = np.dtype(">i4" if any(data[:4]) else ">i8")
    for scalar in map(np.dtype, _SCALARS):
        try:
            places = list(_matrices(data, integer, scalar))
        except ValueError:
            continue
        if not places:
            raise InputError(f"{name}: this PETSc file holds no matrix")
        load = partial(_matrix, data, integer, scalar, places)
        return load(0, name) if len(places) == 1 else Stack(len(places), load)
    raise InputError(f"{name}: the PETSc file is damaged or cut short: its sizes fit neither real nor complex numbers")


def _matrices(data: bytes, integer: np.dtype, scalar: np.dtype) -> Iterator[int]:
    place = 0
    while place < len(data):
        kind, rows = np.frombuffer(data, integer, 2, place).tolist()
        if kind == _MATRIX:
            yield place
            columns, entries = np.frombuffer(data, integer, 4, place).tolist()[2:]
            indices, values = (0, rows * columns) if entries == _DENSE else (rows + entries, entries)
            place += (4 + indices) * integer.itemsize + values * scalar.itemsize
        elif kind == _VECTOR:
            place, values = place + 2 * integer.itemsize + rows * scalar.itemsize, rows
        elif kind in _CLASSES:
            return
        if kind not in _CLASSES or min(rows, values) < 0 or place > len(data):
            raise ValueError


def _matrix(data: bytes, integer: np.dtype, scalar: np.dtype, places: list[int], index: int, name: str) -> csr_matrix:
    _, *shape, entries = np.frombuffer(data, integer, 4, places[index]).tolist()
    start, (rows, columns) = places[index] + 4 * integer.itemsize, checked_shape(shape, max(entries, 0), name)
    if entries == _DENSE:
        return from_dense(np.frombuffer(data, scalar, rows * columns, start).reshape(shape), name)
    indices = np.frombuffer(data, integer, rows + entries, start)
    pointers, values = np.r_[0, indices[:rows].cumsum()], np.frombuffer(data, scalar, entries, start + indices.nbytes)
    return from_entries(expand_pointers(pointers, rows, entries, name), indices[rows:], values, shape, name)
