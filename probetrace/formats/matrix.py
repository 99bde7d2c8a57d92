"""Read a matrix from a file of any supported format."""

import io
from os import PathLike
from typing import BinaryIO

from scipy.sparse import csr_matrix

from probetrace.base.errors import InputError
from probetrace.formats import arrays
from probetrace.formats.canonical import from_dense
from probetrace.formats.compression import expanded
from probetrace.formats.matlab5 import read_matlab5
from probetrace.formats.matrix_market import read_matrix_market
from probetrace.formats.npz import read_npz
from probetrace.formats.text import open_binary
from probetrace.formats.variables import refuse_variable

# A MAT-file's header ends with its version and a byte-order mark.
_MATLAB_MARK = slice(124, 128)
_TAR_MARK = slice(257, 263)


def read_matrix(path: str | PathLike[str], variable: str | None = None) -> csr_matrix:
    """The matrix in a file. The content, not the name, shows the format.

    Args:
        path: A Matrix Market, scipy or NumPy .npz, .npy, or MATLAB v5 to v7.3 file, plain or compressed with gzip or
            bzip2.
        variable: Picks among several matrices, as "Problem.A" does.

    Returns:
        A float64 or complex128 CSR matrix, with sorted indices and duplicates summed. It need not be square.

    Raises:
        InputError: For whatever is missing, damaged, ambiguous, not finite or too large.
    """
    name = str(path)
    try:
        with open_binary(path) as stream:
            return _read_by_content(expanded(stream, name), name, variable)
    except MemoryError:
        raise InputError(f"{name}: reading it needs more memory than this process may have") from None


def _read_by_content(stream: BinaryIO, name: str, variable: str | None) -> csr_matrix:
    start = stream.read(512)
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    if not start:
        raise InputError(f"{name}: the file is empty")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(stream, size, name, variable)
    if start.startswith(arrays.MAGIC):
        refuse_variable(variable, name)
        return from_dense(arrays.read_npy_stream(stream, size, name), name)
    if start[_MATLAB_MARK] in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_matlab5(stream, size, name, variable)
    if start[_MATLAB_MARK] in (b"\x00\x02IM", b"\x02\x00MI"):
        from probetrace.formats.matlab73 import read_matlab73  # only these files pay for importing h5py

        return read_matlab73(stream, name, variable)
    if start.startswith(b"\x89HDF"):
        raise InputError(f"{name}: HDF5, but not a MATLAB v7.3 file, so the order of rows and columns is unknown")
    if start[_TAR_MARK] in (b"ustar\x00", b"ustar ") and b"\x00" in start[:100]:
        raise InputError(f"{name}: a tar archive; unpack it and name the matrix file inside")
    matrix = read_matrix_market(stream, size, name)
    refuse_variable(variable, name)
    return matrix
