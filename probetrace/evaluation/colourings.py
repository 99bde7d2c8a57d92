"""The strongest colourings that can be found for an ensemble: from its graph, and from measured inverses."""

from functools import cached_property

import numpy as np

from probetrace.base import seeds
from probetrace.base.grid import Grid
from probetrace.data.problem import Problem
from probetrace.data.splits import spread
from probetrace.estimators.baselines.colour_search import annealed_colours
from probetrace.estimators.baselines.colouring import ranked_colourings, regular_colourings
from probetrace.estimators.baselines.exact import dense_entries
from probetrace.estimators.baselines.probing import noise_block

_MEASURED_UP_TO = 3072
_SCORED_ROWS = 256


class ColouringSearch:
    def __init__(self, problem: Problem, sample: range) -> None:
        self.problem = problem
        self.sample = (
            spread(sample, int(np.clip(2e7 // problem.size**2, 8, 64))) if problem.size <= _MEASURED_UP_TO else []
        )
        #: What the measurement costs.
        self.solves = len(self.sample) * problem.size

    @cached_property
    def _couplings(self) -> list[np.ndarray]:
        """What a pair of rows of one colour adds to the variance: with random signs, and with fixed ones."""
        if len(self.sample) < 2:
            return []
        size = self.problem.size
        total, squares = np.zeros((size, size), complex), np.zeros((size, size))
        for index in self.sample:
            entries = dense_entries(self.problem.operator(index)).numpy()
            if self.problem.traces_are_real:
                entries = entries + entries.conj().T
            total += entries
            squares += abs(entries) ** 2
        weights = [squares, np.maximum(squares - abs(total) ** 2 / len(self.sample), 0)]
        return [(each + each.T) * (1 - np.eye(size)) for each in weights]

    def candidates(self, count: int) -> list[np.ndarray]:
        problem = self.problem
        found = ranked_colourings(problem.first.graph(), problem.size, count, problem.grid, keep=2)
        if count >= problem.size:
            return found
        regular = list(regular_colourings(problem.grid or Grid((problem.size,)), count)) if self._couplings else []
        rows = np.random.default_rng(0).permutation(problem.size)[:_SCORED_ROWS]
        for weights in self._couplings:
            part = weights[rows]
            found.append(regular[np.argmin([part[each[rows, None] == each].sum() for each in regular])])
            sweeps = int(np.clip(3e7 // (problem.size * (count + problem.size / 20)), 100, 3000))
            found.append(annealed_colours(weights, count, sweeps, np.random.default_rng(0)))
        return list({each.tobytes(): each for each in found}.values())


def fixed_signs(grid: Grid | None, size: int, is_complex: bool) -> list[np.ndarray]:
    """Signs worth trying on a colouring: as smooth as the boundary allows, and one random draw."""
    smooth = np.ones(size) if grid is None else grid.twist(grid.shape, is_complex)
    generator = np.random.default_rng(seeds.derived(0, "fixed signs"))
    return [smooth, noise_block("z4" if is_complex else "rademacher", generator, size, 1)[:, 0]]
