"""A strict and fast reader for lines of numbers, the body of a Matrix Market file.

scipy's parser is compiled and rounds correctly, but it ignores whatever follows the part of a line that it understands.
So every line is checked first. That is cheap because, with all digits turned to 0, a file has few distinct lines.
"""

import io
import re
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.io

from probetrace.base.errors import InputError

_BLOCK_CHARACTERS = 1 << 20
# A run of digits can match in only one way, which keeps the time linear. Possessive quantifiers would do that too, but
# are faulty before Python 3.11.5. Fortran leaves out the letter of a three-digit exponent.
_NUMBER = r"[+-]?(?:[0-9]*\.[0-9]+[+-][0-9]{3}|(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdDqQ][+-]?[0-9]+)?)"
_BARE_EXPONENT = re.compile(rb"(?<=[0-9])(?=[+-])")
_COMMENT = re.compile(r"%.*")
_TO_OUTLINE = bytes.maketrans(b"123456789\t\v\f", b"000000000   ")
_TO_ONE_NUMBER_A_LINE = bytes.maketrans(b"dDqQ \t\v\f", b"eeee\n\n\n\n")
_SEPARATED_WORD = re.compile(r"[^ \t\v\f]+")


@dataclass(frozen=True)
class NumberTable:
    """The lines of `text[start:stop]`, apart from blank lines and % comments. Rows are counted from 0."""

    text: str
    start: int
    stop: int
    name: str

    def read(self, width: int, layout: str) -> np.ndarray:
        """The table as float64, `width` numbers a row. `layout` tells the user what a row should hold."""
        blocks = [np.empty(0)]
        for offset, block in self._blocks():
            numbers = _parse(block, width)
            if numbers is None:
                raise self._first_fault(offset, block, width, layout)
            blocks.append(numbers)
        return np.concatenate(blocks).reshape(-1, width)

    def locate(self, row: int) -> tuple[int, str]:
        """The number and text of a row's line. Slow: for messages only."""
        lines = (line for offset, block in self._blocks() for line in self._numbered_lines(offset, block))
        return next(islice(lines, row, None))

    def describe(self, row: int, problem: str) -> str:
        return describe_line(self.name, *self.locate(row), problem)

    def require(self, valid: np.ndarray, problem: str) -> None:
        """Raise InputError for the first row of which `valid` is not all true."""
        if not valid.all():
            raise InputError(self.describe(int(np.argwhere(~valid)[0, 0]), problem))

    def _blocks(self) -> Iterator[tuple[int, str]]:
        offset = self.start
        while offset < self.stop:
            end = self.text.find("\n", offset + _BLOCK_CHARACTERS, self.stop) + 1 or self.stop
            block = self.text[offset:end]
            yield offset, _COMMENT.sub("", block) if "%" in block else block
            offset = end

    def _numbered_lines(self, offset: int, block: str) -> Iterator[tuple[int, str]]:
        first = self.text.count("\n", 0, offset) + 1
        return ((number, line) for number, line in enumerate(block.split("\n"), first) if line.strip(" \t\v\f"))

    def _first_fault(self, offset: int, block: str, width: int, layout: str) -> InputError:
        faults = ((number, line, _fault(line, width, layout)) for number, line in self._numbered_lines(offset, block))
        return next(
            InputError(describe_line(self.name, number, line, fault)) for number, line, fault in faults if fault
        )


def describe_line(name: str, number: int, line: str, problem: str) -> str:
    return f"{name}, line {number} ({_quoted(line.strip())}): {problem}"


def _parse(block: str, width: int) -> np.ndarray | None:
    """All the numbers of a block, or None unless each line is blank or holds `width` of them."""
    data = block.encode("ascii", errors="replace")
    outlines = Counter(data.translate(_TO_OUTLINE).split(b"\n"))
    rows = {outline: count for outline, count in outlines.items() if outline.strip()}
    if not all(map(re.compile(f" *{' +'.join([_NUMBER] * width)} *".encode()).fullmatch, rows)):
        return None
    if not rows:
        return np.empty(0)
    distinct_rows = b"\n".join(rows)
    if b"0-" in distinct_rows or b"0+" in distinct_rows:
        data = _BARE_EXPONENT.sub(b"e", data)
    # scipy refuses a leading plus sign.
    column = data.translate(_TO_ONE_NUMBER_A_LINE).replace(b"+", b"").strip()
    header = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % (width * sum(rows.values()))
    return _mmread_on_this_thread(header + column + b"\n").ravel()


def _mmread_on_this_thread(content: bytes) -> np.ndarray:
    # By default each call starts a thread for every core: slow for a block, and an abort if a memory cap forbids it.
    settings = vars(sys.modules[scipy.io.mmread.__module__])
    previous = settings.get("PARALLELISM", 0)
    settings["PARALLELISM"] = 1
    try:
        return scipy.io.mmread(io.BytesIO(content))
    finally:
        settings["PARALLELISM"] = previous


def _fault(line: str, width: int, layout: str) -> str | None:
    words = [match.group() for match in islice(_SEPARATED_WORD.finditer(line), width + 1)]
    for word in words:
        if word.lstrip("+-").lower().startswith(("nan", "inf")):
            return "every entry must be finite"
        if "," in word:
            return "a comma is ambiguous; write decimals with a point, and separate numbers with spaces"
        if not re.fullmatch(_NUMBER, word):
            return f"{_quoted(word)} is not a number"
    if len(words) != width:
        return f"too {'many' if len(words) > width else 'few'} numbers; {layout}"
    return None


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")
