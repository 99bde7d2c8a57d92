"""The Matrix Market format. Untidy files are read; ambiguous ones are refused with their line."""

import re
import warnings
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from scipy.sparse import csr_matrix

from probetrace.base.errors import InputError, ProbetraceWarning
from probetrace.formats.canonical import checked_shape, complex_from_parts, from_dense, from_entries
from probetrace.formats.limits import require_memory
from probetrace.formats.number_table import NumberTable, describe_line
from probetrace.formats.text import decode

_VALUE_COLUMNS = {
    "real": ("value",),
    "double": ("value",),
    "integer": ("value",),
    "unsigned-integer": ("value",),
    "complex": ("real part", "imaginary part"),
    "pattern": (),
}
_MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}
_BANNER_WORDS = (("matrix", "vector"), ("coordinate", "array"), tuple(_VALUE_COLUMNS), ("general", *_MIRRORS))
_BANNER = re.compile(r"[ \t]*(?:%+[ \t]*)?MatrixMarket[ \t](.*)", re.IGNORECASE)
_CONTENT_LINE = re.compile(r"^[ \t\v\f]*[^% \t\v\f\n]", re.MULTILINE)
_BANNER_OR_CONTENT_LINE = re.compile(
    r"^[ \t\v\f]*(?:[^% \t\v\f\n]|%+[ \t]*MatrixMarket[ \t])", re.IGNORECASE | re.MULTILINE
)
# What word processors and web pages make of spaces and minus signs.
_TYPOGRAPHY = {"\xa0": " ", "\u2009": " ", "\u202f": " ", "\u2212": "-"}
_DOS_END_OF_FILE = "\x1a"
_MEMORY_PER_FILE_BYTE = 4


@dataclass(frozen=True)
class _Header:
    is_vector: bool
    is_dense: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    n_entries: int

    @property
    def index_columns(self) -> tuple[str, ...]:
        return () if self.is_dense else ("row",) if self.is_vector else ("row", "column")


def text_of(stream: BinaryIO, size: int, name: str) -> str:
    """For any format of numbers in text."""
    require_memory(_MEMORY_PER_FILE_BYTE * size, f"{name}: reading this much text")
    text = decode(stream.read(), name)
    if _DOS_END_OF_FILE in text[-3:]:
        text = text.rstrip(_DOS_END_OF_FILE + "\n")
    if not text.isascii():
        for typeset, plain in _TYPOGRAPHY.items():
            text = text.replace(typeset, plain)
    return text


def read_matrix_market(text: str, name: str) -> csr_matrix:
    header, body = _read_header(text, name)
    numbers = _read_entries(header, body)
    values = _values(header, numbers[:, len(header.index_columns) :], body)
    if header.is_dense and header.symmetry == "general":
        return from_dense(values.reshape(header.shape, order="F"), name)
    rows, columns = _positions(header, numbers, body)
    if header.symmetry != "general":
        rows, columns, values = _with_mirror_images(header, rows, columns, values, body)
    matrix = from_entries(rows, columns, values, header.shape, name)
    if header.is_dense:
        matrix.eliminate_zeros()
    return matrix


