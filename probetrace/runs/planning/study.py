"""The matrices on which candidates are fitted, compared and judged, with their traces."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from probetrace.base import seeds
from probetrace.base.distributed import on_first_rank
from probetrace.data.labels import Labeller, Method, values_of
from probetrace.data.pieces import Pieces
from probetrace.data.splits import Splits, spread
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.walks import WalkModule
from probetrace.evaluation.calibration import Evidence, calibrate_from
from probetrace.evaluation.comparison import readings_of
from probetrace.evaluation.references import PILOTS, Couplings, References, colour_forms, loosened
from probetrace.evaluation.timing import Stopwatch
from probetrace.linalg.inverse import Inverse, inverse_within
from probetrace.linalg.walks.splitting import site_block

#: The default error, as a share of the standard deviation of the traces.
SHARE_OF_SPREAD = 0.01
# In seconds: the dearest exact trace that serves as a label, and the time that labels may take beyond the fewest.
_DEAREST_LABEL, _LABELLING = 5.0, 30.0
_FITTED, _JUDGED = (45, 300), (10, 200)
# Beyond exact labels: the matrices that are fitted and judged, and the pieces with their rows.
_LARGE_FITTED, _LARGE_JUDGED, _PIECES, _PIECE_ROWS = 12, 4, 48, 8000
# References are this much more accurate than the error that is wanted.
_REFERENCE_GAIN, _MOST_COLOURS = 2.3, 2**14


class Study:
    """`fitted` are the matrices that set weights and error bars, and `judged` those that are kept for the verdict."""

    def __init__(self, labeller: Labeller, splits: Splits, error: float | None) -> None:
        self.labeller, self.ensemble, self.splits = labeller, labeller.ensemble, splits
        available = [*splits.calibration, *splits.validation, *reversed(splits.pool)]
        self.stopwatch = Stopwatch(labeller, available)
        self.exact_seconds = self.stopwatch.exact_seconds(_DEAREST_LABEL)
        self.is_exact = self.exact_seconds <= _DEAREST_LABEL
        affordable = _LABELLING / max(self.exact_seconds, 1e-9)
        self.fitted = available[: int(np.clip(affordable, *_FITTED)) if self.is_exact else _LARGE_FITTED]
        self.judged = splits.test[: int(np.clip(affordable, *_JUDGED)) if self.is_exact else _LARGE_JUDGED]
        indices = [*self.fitted, *self.judged]
        kinds = self.ensemble.map(self._kind, indices, "reading", 1)
        self.ensemble.is_complex |= any(is_complex for _, is_complex, _ in kinds)
        labeller.check(indices[:1], indices)
        self.one_size = len({size for size, _, _ in kinds}) == 1
        self.has_walks = all(has_walks for _, _, has_walks in kinds)
        rough = labeller.get(labeller.exact, indices, "tracing") if self.is_exact else self._rough(indices)
        values = values_of(rough, labeller.real)
        self.spread = float(np.std(values, ddof=1))
        self.error = error or max(SHARE_OF_SPREAD * self.spread, 1e-9 * float(abs(values).mean()))
        self.method = "exact"
        self.references = dict(zip(indices, rough if self.is_exact else self._unbiased(indices), strict=True))

    def _kind(self, index: int) -> tuple[int, bool, bool]:
        operator = self.labeller.operator(index)
        has_walks = inverse_within(operator) is not None and operator.stored and operator.graph() is not None
        return operator.size, operator.dtype.is_complex, has_walks

    @cached_property
    def block(self) -> int:
        return site_block(self.ensemble.first.matrix())

    @cached_property
    def couplings(self) -> Couplings:
        return Couplings([self.labeller.operator(index) for index in self.fitted[:PILOTS]])

    def _rough(self, indices: Sequence[int]) -> list[Estimate]:
        """Good enough for the spread."""
        stride = self.couplings.stride(16, common=True)
        totals = self.ensemble.map(
            lambda index: colour_forms(loosened(self.labeller.operator(index), 1e-3), stride, 0).sum(),
            indices,
            "sizing up",
            stride,
        )
        return [Estimate(each.item(), math.nan, stride) for each in totals]

    def _unbiased(self, indices: Sequence[int]) -> list[Estimate]:
        labeller, seed = self.labeller, seeds.derived(self.labeller.seed, "references")
        pilots = [labeller.operator(index) for index in indices[:PILOTS]]
        plan = References(pilots, self.couplings, self.error / _REFERENCE_GAIN, _MOST_COLOURS, seed)
        self.method = str(plan)
        coarse, fine = (Method(f"{kind} at {rtol}", getattr(plan, kind)) for kind, rtol in plan.tolerances.items())
        traces = labeller.get(coarse, indices, "tracing", lambda index: plan.coarse_trace(labeller.operator(index)))
        (anchor,) = labeller.get(fine, indices[:1], None, lambda _: plan.fine_trace())
        return on_first_rank(lambda: plan.unbiased(traces, anchor))

    @cached_property
    def ground(self) -> tuple[Labeller, Splits] | None:
        """Where there are exact diagonals: the matrices themselves, or pieces of those in the pool."""
        if self.is_exact:
            return self.labeller, self.splits
        if (
            not (self.has_walks and isinstance(self.labeller.operator(0), Inverse))
            or self.ensemble.size <= 2 * _PIECE_ROWS
        ):
            return None
        pieces = Pieces(self.ensemble, spread(self.splits.pool, _PIECES), _PIECES, _PIECE_ROWS, self.block)
        pieces.is_complex = self.ensemble.is_complex
        labeller = Labeller(pieces, replace(self.labeller.target, real=self.labeller.real_trace))
        return labeller, Splits(range(_PIECES - 3), range(_PIECES - 3, _PIECES), [], [])

    def calibrate(self, model: Estimator, trained_on: set[int], enough: float) -> Evidence:
        """On the matrices that training did not see. It stops early at an error that is far above `enough`."""
        model.real_trace.fill_(self.labeller.real_trace)
        if not self.is_exact and model.size_free and self.ground is not None:
            labeller = self.ground[0]
            pieces = [index for index in range(_PIECES) if index not in trained_on]
            calibrate_from(
                model, readings_of(model, labeller, pieces), labeller.get(labeller.exact, pieces, "tracing pieces")
            )
            trained_on = set()
        indices = [index for index in self.fitted if index not in trained_on]
        readings = readings_of(model, self.labeller, indices[: _FITTED[0]])
        references = [self.references[index] for index in indices]
        if len(readings) < len(indices):
            evidence = self._fit(copy.deepcopy(model), readings, references[: len(readings)])
            if np.median(abs(evidence.deviations)) < 2 * enough:
                readings += readings_of(model, self.labeller, indices[len(readings) :])
        return self._fit(model, readings, references[: len(readings)])

    def _fit(self, model: Estimator, readings: list, references: list[Estimate]) -> Evidence:
        scale = not isinstance(model, WalkModule)
        return calibrate_from(model, readings, references, scale=scale, correlation=self.splits.correlation)
