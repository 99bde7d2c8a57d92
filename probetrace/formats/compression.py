"""Expand gzip and bzip2 files, within bounds."""

import bz2
import gzip
import io
import zlib
from typing import BinaryIO

from probetrace.base.errors import InputError
from probetrace.formats.limits import require_memory

# Neither format states its expanded size reliably. Sparse matrices shrink 2 to 20 times; a small dense file that is
# mostly zeros shrinks far more, so any file may reach the first bound.
ALWAYS_ALLOWED_BYTES = 128 * 10**6
MAX_EXPANSION = 100
# Deflate, the method inside zip, MATLAB and HDF5 files, cannot shrink anything further than this.
MAX_DEFLATE_RATIO = 1032
COMPRESSED = b"\x1f\x8b", b"BZh"


def expanded(stream: BinaryIO, name: str) -> BinaryIO:
    """A seekable stream of the content, whether or not `stream` is compressed."""
    magic = stream.read(3)
    limit = max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * stream.seek(0, io.SEEK_END))
    stream.seek(0)
    if not magic.startswith(COMPRESSED):
        return stream
    content = io.BytesIO()
    try:
        with bz2.open(stream) if magic == b"BZh" else gzip.open(stream) as source:
            while block := source.read(1 << 20):
                size = content.tell() + len(block)
                if size > limit:
                    raise InputError(
                        f"{name}: expands to more than {limit:,} bytes, which is beyond the limit for a compressed "
                        "file of its size. If it really is a matrix, decompress it first"
                    )
                require_memory(2 * size, f"{name}: expanding the file")
                content.write(block)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name}: the compressed file is damaged or cut short: {error}") from None
    content.seek(0)
    return content
