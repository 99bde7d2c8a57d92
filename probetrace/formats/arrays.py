"""NumPy's .npy format, without pickles and without trusting the header."""

import math
import os
import warnings
from os import PathLike
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from probetrace.base.errors import InputError
from probetrace.formats.limits import require_memory
from probetrace.formats.text import open_binary

MAGIC = b"\x93NUMPY"


def read_npy(path: str | PathLike[str], mmap: bool = False) -> np.ndarray:
    """The array in a .npy file. With `mmap` it is a read-only view of the file, which may exceed memory."""
    with open_binary(path) as stream:
        size = os.fstat(stream.fileno()).st_size
        if mmap and _checked_payload_size(stream, size, str(path)):
            return np.load(path, mmap_mode="r", allow_pickle=False)
        return read_npy_stream(stream, size, str(path))


def read_npy_stream(stream: IO[bytes], size: int, name: str) -> np.ndarray:
    """The array in a seekable stream of `size` bytes, such as a member of an archive."""
    require_memory(_checked_payload_size(stream, size, name), f"{name}: the array")
    stream.seek(0)
    try:
        return npy.read_array(stream, allow_pickle=False)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name}: the .npy file is damaged: {error}") from None


def read_npy_header(stream: IO[bytes], name: str) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type that the header claims. The stream is left at the first value."""
    stream.seek(0)
    if stream.read(len(MAGIC)) != MAGIC:
        raise InputError(f"{name}: not a NumPy .npy file; write one with numpy.save")
    stream.seek(0)
    try:
        # Version 3 differs from version 2 only in allowing UTF-8 in field names.
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        with warnings.catch_warnings(action="ignore"):
            shape, _, dtype = read_header(stream)
    except (ValueError, TypeError, SyntaxError, TokenError, MemoryError, RecursionError) as error:
        raise InputError(f"{name}: the .npy header is damaged: {error}") from None
    return shape, dtype


def _checked_payload_size(stream: IO[bytes], size: int, name: str) -> int:
    shape, dtype = read_npy_header(stream, name)
    if dtype.hasobject:
        raise InputError(
            f"{name}: holds pickled Python objects, which are never loaded because that can run code. "
            "Save a numeric array with numpy.save, or a sparse matrix with scipy.sparse.save_npz"
        )
    claimed, held = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if claimed != held or any(length < 0 for length in shape):
        cause = "it is cut short or damaged" if claimed > held else "it is damaged, or holds several arrays"
        raise InputError(
            f"{name}: the header claims {claimed:,} bytes (shape {shape}, {dtype}) but the file holds {held:,}: {cause}"
        )
    return claimed
