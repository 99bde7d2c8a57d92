"""The closed paths of the hopping expansion, worked out once for a lattice.

A path never turns straight back, since (1 - gamma)(1 + gamma) = 0. Its spin matrix is a constant, and its colour
trace is that of a `figure`: the same path from any start and in either sense. Step 2 mu goes ahead, 2 mu + 1 back.
"""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from probetrace.lattice.dirac.gamma import gamma_matrices

#: The longest paths that are worth listing, in two and in four dimensions.
LONGEST = {2: 12, 4: 8}


class Terms(NamedTuple):
    """For each path of one length: its figure, where that starts, whether it runs backwards, and its spin matrix."""

    figures: np.ndarray
    offsets: np.ndarray
    reverses: np.ndarray
    spins: np.ndarray


class Paths(NamedTuple):
    """`terms[j]` are those of H^(2j + 2). Each row of `steps` makes a product of links, or the trace of a figure.

    A row is (slot, parent's slot, step, shift in space, shift in time), or (figure, slot, other slot, -1, 0).
    """

    figures: list[tuple[int, ...]]
    terms: list[Terms]
    steps: np.ndarray
    slots: int
    shifts: np.ndarray

    @property
    def price(self) -> float:
        """In products with D, by the multiplications for SU(3)."""
        traces = np.count_nonzero(self.steps[:, 3] < 0)
        return (27 * (len(self.steps) - traces) + 9 * traces) / (36 * (self.shifts.shape[1] + 1))


def moves(d: int) -> np.ndarray:
    return np.kron(np.eye(d, dtype=int), [[1], [-1]])


def paths_of(shape: tuple[int, ...], order: int, unitary: bool = True) -> Paths:
    """With `unitary` links, a path that leaves and returns along one link has the trace of the rest."""
    return _paths(tuple(min(extent, order + 2) for extent in shape), order, unitary)


@lru_cache(maxsize=12)
def _paths(shape: tuple[int, ...], order: int, unitary: bool) -> Paths:
    d, numbers, terms = len(shape), dict[tuple[int, ...], int](), []
    gamma, halves = gamma_matrices(d), np.zeros((1, 0), np.int64)
    projectors = np.stack([np.eye(len(gamma[0])) + sign * each for each in gamma for sign in (-1, 1)])
    outward = backward = np.eye(len(gamma[0]), dtype=complex)[None]
    for _ in range(order // 2):
        parents, steps = np.nonzero((halves[:, -1:] ^ 1 != np.arange(2 * d)[:, None, None]).all(2).T)
        halves = np.column_stack([halves[parents], steps])
        outward, backward = outward[parents] @ projectors[steps], projectors[steps ^ 1] @ backward[parents]
        ends = np.ravel_multi_index(moves(d)[halves].sum(1).T, shape, mode="wrap")
        out, back = np.nonzero((ends[:, None] == ends) & (steps[:, None] != steps))
        spins = outward[out] @ backward[back]
        kept = spins.any((1, 2))
        closed = np.hstack([halves[out[kept]], halves[back[kept], ::-1] ^ 1])
        terms.append(Terms(*_figures_of(closed, d, unitary, numbers), spins[kept]))
    return Paths(list(numbers), terms, *_program(list(numbers), shape))


def _figures_of(closed: np.ndarray, d: int, unitary: bool, numbers: dict) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, length = closed.shape
    tails = np.cumprod(closed == closed[:, ::-1] ^ 1, axis=1).sum(1) * unitary
    figures, offsets, reverses = np.zeros(count, int), np.zeros((count, d), int), np.zeros(count, bool)
    for tail in np.unique(tails):
        rows = np.flatnonzero(tails == tail)
        cores, size = closed[rows, tail : length - tail], length - 2 * tail
        turned = [np.roll(cores, -start, 1) for start in range(size)]
        forms = np.stack(turned + [each[:, ::-1] ^ 1 for each in turned], axis=1)
        codes = forms @ (2 * d) ** np.arange(size)[::-1]
        chosen = codes.argmin(1)
        offsets[rows] = (moves(d)[closed[rows]] * (np.arange(length) < (tail + chosen % size)[:, None])[..., None]).sum(
            1
        )
        _, firsts, which = np.unique(codes.min(1), return_index=True, return_inverse=True)
        known = [numbers.setdefault(tuple(forms[each, chosen[each]].tolist()), len(numbers)) for each in firsts]
        figures[rows], reverses[rows] = np.array(known)[which], chosen >= size
    return figures, offsets, reverses


def halves_of(figure: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Two paths from its start to its middle. Its trace is that of the first times the adjoint of the second."""
    middle = len(figure) // 2
    return figure[:middle], tuple(step ^ 1 for step in figure[: middle - 1 : -1])


def _program(figures: list[tuple[int, ...]], shape: tuple[int, ...]) -> tuple[np.ndarray, int, np.ndarray]:
    """The longest halves are made just before the figures that share their end, so that they stay in the cache."""
    directions, longest = moves(len(shape)), max(map(len, figures), default=0) // 2
    rows, shifts, slots, groups = (
        [],
        dict[tuple[int, ...], int](),
        dict[tuple[int, ...], int]({(): -1}),
        defaultdict(list),
    )

    def made(path: tuple[int, ...], kept: dict[tuple[int, ...], int], first: int = 0) -> int:
        if path in slots or path in kept:
            return slots.get(path, kept.get(path, 0))
        parent, (*space, time) = made(path[:-1], slots), directions[list(path[:-1])].sum(0).tolist()
        kept[path] = first + len(kept) - (kept is slots)
        rows.append((kept[path], parent, path[-1], shifts.setdefault(tuple(space), len(shifts)), time))
        return kept[path]

    for number, figure in enumerate(figures):
        halves = halves_of(figure)
        groups[tuple(directions[list(halves[0])].sum(0) % shape), len(figure)].append((number, halves))
        for half in halves:
            made(half[: longest - 1], slots)
    shared = most = len(slots) - 1
    for group in groups.values():
        leaves: dict[tuple[int, ...], int] = {}
        for number, (out, back) in group:
            rows.append((number, made(out, leaves, shared), made(back, leaves, shared), -1, 0))
        most = max(most, shared + len(leaves))
    return np.array(rows, np.int64).reshape(-1, 5), most, np.array(list(shifts), int).reshape(-1, len(shape) - 1)
