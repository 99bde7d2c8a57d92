"""A nested-dissection order for a pattern, its supernodes, and the work and memory that they imply.

A supernode is a run of columns that are eliminated together. Its front is the dense matrix of the rows that they touch.
"""

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from probetrace.linalg.elimination import tree
from probetrace.linalg.kernels.compiler import kernel

# Fronts are eliminated a panel of columns at a time: wide panels suit BLAS, and narrow ones the pivot block's inverse.
NARROW, WIDE, WIDE_FROM = 32, 96, 400
# METIS keeps its random state in a global.
_metis_lock = threading.Lock()


class Fronts(NamedTuple):
    """Supernodes in postorder. Supernode s has the columns `firsts[s]` to `firsts[s + 1]` of the ordered matrix."""

    order: np.ndarray
    firsts: np.ndarray
    #: The supernodes that each takes updates from, as a count and as linked lists from the last one back.
    last_child: np.ndarray
    sibling: np.ndarray
    #: Each front's rows, its pivots first, and the place of each in the parent's front.
    row_starts: np.ndarray
    rows: np.ndarray
    places: np.ndarray
    #: The matrix's entries by supernode: their number in the CSR arrays, and their row and column in the front.
    entry_starts: np.ndarray
    entries: np.ndarray
    #: Where each supernode's panels begin in the factor, and its update on the stack.
    offsets: np.ndarray
    stack_offsets: np.ndarray


