"""The matrices on which candidates are fitted, compared and judged, with their traces."""

import contextlib
import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from probetrace.base import seeds
from probetrace.base.distributed import on_first_rank
from probetrace.base.errors import InputError
from probetrace.data.labels import Labeller, Method, values_of
from probetrace.data.pieces import Pieces
from probetrace.data.splits import Splits, spread
from probetrace.estimators.adaptive.untrained import trace
from probetrace.estimators.baselines.couplings import Couplings, loosened
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.walks import WalkModule, walked_function
from probetrace.evaluation.calibration import Evidence, calibrate_from, correct_error_bar, reference_noise
from probetrace.evaluation.comparison import readings_of, score
from probetrace.evaluation.references import PILOTS, References, colour_forms
from probetrace.evaluation.timing import Stopwatch
from probetrace.linalg.inverse import Inverse, inverse_within
from probetrace.linalg.spectral.functions import Logarithm
from probetrace.linalg.walks.splitting import site_block

#: The default error, as a share of the standard deviation of the traces.
SHARE_OF_SPREAD = 0.01
# In seconds: the dearest exact trace that serves as a label, and the time that labels may take beyond the fewest.
_DEAREST_LABEL, _LABELLING = 5.0, 30.0
# The pieces that are cut from matrices beyond exact labels, and their rows.
_PIECES, _PIECE_ROWS = 48, 8000
#: References are this much more accurate than the error that is wanted.
REFERENCE_GAIN = 3
#: A measured error must lie so many of its own standard errors below the one that is wanted.
MARGIN = 1.5
_MOST_COLOURS = 2**14


