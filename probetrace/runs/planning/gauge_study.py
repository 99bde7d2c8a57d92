"""A study of gauge fields. They stay in their own gauge, except for learned probes, which pay for its fixing."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from probetrace.base import seeds
from probetrace.base.distributed import on_first_rank
from probetrace.base.errors import ProbetraceWarning
from probetrace.data.labels import Labeller, Method
from probetrace.data.splits import Splits
from probetrace.estimators.estimate import Estimate
from probetrace.lattice.levels.module import LevelModule
from probetrace.lattice.levels.pilot import choose_levels
from probetrace.runs.planning.study import REFERENCE_GAIN, Study

_PILOT_PRODUCTS = 3000


class GaugeStudy(Study):
    # Fitted levels make references so cheap that large lattices can have many.
    COUNTS = ((100, 300), (10, 200)), (40, 10)
    ensemble: Any

    def __init__(self, labeller: Labeller, splits: Splits, error: float | None) -> None:
        self.ensemble = labeller.ensemble
        self.may_fix, self.ensemble.landau = self.ensemble.landau, False
        self.ensemble._kept.clear()
        #: Closed paths and levels work on one parity at a time.
        self.has_paths = not any(extent % 2 for extent in self.ensemble.grid.shape)
        super().__init__(labeller, splits, error)

    def _kind(self, index: int) -> tuple[int, bool, bool]:
        """In four dimensions, closed paths do the work of the general walks far sooner."""
        return self.ensemble.size, True, len(self.ensemble.grid.shape) == 2

    @contextlib.contextmanager
    def prepared(self, is_learned: bool) -> Iterator[None]:
        if not (is_learned and self.may_fix):
            yield
            return
        self.ensemble.landau, self.ensemble._kept = True, {}
        self.stopwatch.preparation = on_first_rank(lambda: self.ensemble.preparation_seconds(self.fitted[0]))
        try:
            yield
        finally:
            self.ensemble.landau, self.ensemble._kept, self.stopwatch.preparation = False, {}, 0.0

    @cached_property
    def _levels(self) -> LevelModule:
        ensemble = self.ensemble
        model = LevelModule(float(ensemble.kappa), float(ensemble.csw), ensemble.boundary).to(ensemble.device)
        choose_levels(model, [ensemble.field(self.fitted[0])], _PILOT_PRODUCTS, 1, 0, self.labeller.seed)
        return model

    def _by_levels(self, indices: Sequence[int], products: int) -> list[Estimate]:
        labeller, method = self.labeller, Method("levels", products)

        def make(index: int) -> Estimate:
            seed = seeds.derived(labeller.seed, str(method), labeller.counter(index))
            return model.estimate(labeller.operator(index), seed=seed, products=products)

        with warnings.catch_warnings(action="ignore", category=ProbetraceWarning):
            model = self._levels
            return labeller.get(method, indices, "tracing", make)

    def _rough(self, indices: Sequence[int]) -> list[Estimate]:
        return self._by_levels(indices, _PILOT_PRODUCTS) if self.has_paths else super()._rough(indices)

    def _unbiased(self, indices: Sequence[int]) -> list[Estimate]:
        if not self.has_paths:
            return super()._unbiased(indices)
        rough = self._rough(indices)
        factor = sum(each.error**2 for each in rough) / len(rough) / (self.error / REFERENCE_GAIN) ** 2
        products = _PILOT_PRODUCTS * max(math.ceil(factor - 0.3), 1)
        self.method = f"fitted levels with {products} products"
        return self._by_levels(indices, products)
