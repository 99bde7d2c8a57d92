"""Archives from scipy.sparse.save_npz, and from numpy.savez.

scipy's load_npz trusts the sizes and indices in a file; a wrong index corrupts memory in the first product.
"""

import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from typing import BinaryIO

import numpy as np
from scipy.sparse import csr_matrix

from probetrace.base.errors import InputError
from probetrace.formats.arrays import read_npy_header, read_npy_stream
from probetrace.formats.canonical import (
    Content,
    checked_shape,
    expand_pointers,
    from_array,
    from_entries,
    from_parts,
    require_indices,
)
from probetrace.formats.compression import MAX_DEFLATE_RATIO
from probetrace.formats.limits import require_memory
from probetrace.formats.tensors import read_tensors
from probetrace.formats.variables import Variable, load_variable, refuse_variable

_Member = Callable[[str], np.ndarray]
_Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def read_npz(stream: BinaryIO, size: int, name: str, variable: str | None) -> Content:
    try:
        with zipfile.ZipFile(stream) as archive:
            if any(each.endswith("/data.pkl") for each in archive.namelist()):
                require_memory(2 * sum(each.file_size for each in archive.infolist()), f"{name}: the torch file")
                return read_tensors(stream, name, variable)
            keys = _array_names(archive, size, name)
            if "format" in keys and "data" in keys:
                refuse_variable(variable, name)
                return _read_sparse(partial(_read_member, archive, name), "coords" in keys, name)
            if {"data", "indices", "indptr", "shape"} <= set(keys) and variable is None:
                member = partial(_read_member, archive, name)
                return from_parts(member, member("shape"), False, name)
            return load_variable([(key, _dense_variable(archive, name, key)) for key in keys], variable, name)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(f"{name}: the .npz archive is damaged or cut short: {error}") from None


def _array_names(archive: zipfile.ZipFile, size: int, name: str) -> list[str]:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise InputError(f"{name}: a zip archive with no NumPy arrays; if it holds matrix files, unpack it first")
    for member in members:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name}: {member.filename} is compressed by a method that NumPy does not use")
        if member.file_size > size * (1 if member.compress_type == zipfile.ZIP_STORED else MAX_DEFLATE_RATIO):
            raise InputError(f"{name}: {member.filename} claims {member.file_size:,} bytes, more than the file holds")
    return [member.filename.removesuffix(".npy") for member in members]


def _read_member(archive: zipfile.ZipFile, name: str, key: str) -> np.ndarray:
    member = archive.getinfo(f"{key}.npy")
    with archive.open(member) as stream:
        return read_npy_stream(stream, member.file_size, f"{name}, array {key}")


def _dense_variable(archive: zipfile.ZipFile, name: str, key: str) -> Variable:
    with archive.open(f"{key}.npy") as stream:
        shape, _ = read_npy_header(stream, f"{name}, array {key}")
    return Variable(shape, lambda label: from_array(_read_member(archive, name, key), label))


def _read_sparse(member: _Member, has_coords: bool, name: str) -> csr_matrix:
    layout, sizes = str(member("format").astype(str)), member("shape")
    if layout in ("csr", "csc"):
        return from_parts(member, sizes, layout == "csc", name)
    values = member("data")
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu":
        raise InputError(f"{name}: damaged: the shape is not a list of integers")
    shape = checked_shape(sizes.tolist(), values.size, name)
    if layout == "coo":
        rows, columns = np.atleast_2d(member("coords")) if has_coords else (member("row"), member("col"))
    elif layout == "bsr":
        rows, columns, values = _block_entries(member("indptr"), member("indices"), values, shape, name)
    elif layout == "dia":
        rows, columns, values = _diagonal_entries(member("offsets"), values, shape, name)
    else:
        raise InputError(f"{name}: the sparse format {layout[:40]!r} is none of csr, csc, coo, bsr and dia")
    return from_entries(rows, columns, values, shape, name)


def _block_entries(
    pointers: np.ndarray, indices: np.ndarray, blocks: np.ndarray, shape: tuple[int, int], name: str
) -> _Entries:
    n_blocks, height, width = blocks.shape
    if not (height and width) or shape[0] % height or shape[1] % width or indices.shape != (n_blocks,):
        raise InputError(f"{name}: damaged: the blocks do not fit the matrix or its indices")
    require_indices(indices, 0, shape[1] // width, name)
    block_rows = expand_pointers(pointers, shape[0] // height, n_blocks, name)
    block, row, column = np.unravel_index(np.arange(blocks.size), blocks.shape)
    return block_rows[block] * height + row, indices.astype(np.int64)[block] * width + column, blocks.ravel()


def _diagonal_entries(offsets: np.ndarray, diagonals: np.ndarray, shape: tuple[int, int], name: str) -> _Entries:
    require_indices(offsets, -(2**31), 2**31, name)
    if diagonals.ndim != 2 or offsets.shape != diagonals.shape[:1] or np.unique(offsets).size != offsets.size:
        raise InputError(f"{name}: damaged: each diagonal needs one offset of its own")
    diagonal, columns = np.nonzero(diagonals)
    rows = columns - offsets.astype(np.int64)[diagonal]
    # Diagonals are padded to one length, and the padding may hold anything.
    inside = (rows >= 0) & (rows < shape[0]) & (columns < shape[1])
    return rows[inside], columns[inside], diagonals[diagonal, columns][inside]
