"""Read a matrix from a file of any supported format."""

import bz2
import contextlib
import gzip
import io
import re
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

from scipy.sparse import csr_matrix

from probetrace.base.errors import InputError
from probetrace.formats import arrays, harwell_boeing, petsc, triplets
from probetrace.formats.canonical import Content, Stack, from_array
from probetrace.formats.compression import expanded
from probetrace.formats.matlab5 import read_matlab5
from probetrace.formats.matrix_market import read_matrix_market, text_of
from probetrace.formats.npz import read_npz
from probetrace.formats.text import open_binary
from probetrace.formats.variables import refuse_variable

# A MAT-file's header ends with its version and a byte-order mark.
_MATLAB_MARK = slice(124, 128)
_TAR_MARK = slice(257, 263)
_ZIP, _HDF5 = (b"PK\x03\x04", b"PK\x05\x06"), b"\x89HDF"


def read_matrix(path: str | PathLike[str], variable: str | None = None, *, index: int | None = None) -> csr_matrix:
    """The matrix in a file. The content, not the name, shows the format.

    Args:
        path: A Matrix Market, Harwell-Boeing, Rutherford-Boeing, PETSc, .npz, .npy, MATLAB, HDF5 or torch file, or
            lines of row, column and value. It may be compressed with gzip or bzip2.
        variable: Picks among several named arrays, as "Problem.A" does.
        index: Picks a matrix from a stack of them.

    Returns:
        A float64 or complex128 CSR matrix, with sorted indices and duplicates summed. It need not be square.

    Raises:
        InputError: For whatever is missing, damaged, ambiguous, not finite or too large.
    """
    return picked(content_of(path, variable), index, str(path))


def picked(content: Content, index: int | None, name: str) -> csr_matrix:
    count = content.size if isinstance(content, Stack) else 1
    if index is None and count > 1:
        raise InputError(f"{name}: holds {count} matrices; pick one with index=0 to {count - 1}")
    if index is not None and not -count <= index < count:
        raise InputError(f"{name}: there is no matrix {index}; the file holds {count}")
    index = (index or 0) % count
    return content.load(index, f"{name}[{index}]") if isinstance(content, Stack) else content


def content_of(path: str | PathLike[str], variable: str | None) -> Content:
    name = str(path)
    try:
        with open_binary(path) as file:
            stream = expanded(file, name)
            return _read_by_content(stream, name, variable, is_mappable=stream is file)
    except MemoryError:
        raise InputError(f"{name}: reading it needs more memory than this process may have") from None


def may_hold_many(path: Path) -> bool:
    """From its first bytes, so that the usual files of one matrix are not read twice. A bad file says so when read."""
    with contextlib.suppress(OSError, EOFError, zlib.error), path.open("rb") as file:
        opener: Any = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}.get(file.read(2))
        file.seek(0)
        start = (file if opener is None else opener(file)).read(512)
        if start.startswith(arrays.MAGIC):
            return re.search(rb"'shape': \(\d+, \d+, \d", start) is not None
        if start.startswith(_ZIP):
            return not start[30:].startswith((b"indices.npy", b"row.npy", b"coords.npy", b"offsets.npy"))
        return start.startswith((_HDF5, b"MATLAB")) or petsc.recognises(start)
    return False


def _read_by_content(stream: BinaryIO, name: str, variable: str | None, is_mappable: bool) -> Content:
    start = stream.read(512)
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    if not start:
        raise InputError(f"{name}: the file is empty")
    if start.startswith(_ZIP):
        return read_npz(stream, size, name, variable)
    if start.startswith(arrays.MAGIC):
        refuse_variable(variable, name)
        if is_mappable and len(arrays.read_npy_header(stream, name)[0]) == 3:
            return from_array(arrays.read_npy(name, mmap=True), name)
        stream.seek(0)
        return from_array(arrays.read_npy_stream(stream, size, name), name)
    if start[_MATLAB_MARK] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_matlab5(stream, size, name, variable)
    if start[_MATLAB_MARK] in (b"\x00\x02IM", b"\x02\x00MI") or start.startswith(_HDF5):
        from probetrace.formats.hdf5 import read_hdf5  # only these files pay for importing h5py

        return read_hdf5(stream, name, variable, is_matlab=not start.startswith(_HDF5))
    if start[_TAR_MARK] in (b"ustar\x00", b"ustar ") and b"\x00" in start[:100]:
        raise InputError(f"{name}: a tar archive; unpack it and name the matrix file inside")
    content = (
        petsc.read_petsc(stream, size, name)
        if petsc.recognises(start)
        else _from_text(text_of(stream, size, name), name)
    )
    refuse_variable(variable, name)
    return content


def _from_text(text: str, name: str) -> csr_matrix:
    if harwell_boeing.recognises(text):
        return harwell_boeing.read_harwell_boeing(text, name)
    return triplets.read_triplets(text, name) if triplets.recognises(text) else read_matrix_market(text, name)
