"""The links of a pattern: its entries off the diagonal, made symmetric."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from probetrace.linalg.kernels.compiler import kernel

Kept = TypeVar("Kept")


class Links:
    """It also keeps what is worked out from the links alone."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray) -> None:
        self.size, self.kept = len(starts) - 1, dict[Hashable, Any]()
        numbers = np.arange(len(columns), dtype=starts.dtype)
        transposed = sp.csr_matrix((numbers, columns, starts), (self.size, self.size)).tocsc()
        merged = _merged(starts, columns, transposed.indptr, transposed.indices, transposed.data)
        #: The last three say where the matrix keeps its diagonal, each link, and each link's transpose; or hold -1.
        self.starts, self.columns, self.diagonal, self.here, self.mirror = merged

    def remembered(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        if key not in self.kept:
            self.kept[key] = make()
        return self.kept[key]

    def holding(self, values: np.ndarray) -> sp.csr_matrix:
        return sp.csr_matrix((values, self.columns, self.starts), shape=(self.size, self.size))


@kernel
def _merged(starts: np.ndarray, columns: np.ndarray, tops: np.ndarray, rows: np.ndarray, numbers: np.ndarray) -> tuple:
    """The union of each row with the column of the same number."""
    size, count = len(starts) - 1, 0
    firsts, diagonal = np.zeros(size + 1, np.int32), np.full(size, -1, np.int32)
    found = np.empty((3, 2 * len(columns)), np.int32)
    for row in range(size):
        across, down = starts[row], tops[row]
        while across < starts[row + 1] or down < tops[row + 1]:
            ours = columns[across] if across < starts[row + 1] else size
            theirs = rows[down] if down < tops[row + 1] else size
            if ours == theirs == row:
                diagonal[row] = across
            else:
                found[0, count] = min(ours, theirs)
                found[1, count] = across if ours <= theirs else -1
                found[2, count] = numbers[down] if theirs <= ours else -1
                count += 1
            across, down = across + (ours <= theirs), down + (theirs <= ours)
        firsts[row + 1] = count
    return firsts, found[0, :count].copy(), diagonal, found[1, :count].copy(), found[2, :count].copy()
