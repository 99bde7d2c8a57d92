"""The strongest colourings that can be found for an ensemble: from its graph, and from measured inverses."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from probetrace.base import seeds
from probetrace.base.grid import Grid
from probetrace.data.labels import Labeller
from probetrace.data.splits import spread
from probetrace.estimators.baselines.colour_search import annealed_colours
from probetrace.estimators.baselines.colouring import ranked_colourings, regular_colourings
from probetrace.estimators.baselines.probing import noise_block
from probetrace.linalg.operators import dense_entries

_MEASURED_UP_TO = 3072
_SCORED_ROWS = 256


class ColouringSearch:
    def __init__(self, labeller: Labeller, sample: Sequence[int], template: sp.csr_matrix | None) -> None:
        self.labeller, self.ensemble, self.template = labeller, labeller.ensemble, template
        ensemble = self.ensemble
        self.sample = (
            spread(sample, int(np.clip(2e7 // ensemble.size**2, 8, 64))) if ensemble.size <= _MEASURED_UP_TO else []
        )
        #: What the measurement costs.
        self.solves = len(self.sample) * ensemble.size

    @cached_property
    def _couplings(self) -> list[np.ndarray]:
        """What a pair of rows of one colour adds to the variance: with random signs, and with fixed ones."""
        if len(self.sample) < 2:
            return []
        size = self.ensemble.size
        total, squares = np.zeros((size, size), complex), np.zeros((size, size))
        for index in self.sample:
            entries = dense_entries(self.ensemble.operator(index, self.labeller.target, self.template)).numpy()
            if self.labeller.real:
                entries = entries + entries.conj().T
            total += entries
            squares += abs(entries) ** 2
        weights = [squares, np.maximum(squares - abs(total) ** 2 / len(self.sample), 0)]
        return [(each + each.T) * (1 - np.eye(size)) for each in weights]

    def candidates(self, count: int) -> list[np.ndarray]:
        ensemble = self.ensemble
        found = ranked_colourings(ensemble.first.graph(), ensemble.size, count, ensemble.grid, keep=2)
        if count >= ensemble.size:
            return found
        regular = list(regular_colourings(ensemble.grid or Grid((ensemble.size,)), count)) if self._couplings else []
        rows = np.random.default_rng(0).permutation(ensemble.size)[:_SCORED_ROWS]
        for weights in self._couplings:
            part = weights[rows]
            found.append(regular[np.argmin([part[each[rows, None] == each].sum() for each in regular])])
            sweeps = int(np.clip(3e7 // (ensemble.size * (count + ensemble.size / 20)), 100, 3000))
            found.append(annealed_colours(weights, count, sweeps, np.random.default_rng(0)))
        return list({each.tobytes(): each for each in found}.values())


def fixed_signs(grid: Grid | None, size: int, is_complex: bool) -> list[np.ndarray]:
    """Signs worth trying on a colouring: as smooth as the boundary allows, and one random draw."""
    smooth = np.ones(size) if grid is None else grid.twist(grid.shape, is_complex)
    generator = np.random.default_rng(seeds.derived(0, "fixed signs"))
    return [smooth, noise_block("z4" if is_complex else "rademacher", generator, size, 1)[:, 0]]