def _read_header(text: str, name: str) -> tuple[_Header, NumberTable]:
    banner_start, banner_end = _next_line(text, 0, _BANNER_OR_CONTENT_LINE)
    kind, storage, field, symmetry = _read_banner(text, banner_start, banner_end, name)
    is_vector, is_dense = kind == "vector", storage == "array"

    size_line = NumberTable(text, *_next_line(text, banner_end, _CONTENT_LINE), name)
    labels = ["rows", *([] if is_vector else ["columns"]), *([] if is_dense else ["entries"])]
    numbers = size_line.read(len(labels), f"the size line of '{kind} {storage}' holds: {', '.join(labels)}")
    if not numbers.size:
        raise InputError(f"{name}: the file ends before the line that gives the matrix's size")
    size_line.require(_is_whole(numbers) & (numbers >= 0) & (numbers < 2**63), "sizes must be counts")
    sizes = dict(zip(labels, map(int, numbers[0]), strict=True))
    n_rows, n_columns = sizes["rows"], sizes.get("columns", 1)
    if symmetry != "general" and n_rows != n_columns:
        raise InputError(size_line.describe(0, f"a {symmetry} matrix must be square"))

    if not is_dense:
        n_entries = sizes["entries"]
    elif symmetry == "general":
        n_entries = n_rows * n_columns
    else:
        n_entries = n_rows * (n_rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    if n_entries > len(text):
        raise InputError(
            size_line.describe(0, f"promises {n_entries:,} entries, more than the file can hold; is it cut short?")
        )
    shape = checked_shape((n_rows, n_columns), n_entries, f"{name}, line {size_line.locate(0)[0]}")
    header = _Header(is_vector, is_dense, field, symmetry, shape, n_entries)
    return header, NumberTable(text, size_line.stop, len(text), name)


def _next_line(text: str, start: int, wanted: re.Pattern[str]) -> tuple[int, int]:
    """The next line that begins as `wanted` says, or else what follows the last line end."""
    match = wanted.search(text, start)
    start = match.start() if match else max(text.rfind("\n") + 1, start)
    return start, text.find("\n", start) + 1 or len(text)


def _read_banner(text: str, start: int, end: int, name: str) -> list[str]:
    def error(problem: str) -> InputError:
        return InputError(describe_line(name, text.count("\n", 0, start) + 1, text[start:end], problem))

    example = "%%MatrixMarket matrix coordinate real general"
    banner = _BANNER.match(text, start)
    if not banner:
        raise error(
            f"not a matrix file. A Matrix Market file begins with a banner such as '{example}'; "
            "the other formats are scipy .npz, .npy and MATLAB v5 to v7.3, "
            "Harwell-Boeing, PETSc, HDF5, torch, and lines of row, column and value"
        )
    words = banner.group(1).partition("%")[0].lower().split(maxsplit=len(_BANNER_WORDS))
    if len(words) != len(_BANNER_WORDS):
        raise error(f"the banner must have five words, as in '{example}'")
    for word, choices in zip(words, _BANNER_WORDS, strict=True):
        if word not in choices:
            raise error(f"'{word[:40]}' should be one of: {', '.join(choices)}")
    if "array" in words and "pattern" in words:
        raise error("a pattern has no values, so it cannot be stored as an array")
    return words


def _read_entries(header: _Header, body: NumberTable) -> np.ndarray:
    labels = header.index_columns + _VALUE_COLUMNS[header.field]
    numbers = body.read(len(labels), f"under this '{header.field}' banner a line holds: {', '.join(labels)}")
    if header.is_dense and header.symmetry == "skew-symmetric" and len(numbers) == header.n_entries + header.shape[0]:
        # Old versions of scipy wrote the diagonal's zeros too.
        is_diagonal = np.equal(*np.triu_indices(header.shape[0]))
        numbers = numbers if numbers[is_diagonal].any() else numbers[~is_diagonal]
    if len(numbers) > header.n_entries:
        raise InputError(body.describe(header.n_entries, f"more entries than the {header.n_entries:,} promised"))
    if len(numbers) < header.n_entries:
        last_line = body.text.rstrip().count("\n") + 1
        raise InputError(
            f"{body.name}, line {last_line}: the file ends after {len(numbers):,} of the {header.n_entries:,} "
            "entries promised; is it cut short?"
        )
    body.require(np.isfinite(numbers), "a number overflows double precision; every entry must be finite")
    return numbers


def _values(header: _Header, numbers: np.ndarray, body: NumberTable) -> np.ndarray:
    if header.field == "pattern":
        return np.ones(len(numbers))
    if header.field == "complex":
        return complex_from_parts(numbers[:, 0], numbers[:, 1])
    if header.field.endswith("integer"):
        body.require(_is_whole(numbers), "the banner says 'integer' but this value is not; should it say 'real'?")
    return numbers[:, 0]


def _positions(header: _Header, numbers: np.ndarray, body: NumberTable) -> tuple[np.ndarray, np.ndarray]:
    if header.is_dense:
        # The lower triangle column by column is the transpose of the upper one row by row.
        columns, rows = np.triu_indices(header.shape[0], 1 if header.symmetry == "skew-symmetric" else 0)
        return rows, columns
    positions = [np.zeros(len(numbers), np.int32)] * 2
    for axis, label in enumerate(header.index_columns):
        index, size = np.ascontiguousarray(numbers[:, axis]), header.shape[axis]
        body.require(
            _is_whole(index) & (index >= 1) & (index <= size), f"the {label} must be a whole number from 1 to {size}"
        )
        positions[axis] = index.astype(np.int32) - 1
    return positions[0], positions[1]


def _with_mirror_images(
    header: _Header, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, body: NumberTable
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _refuse_listed_mirror_images(header, rows, columns, body)
    mirrored = _MIRRORS[header.symmetry](values)
    off_diagonal = rows != columns
    # Rounding leaves traces, such as an imaginary part of 1e-17 on a Hermitian diagonal, that deserve no warning.
    contradicts = ~off_diagonal & (abs(values / 2 - mirrored / 2) > 1e-12 * abs(values).max(initial=0))
    if contradicts.any():
        problem = f"a {header.symmetry} matrix cannot have this diagonal entry; it is read as written"
        warnings.warn(body.describe(int(contradicts.argmax()), problem), ProbetraceWarning, stacklevel=2)
    return (
        np.concatenate([rows, columns[off_diagonal]]),
        np.concatenate([columns, rows[off_diagonal]]),
        np.concatenate([values, mirrored[off_diagonal]]),
    )


def _refuse_listed_mirror_images(header: _Header, rows: np.ndarray, columns: np.ndarray, body: NumberTable) -> None:
    """A file that lists both (i, j) and (j, i) may mean their sum, or each of them once."""
    lower, upper = np.flatnonzero(rows > columns), np.flatnonzero(rows < columns)
    if not (lower.size and upper.size):
        return
    pairs = np.maximum(rows, columns).astype(np.int64) * header.shape[0] + np.minimum(rows, columns)
    _, in_lower, in_upper = np.intersect1d(pairs[lower], pairs[upper], return_indices=True)
    if in_lower.size:
        first, second = sorted((int(lower[in_lower[0]]), int(upper[in_upper[0]])))
        problem = (
            f"mirrors the entry on line {body.locate(first)[0]}, but a {header.symmetry} file lists one triangle only. "
            "If the file lists the whole matrix, its banner should say 'general'"
        )
        raise InputError(body.describe(second, problem))


def _is_whole(numbers: np.ndarray) -> np.ndarray:
    return numbers == np.floor(numbers)
