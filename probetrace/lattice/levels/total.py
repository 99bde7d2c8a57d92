"""`PathModule`: the total trace from gauge-invariant closed paths, with fitted weights and no gauge fixing."""

from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from probetrace.base import seeds
from probetrace.base.errors import InputError
from probetrace.estimators.walks import Features, WalkModule
from probetrace.lattice.levels.closed import figure_traces
from probetrace.lattice.levels.halves import Basis, Half, colour_counts
from probetrace.lattice.levels.ladder import Exact, Level, sampled
from probetrace.lattice.levels.module import dirac_within
from probetrace.lattice.levels.paths import Paths, moves, paths_of
from probetrace.linalg.operators import Operator

_TAIL_DEGREE = 12


@lru_cache(maxsize=8)
def _families(shape: tuple[int, ...], order: int) -> dict[tuple, int]:
    return {key: number for number, key in enumerate(sorted(set(_family_keys(paths_of(shape, order), len(shape)))))}


def _family_keys(paths: Paths, d: int) -> list[tuple]:
    """Figures are alike if they have one length, wind round the lattice equally often, and turn as many corners."""
    keys = []
    for figure in map(np.array, paths.figures):
        winds = int(np.count_nonzero(moves(d)[figure].sum(0)))
        keys.append((len(figure), winds, int(np.count_nonzero(figure != np.roll(figure, 1)))))
    return keys


@lru_cache(maxsize=8)
def _family_of_each(shape: tuple[int, ...], order: int) -> np.ndarray:
    return np.array([_families(shape, order)[key] for key in _family_keys(paths_of(shape, order), len(shape))], int)


def _tail(exact: Exact, half: Half, block: Tensor) -> Tensor:
    return half.polynomial(block, np.ones(_TAIL_DEGREE + 1), Basis()) - exact.apply(half, block)


class PathModule(WalkModule):
    """The features are L, each family's part of the hopping expansion, and `passes` of a colouring for what follows."""

    needs_gauge = False

    def __init__(self, shape: list[int], order: int, passes: int = 0) -> None:
        self.shape, self.passes = tuple(shape), passes
        self.count = 1 + len(_families(self.shape, order)) + bool(passes)
        super().__init__(order)
        self.size_free = False

    def _guesses(self) -> list[np.ndarray]:
        return [np.ones(self.count)]

    def _features(self, operator: Operator) -> Features:
        dirac, gamma = dirac_within(operator)
        field, entries, rest = dirac.field, dirac._entries, np.zeros((1, len(self.shape) - 1), int)
        if field.shape != self.shape or field.is_open:
            raise InputError(f"{field.name} must be periodic and of shape {self.shape}, as in training")
        paths, traces = figure_traces(field, entries.boundary, self.order, rest, self.weights.device)
        totals, values = traces[0].sum(1), np.zeros(self.count)
        for power, terms in enumerate(paths.terms, 1):
            parts = np.where(terms.reverses, totals[terms.figures].conj(), totals[terms.figures])
            parts = (parts * (terms.spins.reshape(-1, gamma.size) @ gamma.T.ravel())).real * entries.kappa ** (
                2 * power
            )
            values += np.bincount(1 + _family_of_each(self.shape, self.order)[terms.figures], parts, self.count)
        values[0] = dirac.size
        for parity in range(2 * bool(self.passes)):
            level = Level(partial(_tail, Exact(np.ones(self.order // 2 + 1))), colour_counts(len(self.shape))[-1])
            generator, half = (
                np.random.default_rng(seeds.derived(0, "tail", parity)),
                Half(dirac.to(self.weights.device), parity, rest),
            )
            loops = sampled(half, level, np.arange(level.colours // 2), self.passes, generator)[0]
            values[-1] += np.einsum("ptab,ba->", loops, gamma).real
        return Features(torch.tensor(values, device=self.weights.device), 0.0, field.name, True)

    def _describe(self) -> str:
        return f"closed paths to order {self.order}" + f" with {self.passes} solve-free passes" * bool(self.passes)
