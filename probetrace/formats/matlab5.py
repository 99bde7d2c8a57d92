"""MATLAB's level 5 MAT-file, which `save` writes by default and with -v6 or -v7.

scipy.io.loadmat is not used: one wrong type byte crashes the interpreter, and it allocates whatever a header claims.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from probetrace.base.errors import InputError
from probetrace.formats.canonical import Content, complex_from_parts, expand_pointers, from_array, from_entries
from probetrace.formats.compression import MAX_DEFLATE_RATIO
from probetrace.formats.limits import require_memory
from probetrace.formats.variables import Variable, load_variable

_HEADER_BYTES, _TAG_BYTES = 128, 8
_NUMERIC_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY_TYPE, _COMPRESSED_TYPE = 14, 15
_STRUCT_CLASS, _SPARSE_CLASS, _DENSE_CLASSES = 2, 5, range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


class _Element(NamedTuple):
    """The file is a tree of these."""

    type: int
    data: memoryview
    byte_order: str

    def numbers(self) -> np.ndarray:
        if self.type not in _NUMERIC_TYPES:
            raise ValueError(f"numbers were expected, not an element of type {self.type}")
        return np.frombuffer(self.data, self.byte_order + _NUMERIC_TYPES[self.type])

    def counts(self) -> tuple[int, ...]:
        numbers = self.numbers()
        if numbers.dtype.kind == "f" or not numbers.size or numbers.min() < 0:
            raise ValueError("a size is missing, negative or not an integer")
        return tuple(numbers.tolist())

    def children(self) -> Iterator["_Element"]:
        offset = 0
        while offset < len(self.data):
            kind, size = struct.unpack_from(self.byte_order + "II", self.data, offset)
            start = offset + _TAG_BYTES
            if kind >> 16:  # up to four bytes of data are packed into the tag
                kind, size, start = kind & 0xFFFF, kind >> 16, offset + 4
            end = start + size
            if end > len(self.data):
                raise ValueError(f"an element claims {size:,} bytes, more than the file holds")
            yield _Element(kind, self.data[start:end], self.byte_order)
            offset = end if kind == _COMPRESSED_TYPE else end + (offset - end) % 8


def read_matlab5(stream: BinaryIO, size: int, name: str, variable: str | None) -> Content:
    require_memory(size, f"{name}: reading the file")
    data = memoryview(stream.read())
    byte_order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    variables: list[tuple[str, Variable]] = []
    try:
        for element in _Element(0, data[_HEADER_BYTES:], byte_order).children():
            if element.type == _COMPRESSED_TYPE:
                element = _inflate(element, size, name)
                size += len(element.data)
            variables.extend(_variables(element, None))
        return load_variable(variables, variable, name)
    except InputError:
        raise
    except (ValueError, IndexError, RecursionError, struct.error, zlib.error) as error:
        raise InputError(f"{name}: the MATLAB file is damaged or cut short: {error}") from None


def _inflate(element: _Element, bytes_in_use: int, name: str) -> _Element:
    tag = zlib.decompressobj().decompress(element.data, _TAG_BYTES)
    kind, size = struct.unpack(element.byte_order + "II", tag)
    if size > MAX_DEFLATE_RATIO * len(element.data):
        raise ValueError(f"a variable claims {size:,} bytes, more than the file holds")
    require_memory(bytes_in_use + 2 * size, f"{name}: expanding the variables")
    inflater = zlib.decompressobj()
    # Room for one more tag lets the inflater reach the end of a sound stream, where it checks the checksum.
    data = inflater.decompress(element.data, size + 2 * _TAG_BYTES)
    if not inflater.eof:
        raise ValueError("a compressed variable does not end where its header says")
    return _Element(kind, memoryview(data)[_TAG_BYTES : _TAG_BYTES + size], element.byte_order)


def _variables(array: _Element, path: str | None) -> Iterator[tuple[str, Variable]]:
    """The numeric arrays in a variable, or in the struct field at `path`."""
    if array.type != _ARRAY_TYPE:
        raise ValueError(f"an array was expected, not an element of type {array.type}")
    if not array.data:
        return
    flags = next(array.children()).counts()[0]
    array_class = flags & 0xFF
    if array_class not in (_STRUCT_CLASS, _SPARSE_CLASS, *_DENSE_CLASSES):
        return
    _, dimensions, own_name, *parts = array.children()
    shape = dimensions.counts()
    path = path or _text(own_name.data)
    if not path:  # MATLAB's own storage for objects
        return
    if array_class != _STRUCT_CLASS:
        yield path, Variable(shape, partial(_sparse if array_class == _SPARSE_CLASS else _dense, parts, shape, flags))
    elif math.prod(shape) == 1:
        name_length, names, *fields = parts
        (step,) = name_length.counts()
        for index, field in enumerate(fields):
            yield from _variables(field, f"{path}.{_text(names.data[index * step : (index + 1) * step])}")


def _dense(parts: list[_Element], shape: tuple[int, ...], flags: int, name: str) -> Content:
    return from_array(_values(parts, flags).reshape(shape, order="F"), name, counts_last=True)


def _sparse(parts: list[_Element], shape: tuple[int, ...], flags: int, name: str) -> csr_matrix:
    rows, pointers, *value_parts = parts
    # The arrays may be longer than this, with room for entries to come.
    n_entries = pointers.counts()[-1]
    if flags & _LOGICAL_FLAG and len(value_parts[0].data) < 8 * n_entries:
        values = np.frombuffer(value_parts[0].data, np.uint8)  # MATLAB tags these bytes as doubles
    else:
        values = _values(value_parts, flags)
    if n_entries > values.size:
        raise ValueError(f"the index pointers claim {n_entries:,} entries, more than the file holds")
    columns = expand_pointers(pointers.numbers(), shape[1], n_entries, name)
    return from_entries(rows.numbers()[:n_entries], columns, values[:n_entries], shape, name)


def _values(parts: list[_Element], flags: int) -> np.ndarray:
    numbers = [part.numbers() for part in parts]
    if len(numbers) != (2 if flags & _COMPLEX_FLAG else 1) or numbers[0].size != numbers[-1].size:
        raise ValueError("the real and imaginary parts do not agree with the header")
    return complex_from_parts(*numbers) if flags & _COMPLEX_FLAG else numbers[0]


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")