class Analysis:
    """The sizes are known at once. `fronts`, which takes memory, is made when a factorisation asks for it."""

    def __init__(self, starts: np.ndarray, columns: np.ndarray, graph: sp.csr_matrix) -> None:
        self._pattern, self._graph = (starts, columns), (graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
        order = _nested_dissection(*self._graph)
        order = order[tree.postorder(tree.parents_of(*self._graph, order, _inverse(order)))]
        parents = tree.parents_of(*self._graph, order, _inverse(order))
        below = tree.rows_below(*self._graph, order, _inverse(order), parents)
        #: The entries of one triangle, and the multiplications of an LU, if no zero is ever stored.
        self.fill, self.scalar_work = int(below.sum()), float(np.sum(below.astype(float) ** 2))
        tops = tree.supernode_tops(parents, below)
        ends, supernodes, self.pivots = np.unique(tops, return_inverse=True, return_counts=True)
        self._order, self.below = order[np.argsort(tops, kind="stable")], below[ends]
        self._parents = np.where(parents[ends] < 0, -1, supernodes[parents[ends]])
        self._offsets, self._stack_offsets, self.stack_entries = _layout(self.pivots, self.below, self._parents)
        pivots, widths = self.pivots.astype(float), (self.pivots + self.below).astype(float)
        #: Entries of one triangle as it is stored, of the largest front, and of all fronts.
        self.factor_entries, self.largest_front = int(self._offsets[-1]), int(widths.max()) ** 2
        self.front_entries = float(np.sum(widths**2))
        #: The multiplications of a factorisation of an unsymmetric matrix.
        self.work = float(np.sum(widths**3 - (widths - pivots) ** 3) / 3)

    @cached_property
    def fronts(self) -> Fronts:
        firsts, position = np.append(0, np.cumsum(self.pivots)), _inverse(self._order)
        row_starts = np.append(0, np.cumsum(self.pivots + self.below))
        last_child, sibling = _linked(self._parents)
        rows, places = _front_rows(*self._graph, self._order, position, firsts, row_starts, last_child, sibling)
        entry_starts, entries = _placed_entries(*self._pattern, position, firsts, row_starts, rows)
        return Fronts(
            self._order,
            firsts,
            last_child,
            sibling,
            row_starts,
            rows,
            places,
            entry_starts,
            entries,
            self._offsets,
            self._stack_offsets,
        )


def _nested_dissection(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    size = len(starts) - 1
    if size <= NARROW or not len(neighbours) or len(neighbours) > size**2 / 2:
        return np.arange(size)
    import pymetis

    # Halves that may differ by 40% leave smaller separators, which saves a quarter of the work on grids.
    with _metis_lock:
        order, _ = pymetis.nested_dissection(
            pymetis.CSRAdjacency(starts, neighbours), options=pymetis.Options(ufactor=400)
        )
    return np.array(order, np.int64)


def _inverse(order: np.ndarray) -> np.ndarray:
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


@kernel
def panel_width(front: int) -> int:
    return WIDE if front >= WIDE_FROM else NARROW


@kernel
def _layout(pivots: np.ndarray, below: np.ndarray, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    offsets, stack_offsets = np.zeros(len(pivots) + 1, np.int64), np.empty(len(pivots), np.int64)
    of_children, top, highest = np.zeros(len(pivots), np.int64), 0, 0
    for s in range(len(pivots)):
        front = pivots[s] + below[s]
        offsets[s + 1] = offsets[s]
        for done in range(0, pivots[s], panel_width(front)):
            offsets[s + 1] += (front - done) * min(panel_width(front), pivots[s] - done)
        stack_offsets[s] = top - of_children[s]
        top = stack_offsets[s] + below[s] ** 2
        highest = max(highest, top)
        if parents[s] >= 0:
            of_children[parents[s]] += below[s] ** 2
    return offsets, stack_offsets, highest


@kernel
def _linked(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    last_child, sibling = np.full(len(parents), -1), np.full(len(parents), -1)
    for s in range(len(parents)):
        if parents[s] >= 0:
            sibling[s], last_child[parents[s]] = last_child[parents[s]], s
    return last_child, sibling


@kernel
def _front_rows(
    starts: np.ndarray,
    neighbours: np.ndarray,
    order: np.ndarray,
    position: np.ndarray,
    firsts: np.ndarray,
    row_starts: np.ndarray,
    last_child: np.ndarray,
    sibling: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    rows, places = np.empty(row_starts[-1], np.int32), np.zeros(row_starts[-1], np.uint32)
    seen_by, place = np.full(len(order), -1), np.empty(len(order), np.int64)
    for s in range(len(last_child)):
        end, filled = firsts[s + 1], row_starts[s] + firsts[s + 1] - firsts[s]
        rows[row_starts[s] : filled] = np.arange(firsts[s], end)
        candidates = [
            position[each]
            for j in range(firsts[s], end)
            for each in neighbours[starts[order[j]] : starts[order[j] + 1]]
        ]
        child = last_child[s]
        while child >= 0:
            candidates.extend([np.int64(each) for each in rows[row_starts[child] : row_starts[child + 1]]])
            child = sibling[child]
        for row in candidates:
            if row >= end and seen_by[row] != s:
                seen_by[row], rows[filled] = s, row
                filled += 1
        rows[row_starts[s] : filled].sort()
        for k in range(row_starts[s], filled):
            place[rows[k]] = k - row_starts[s]
        child = last_child[s]
        while child >= 0:
            for k in range(row_starts[child] + firsts[child + 1] - firsts[child], row_starts[child + 1]):
                places[k] = place[rows[k]]
            child = sibling[child]
    return rows, places


@kernel
def _placed_entries(
    starts: np.ndarray,
    columns: np.ndarray,
    position: np.ndarray,
    firsts: np.ndarray,
    row_starts: np.ndarray,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    supernodes = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
    entry_starts, entries = np.zeros(len(firsts) + 1, np.int64), np.empty((starts[-1], 3), np.uint32)
    for row in range(len(position)):
        for entry in range(starts[row], starts[row + 1]):
            entry_starts[supernodes[min(position[row], position[columns[entry]])] + 2] += 1
    entry_starts = np.cumsum(entry_starts)
    for row in range(len(position)):
        for entry in range(starts[row], starts[row + 1]):
            i, j = position[row], position[columns[entry]]
            s = supernodes[min(i, j)]
            front, slot = rows[row_starts[s] : row_starts[s + 1]], entry_starts[s + 1]
            entries[slot, 0], entries[slot, 1], entries[slot, 2] = (
                entry,
                np.searchsorted(front, i),
                np.searchsorted(front, j),
            )
            entry_starts[s + 1] += 1
    return entry_starts[:-1], entries
