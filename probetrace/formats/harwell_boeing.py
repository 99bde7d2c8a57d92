"""Harwell-Boeing and Rutherford-Boeing files: four or five header lines, then columns in Fortran fields."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from probetrace.base.errors import InputError
from probetrace.formats.canonical import checked_shape, complex_from_parts, expand_pointers, from_entries

_HEADER = re.compile(r"[^\n]*\n[ \t]*\d+(?:[ \t]+\d+){2,4}[ \t]*\n[ \t]*[A-Za-z]{3}[ \t]+\d")
# As in (16I5), (1P,5E15.8) or (1P4D20.12).
_FORMAT = re.compile(r"\((?:([+-]?\d{1,2})P,?)?(\d{0,6})(?:I|ES|EN|[EDFG])(\d{1,3})(?:\.(\d{1,3}))?(?:E\d)?\)")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]?([+-]\d+)|[EDQ](\d+))?")
_MIRRORS: dict[str, Any] = {"S": lambda values: values, "H": np.conj, "Z": np.negative}


def recognises(text: str) -> bool:
    return _HEADER.match(text[:4096]) is not None


def read_harwell_boeing(text: str, name: str) -> csr_matrix:
    lines = text.rstrip("\x1a \n").split("\n")
    (kind, *sizes), cards = lines[2].upper().split(), lines[1].split()
    if kind[0] not in "RCIP" or kind[1] not in "SUHZR" or kind[2] != "A":
        cause = "lists elements, and is not assembled" if kind[2] == "E" else "is unknown, or has its values elsewhere"
        raise InputError(f"{name}, line 3: the Harwell-Boeing type {kind} {cause}")
    if len(sizes) < 3 or not all(each.isascii() and each.isdigit() and len(each) < 19 for each in sizes[:3]):
        raise InputError(f"{name}, line 3: the numbers of rows, columns and entries must follow the type")
    *shape, entries = map(int, sizes[:3])
    if entries + shape[1] > len(text):
        raise InputError(f"{name}, line 3: promises more than the file can hold; is it cut short?")
    checked_shape(shape, entries, f"{name}, line 3")
    formats = re.findall(r"\([^()]*\)", "".join(lines[3:4]).upper().replace(" ", ""))
    counts = [shape[1] + 1, entries, *[entries * (1 + (kind[0] == "C"))] * (kind[0] != "P")]
    if len(formats) < len(counts):
        raise InputError(f"{name}, line 4: needs {len(counts)} Fortran formats, such as (16I5) and (5E15.8)")
    # A fifth header line describes right-hand sides, which follow the matrix and are not read.
    first, parts = 4 + (len(cards) == 5 and cards[4].strip("0") != ""), []
    for count, layout in zip(counts, formats, strict=False):
        numbers, first = _section(lines, first, count, layout, name)
        parts.append(numbers)
    if any((each % 1).any() or abs(each).max(initial=0) > 2**53 for each in parts[:2]):
        raise InputError(f"{name}: damaged: a column pointer or a row is not a whole number")
    pointers, rows = (each.astype(np.int64) - 1 for each in parts[:2])
    values = np.ones(entries) if kind[0] == "P" else parts[2]
    values = complex_from_parts(values[::2], values[1::2]) if kind[0] == "C" else values
    columns = expand_pointers(pointers, shape[1], entries, name)
    if kind[1] in _MIRRORS:
        if shape[0] != shape[1] or ((rows < columns).any() and (rows > columns).any()):
            raise InputError(f"{name}: the type {kind} is square and lists one triangle, but this file does not")
        off = rows != columns
        values = np.r_[values, _MIRRORS[kind[1]](values[off])]
        rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
    return from_entries(rows, columns, values, shape, name)


def _section(lines: Sequence[str], first: int, count: int, layout: str, name: str) -> tuple[np.ndarray, int]:
    """So many numbers, and the line that follows them."""
    if (match := _FORMAT.fullmatch(layout)) is None or not int(match[2] or 1) * int(match[3]):
        raise InputError(f"{name}, line 4: the Fortran format {layout[:40]} is not supported")
    scale, each_line, width, decimals = int(match[1] or 0), int(match[2] or 1), int(match[3]), int(match[4] or 0)
    decimals *= "I" not in layout
    numbers: list[float] = []
    while len(numbers) < count:
        if first >= len(lines):
            raise InputError(
                f"{name}, line {len(lines)}: the file ends {count - len(numbers):,} numbers early; is it cut short?"
            )
        line, wanted, first = lines[first].upper(), min(each_line, count - len(numbers)), first + 1
        # Many writers, scipy among them, do not keep to the widths that they state. Fields that touch need them.
        if (fields := line.split()) and (len(fields) != wanted or not all(map(_NUMBER.fullmatch, fields))):
            fields = [line[start : start + width].strip() for start in range(0, len(line.rstrip()), width)]
            fields = fields[:wanted] if wanted * width <= 72 < len(line) <= 80 else fields
        found = [_NUMBER.fullmatch(each) for each in fields]
        if fields and (len(found) != wanted or not all(found)):
            raise InputError(
                f"{name}, line {first}: should hold {wanted} numbers in the format {layout}: {line[:80]!r}"
            )
        numbers += [_value(each, scale, decimals) for each in found if each]
    return np.array(numbers), first


def _value(number: re.Match[str], scale: int, decimals: int) -> float:
    """Fortran implies the decimal point where none is written, and applies the scale where no exponent is."""
    exponent = number[2] or number[3]
    return float(f"{number[1]}e{(int(exponent[:9]) if exponent else -scale) - decimals * ('.' not in number[1])}")
