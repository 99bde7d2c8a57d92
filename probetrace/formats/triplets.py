"""Text without a header, in which each line holds a row, a column and a value, as MATLAB's spconvert reads."""

import re

import numpy as np
from scipy.sparse import csr_matrix

from probetrace.base.errors import InputError
from probetrace.formats.canonical import MAX_DIMENSION, from_entries
from probetrace.formats.number_table import NumberTable

_FIRST_LINE = re.compile(r"\s*\d+[ \t]+\d+[ \t]+[-+.\d]\S*[ \t]*\n\s*\d")


def recognises(text: str) -> bool:
    return _FIRST_LINE.match(text[:4096]) is not None


def read_triplets(text: str, name: str) -> csr_matrix:
    """The matrix is square. Indices start at 1, unless one of them is 0."""
    table = NumberTable(text, 0, len(text), name)
    numbers = table.read(3, "without a banner, a line holds: row, column, value")
    places, value = numbers[:, :2], numbers[0, 2]
    table.require((places % 1 == 0) & (places >= 0) & (places < MAX_DIMENSION), "an index must be a whole number")
    if (places[0] >= places.max(0)).all() and value >= len(numbers) - 1 and value.is_integer() and len(numbers) > 1:
        problem = "looks like a size line whose banner is missing; a Matrix Market file begins with a banner"
        raise InputError(table.describe(0, problem))
    rows, columns = (places - min(places.min(), 1)).astype(np.int64).T
    if len(np.unique(rows)) <= max(rows.max(), columns.max()):
        raise InputError(f"{name}: has no banner, and as lines of row, column and value it leaves a row empty")
    return from_entries(rows, columns, numbers[:, 2], (rows.max() + 1,) * 2, name)
