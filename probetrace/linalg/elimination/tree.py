"""The elimination tree of an ordered graph, and its columns' lengths (Liu, 1990; Gilbert, Ng and Peyton, 1994)."""

import numpy as np

from probetrace.linalg.kernels.compiler import kernel


@kernel
def parents_of(starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray, position: np.ndarray) -> np.ndarray:
    """For each column, in the order of elimination, the next one that it updates, or -1."""
    parents, ancestors = np.full(len(order), -1), np.full(len(order), -1)
    for column in range(len(order)):
        for entry in range(starts[order[column]], starts[order[column] + 1]):
            node = position[neighbours[entry]]
            while 0 <= node < column:
                above, ancestors[node] = ancestors[node], column
                if above < 0:
                    parents[node] = column
                node = above
    return parents


@kernel
def postorder(parents: np.ndarray) -> np.ndarray:
    """The nodes in an order in which each subtree is contiguous, and ends with its root."""
    sizes, ends = np.ones(len(parents), np.int64), np.empty(len(parents), np.int64)
    for node in range(len(parents)):
        if parents[node] >= 0:
            sizes[parents[node]] += sizes[node]
    order, free = np.empty(len(parents), np.int64), len(parents)
    for node in range(len(parents) - 1, -1, -1):
        end = free if parents[node] < 0 else ends[parents[node]]
        if parents[node] < 0:
            free -= sizes[node]
        else:
            ends[parents[node]] -= sizes[node]
        order[end - 1], ends[node] = node, end - 1
    return order


@kernel
def rows_below(
    starts: np.ndarray, neighbours: np.ndarray, order: np.ndarray, position: np.ndarray, parents: np.ndarray
) -> np.ndarray:
    """The factor's entries below the diagonal in each column of a postordered tree, in nearly linear time."""
    size = len(order)
    first = np.arange(size)
    for node in range(size):
        if parents[node] >= 0:
            first[parents[node]] = min(first[parents[node]], first[node])
    # A row's entries form a subtree: each of its leaves adds one, and each meeting of two takes one away.
    changes = (first == np.arange(size)).astype(np.int64)
    latest_first, latest_leaf, sets = np.full(size, -1), np.full(size, -1), np.arange(size)
    for column in range(size):
        for entry in range(starts[order[column]], starts[order[column] + 1]):
            row = position[neighbours[entry]]
            if row > column and first[column] > latest_first[row]:
                meeting, latest_first[row], latest_leaf[row] = latest_leaf[row], first[column], column
                changes[column] += 1
                if meeting >= 0:
                    while sets[meeting] != meeting:
                        sets[meeting] = sets[sets[meeting]]
                        meeting = sets[meeting]
                    changes[meeting] -= 1
        if parents[column] >= 0:
            changes[parents[column]] -= 1
            sets[column] = parents[column]
    for node in range(size):
        if parents[node] >= 0:
            changes[parents[node]] += changes[node]
    return changes - 1


@kernel
def _front_cost(pivots: int, below: int) -> float:
    """In multiplications: the dense products, moving the front's entries, and the calls."""
    middle = below + pivots / 2
    return 1.5 * pivots * middle**2 + 4.0 * pivots**2 * min(pivots, 32) + 25.0 * (pivots + below) ** 2 + 15_000.0


@kernel
def supernode_tops(parents: np.ndarray, below: np.ndarray) -> np.ndarray:
    """For each column the last one of its supernode. A child joins its parent if the zeros cost less than its front."""
    size = len(parents)
    pivots, tops = np.ones(size, np.int64), np.arange(size)
    # Children come before their parent's own turn, and the one with the most rows first.
    for child in np.argsort(parents * (size + 1) - below, kind="mergesort"):
        parent = parents[child]
        if parent >= 0:
            apart = _front_cost(pivots[child], below[child]) + _front_cost(pivots[parent], below[parent])
            is_nested = below[child] == below[parent] + pivots[parent]
            if is_nested or _front_cost(pivots[child] + pivots[parent], below[parent]) <= apart:
                pivots[parent] += pivots[child]
                tops[child] = parent
    for node in range(size - 1, -1, -1):
        tops[node] = tops[tops[node]]
    return tops