class Study:
    """`fitted` are the matrices that set weights and error bars, and `judged` those that are kept for the verdict."""

    #: The fewest and the most of each; and their numbers where labels cannot be exact.
    COUNTS = ((45, 300), (10, 200)), (24, 3)

    def __init__(self, labeller: Labeller, splits: Splits, error: float | None) -> None:
        self.labeller, self.ensemble, self.splits = labeller, labeller.ensemble, splits
        available = [*splits.calibration, *splits.validation, *reversed(splits.pool)]
        self.stopwatch = Stopwatch(labeller, available)
        self.exact_seconds = self.stopwatch.exact_seconds(_DEAREST_LABEL)
        self.is_exact = self.exact_seconds <= _DEAREST_LABEL
        affordable = _LABELLING / max(self.exact_seconds, 1e-9)
        counts = [int(np.clip(affordable, *each)) for each in self.COUNTS[0]] if self.is_exact else self.COUNTS[1]
        self.fitted, self.judged = available[: counts[0]], splits.test[: counts[1]]
        indices, first = [*self.fitted, *self.judged], labeller.operator(0)
        kinds = self.ensemble.map(self._kind, indices, "reading", 1)
        self.ensemble.is_complex |= any(is_complex for _, is_complex, _ in kinds)
        self.one_size = len({size for size, _, _ in kinds}) == 1
        self.has_walks = all(has_walks for _, _, has_walks in kinds)
        #: Whether the operator is an inverse, for which colourings are quick; and whether its determinant has a sign.
        self.is_inverse, self.is_signed = inverse_within(first) is not None, False
        self._prepare(indices, error)

    def _prepare(self, indices: list[int], error: float | None) -> None:
        labeller = self.labeller
        labeller.detect_real_traces(indices)
        rough = labeller.get(labeller.exact, indices, "tracing") if self.is_exact else self._rough(indices)
        self.is_signed = not self.ensemble.is_complex and bool(values_of(rough, False).imag.any())
        values = values_of(rough, labeller.real)
        self.spread = float(np.std(values, ddof=1))
        self.error = error or max(SHARE_OF_SPREAD * self.spread, 1e-9 * float(abs(values).mean()))
        self.method = "exact"
        self.references = dict(zip(indices, rough if self.is_exact else self._unbiased(indices), strict=True))

    def _kind(self, index: int) -> tuple[int, bool, bool]:
        operator = self.labeller.operator(index)
        has_walks = walked_function(operator) is not None and operator.stored and operator.graph() is not None
        return operator.size, operator.dtype.is_complex, has_walks

    @cached_property
    def block(self) -> int:
        return site_block(self.labeller.operator(0).graph())

    @cached_property
    def couplings(self) -> Couplings:
        pilots = [self.labeller.operator(index) for index in self.fitted[:PILOTS]]
        # A logarithm falls off along the same ways as the inverse, which is quicker to apply.
        return Couplings([each.inverse if isinstance(each, Logarithm) else each for each in pilots])

    def _sampled(self, indices: Sequence[int], **wanted: Any) -> list[Estimate]:
        labeller, method = self.labeller, Method(f"trace to {wanted}", 100)

        def make(index: int) -> Estimate:
            seed = seeds.derived(labeller.seed, method.estimator, labeller.counter(index))
            return trace(labeller.operator(index), seed=seed, **wanted)

        return labeller.get(method, indices, "tracing", make)

    def _rough(self, indices: Sequence[int]) -> list[Estimate]:
        """Good enough for the spread."""
        if not self.is_inverse:
            for digits in range(3, 10):
                found = self._sampled(indices, relative=10.0**-digits)
                if 3 * np.mean([each.error for each in found]) <= values_of(found, False).std():
                    break
            return found
        stride = self.couplings.stride(16, common=True)
        totals = self.ensemble.map(
            lambda index: colour_forms(loosened(self.labeller.operator(index), 1e-3), stride, 0).sum(),
            indices,
            "sizing up",
            stride,
        )
        return [Estimate(each.item(), math.nan, stride) for each in totals]

    def _unbiased(self, indices: Sequence[int]) -> list[Estimate]:
        if not self.is_inverse:
            self.method = f"unbiased traces with an error of {self.error / REFERENCE_GAIN:.2g}"
            return self._sampled(indices, error=self.error / REFERENCE_GAIN)
        labeller, seed = self.labeller, seeds.derived(self.labeller.seed, "references")
        pilots = [labeller.operator(index) for index in indices[:PILOTS]]
        plan = References(pilots, self.couplings, self.error / REFERENCE_GAIN, _MOST_COLOURS, seed)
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
        is_plain = self.labeller.target.kind != "matrix" and isinstance(self.labeller.operator(0), Inverse | Logarithm)
        if not (self.has_walks and is_plain) or self.ensemble.size <= 2 * _PIECE_ROWS:
            return None
        pieces = Pieces(self.ensemble, spread(self.splits.pool, _PIECES), _PIECES, _PIECE_ROWS, self.block)
        pieces.is_complex = self.ensemble.is_complex
        labeller = Labeller(pieces, replace(self.labeller.target, real=self.labeller.real_trace))
        return labeller, Splits(range(_PIECES - 3), range(_PIECES - 3, _PIECES), [], [])

    def calibrate(self, model: Estimator, trained_on: set[int]) -> Any:
        """On the matrices that training did not see. It stops early at an error that is far too large."""
        model.real_trace.fill_(self.labeller.real_trace)
        if not self.is_exact and model.size_free and self.ground is not None:
            labeller = self.ground[0]
            pieces = [index for index in range(_PIECES) if index not in trained_on]
            calibrate_from(
                model, readings_of(model, labeller, pieces), labeller.get(labeller.exact, pieces, "tracing pieces")
            )
            trained_on = set()
        indices = [index for index in self.fitted if index not in trained_on]
        readings = readings_of(model, self.labeller, indices[: self.COUNTS[0][0][0]])
        references = [self.references[index] for index in indices]
        if len(readings) < len(indices):
            evidence = self._fit(copy.deepcopy(model), readings, references[: len(readings)])
            if np.median(abs(evidence.deviations)) < 2 * self.error:
                readings += readings_of(model, self.labeller, indices[len(readings) :])
        return self._fit(model, readings, references[: len(readings)])

    def _fit(self, model: Estimator, readings: list, references: list[Estimate]) -> Evidence:
        scale = not isinstance(model, WalkModule)
        return calibrate_from(model, readings, references, scale=scale, correlation=self.splits.correlation)

    def errors(self, model: Estimator, evidence: Any) -> tuple[float, float]:
        """The error on matrices that were left out of the fit, and a bound that is no smaller than the quoted bar."""
        own, shared = reference_noise(evidence.references, real=not np.iscomplexobj(evidence.deviations))
        found = score("", 0, evidence.deviations, own)
        bound = math.hypot(found.error + MARGIN * found.uncertainty, shared)
        return math.hypot(found.error, shared), max(bound, float(model.error))

    def judge(self, model: Estimator, evidence: Any) -> dict[str, Any]:
        """The summary's figures from the judged matrices, which may widen the bar."""
        found, real = [], self.labeller.real
        for index, reading in zip(self.judged, readings_of(model, self.labeller, self.judged), strict=True):
            # One whose walks diverge is refused in use, so it has no error.
            with contextlib.suppress(InputError):
                found.append((model._concluded(reading), self.references[index]))
        if len(found) < 2:
            return {}
        estimates, references = [each for each, _ in found], [each for _, each in found]
        values, (noise, shared) = values_of(estimates, real), reference_noise(references, real)
        test = Evidence(values, values_of(references, real) - values, references)
        pulls = test.deviations / np.sqrt(
            np.array([each.error for each in estimates]) ** 2 + noise + np.finfo(float).tiny
        )
        result = score("", 0, test.deviations, noise)
        return {
            "error": math.hypot(result.error, shared),
            "error_uncertainty": result.uncertainty,
            "error_bar_corrected": correct_error_bar(model, pulls, evidence, test, self.splits.correlation),
            "within_error_bar": float(np.mean(abs(pulls) <= 1)),
            "calibration_matrices": len(evidence.values),
            "test_matrices": len(estimates),
            "flagged": len(self.judged) - sum(each.in_distribution for each in estimates),
            "deviations": test.deviations.real.tolist(),
        }

    def picture(self, model: Estimator) -> dict[str, Any]:
        return {}

    def prepared(self, is_learned: bool) -> contextlib.AbstractContextManager:
        """Within it, the matrices are as learned probes need them, if that is asked for."""
        return contextlib.nullcontext()
