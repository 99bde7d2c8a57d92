"""The one place that turns a file's bytes into text."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import BinaryIO

from probetrace.base.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_WIDE_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Without a mark, the zero bytes of the first characters, which are ASCII in our formats, show the encoding.
_WIDE_ZERO_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


@contextmanager
def open_binary(path: str | PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file for reading. A missing or unreadable file, or a folder, is an InputError that names it."""
    try:
        with Path(path).open("rb") as stream:
            yield stream
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder, not a file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def read_text(path: str | PathLike[str], limit: int | None = None) -> str:
    """The text of a file, as `decode` gives it. A file of more than `limit` bytes is refused."""
    with open_binary(path) as stream:
        data = stream.read(-1 if limit is None else limit + 1)
    if limit is not None and len(data) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit:,} bytes")
    return decode(data, path)


def decode(data: bytes, name: str | PathLike[str]) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Latin-1. Lines end in LF."""
    encoding = _wide_encoding(data)
    if encoding:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{name}: begins like {encoding.upper()} text but is damaged or cut short at byte {error.start}"
            ) from None
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    text = text.lstrip("\ufeff")
    if "\r" in text:
        # CR CR LF is one line end that has been converted to Windows' form twice.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _WIDE_MARKS:
        if data.startswith(mark):
            return encoding
    for pattern, encoding in _WIDE_ZERO_PATTERNS.items():
        if tuple(byte == 0 for byte in data[:4]) == pattern:
            return encoding
    return None
