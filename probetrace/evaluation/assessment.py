"""Calibrates any estimator on one held-out block, and judges it on another, beside the baselines."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from probetrace.data.labels import Labeller, Method, values_of
from probetrace.data.splits import Splits, spread
from probetrace.estimators.diagonals import DiagonalModule
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.probes import ProbeModule
from probetrace.evaluation.calibration import calibrate_from
from probetrace.evaluation.comparison import Comparison, readings_of
from probetrace.evaluation.diagonals import calibrate_diagonal
from probetrace.evaluation.payoff import break_even
from probetrace.evaluation.verdict import Verdict

# References are made this much more accurate than the model that they judge.
_REFERENCE_GAIN = 3
# In multiples of the learned estimator's solves: how far a report tries every baseline, and a fit the best ones.
_WIDE_SURVEY, _LARGEST_MULTIPLE = 4, 16


def calibrate_on(model: Estimator, labeller: Labeller, splits: Splits, wanted: float | None = None) -> Any:
    """Notes in the record which references served, and what they cost. `wanted` is the error asked of them."""
    block, before, start = splits.calibration, labeller.pilot_solves, labeller.clock()
    model.real_trace.fill_(labeller.real_trace)
    readings = readings_of(model, labeller, block)
    if isinstance(model, DiagonalModule):
        return calibrate_diagonal(model, readings, labeller.diagonals(block))
    method = _reference_method(labeller, block, np.array([each.terms.sum() for each in readings]), wanted)
    references = labeller.get(method, block, "calibrating")
    solves = sum(each.cost.applications for each in readings) + len(references) * method.solves
    model.record |= {"references": asdict(method), "calibration_solves": solves + labeller.pilot_solves - before}
    model.record["calibration_seconds"] = labeller.clock() - start
    return calibrate_from(model, readings, references, correlation=splits.correlation)


def _reference_method(labeller: Labeller, block: Sequence[int], totals: np.ndarray, wanted: float | None) -> Method:
    """Exact where that is cheap. Otherwise references are refined until the model's own spread shows through them."""
    if wanted is not None or labeller.exact_is_cheap:
        return labeller.automatic(wanted, block, repeats=2)
    sample, real = spread(block, 8), labeller.real
    totals = (totals.real if real else totals)[[block.index(each) for each in sample]]
    wanted = float(np.std(totals, ddof=1)) / _REFERENCE_GAIN
    while True:
        method = labeller.automatic(wanted, block, repeats=2)
        values = values_of(labeller.get(method, sample, "trying references"), real)
        needed = float(np.std(values - totals, ddof=1)) / _REFERENCE_GAIN
        if method == labeller.exact or needed >= 0.8 * wanted:
            return method
        if labeller.automatic(needed, block, repeats=2) != method:
            labeller.pilot_solves += len(sample) * method.solves
        wanted = needed


class Assessment:
    """A calibrated model on the test block, which neither training nor calibration saw."""

    def __init__(self, model: Estimator, labeller: Labeller, splits: Splits, seed: int = 0) -> None:
        self.model, self.splits, self.method = model, splits, Method(**model.record["references"])
        template = next((each.template for each in model.modules() if isinstance(each, ProbeModule)), None)
        self.comparison = comparison = Comparison(labeller, splits, self.method, template, seed)
        self.learned, self.estimates, self.evidence = comparison.judge(
            model._describe(), model, readings_of(model, labeller, splits.test)
        )
        self.baselines = [comparison.constant(), *comparison.at(max(self.learned.solves, 1))]
        self.exact = comparison.exact()
        #: Every rival at every budget that has been tried.
        self.curves = [*self.baselines, self.exact]
        # Whether training saves time can depend on a rival with more solves, unless the exact trace is quicker.
        if self.exact.seconds > self.learned.seconds:
            self._extend(_LARGEST_MULTIPLE * self.learned.solves, wide=0, within_seconds=self.exact.seconds)
        bars = np.array([each.error for each in self.estimates])
        #: Deviations in units of the error that the bar and the references' noise predict.
        self.pulls = self.evidence.deviations / np.sqrt(bars**2 + comparison.noise + np.finfo(float).tiny)

    @property
    def verdict(self) -> Verdict:
        preparation = self.comparison.stopwatch.preparation * self.model.needs_gauge
        even = break_even(self.learned, self.curves, self.model.record, preparation)
        return Verdict(self.learned, min(self.baselines, key=lambda each: each.error), self.exact, even)

    def survey(self, most_solves: int) -> None:
        """Adds smaller and larger budgets to the curves, for a report."""
        self.curves = [*self.baselines, self.exact]
        for budget in sorted({self.learned.solves // 4, self.learned.solves // 2} - {0}):
            self.curves += self.comparison.at(budget)
        self._extend(most_solves, wide=_WIDE_SURVEY * self.learned.solves, within_seconds=math.inf)

    def _extend(self, most_solves: int, wide: int, within_seconds: float) -> None:
        """Doubles the budget until a baseline is as accurate. Past `wide`, only those that could catch up are run."""
        budget, best = 2 * max(self.learned.solves, 1), min(self.baselines, key=lambda each: each.error)
        while budget < self.exact.solves and budget <= most_solves:
            if budget > wide and (best.error <= self.learned.error or best.seconds >= within_seconds):
                break
            latest = self.comparison.at(budget, None if budget <= wide else {best.name})
            self.curves += latest
            budget, best = 2 * budget, min(latest, key=lambda each: each.error)
