"""Calibrates a model on one held-out block and judges it on another, beside the baselines."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from probetrace.data.labels import EXACT_UP_TO, Labeller, Method
from probetrace.data.problem import Problem
from probetrace.data.splits import Splits, spread
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.probes import ProbeModule
from probetrace.evaluation.calibration import calibrate_from_forms, forms_of, reference_arrays
from probetrace.evaluation.comparison import Comparison, Score, score

LEARNED = "learned probes"
LEARNED_WINS = f"Use the {LEARNED}"
# References are made this much more accurate than the model that they judge.
_REFERENCE_GAIN = 3
_FEW = 20


def _forms(model: ProbeModule, problem: Problem, indices: Sequence[int]) -> np.ndarray:
    return np.array(problem.map(lambda i: forms_of(model, problem.operator(i)), indices, "probing", len(model.probes)))


def calibrate_on(model: ProbeModule, labeller: Labeller, splits: Splits) -> None:
    """Calibrate, and note in the record which matrices and references served, and what they cost."""
    problem, before = labeller.problem, labeller.pilot_solves
    model.real_trace.fill_(problem.real_trace)
    forms = _forms(model, problem, splits.calibration)
    method = _reference_method(labeller, splits.calibration, forms.sum(axis=1))
    references = labeller.get(method, splits.calibration, "calibrating")
    calibrate_from_forms(model, forms, references)
    model.record |= {
        "splits": {name: [block.start, block.stop] for name, block in splits._asdict().items()},
        "references": asdict(method),
        "calibration_solves": forms.size + sum(each.solves for each in references) + labeller.pilot_solves - before,
    }


def _reference_method(labeller: Labeller, block: range, totals: np.ndarray) -> Method:
    """Exact for small matrices. Otherwise references are refined until the model's own spread shows through them."""
    problem = labeller.problem
    wanted = problem.settings.holdout.reference_error
    if wanted is not None or problem.size <= EXACT_UP_TO:
        return labeller.automatic(wanted, block, repeats=2)
    sample, real = spread(block, 8), problem.real_trace
    totals = (totals.real if real else totals)[[block.index(each) for each in sample]]
    wanted = float(np.std(totals, ddof=1)) / _REFERENCE_GAIN
    while True:
        method = labeller.automatic(wanted, block, repeats=2)
        values, _ = reference_arrays(labeller.get(method, sample, "trying references"), real)
        needed = float(np.std(values - totals, ddof=1)) / _REFERENCE_GAIN
        if method == labeller.exact or needed >= 0.8 * wanted:
            return method
        if labeller.automatic(needed, block, repeats=2) != method:
            labeller.pilot_solves += len(sample) * method.solves
        wanted = needed


def recorded_splits(model: ProbeModule) -> Splits:
    return Splits(**{name: range(*ends) for name, ends in model.record["splits"].items()})


class Assessment:
    """A calibrated model on the test block, which neither training nor calibration saw."""

    def __init__(self, model: ProbeModule, labeller: Labeller, splits: Splits) -> None:
        self.model, problem = model, labeller.problem
        self.method = Method(**model.record["references"])
        blocks = [labeller.get(self.method, block, "tracing") for block in (splits.calibration, splits.test)]
        self.comparison = Comparison(problem, splits, *blocks)
        forms = torch.tensor(_forms(model, problem, splits.test), device=model.probes.device)
        self.estimates: list[Estimate] = [model.estimate_from_forms(row) for row in forms]
        self.deviations = self.comparison.values - np.array([each.value for each in self.estimates])
        self.learned = score(LEARNED, len(model.probes), self.deviations, self.comparison.noise)
        self.baselines = [self.comparison.constant(), *self.comparison.at(self.learned.solves)]
        self.best = min(self.baselines, key=lambda each: each.error)
        self.calibrated_on = len(splits.calibration)

    def summary(self) -> dict[str, Any]:
        model, record = self.model, self.model.record
        bias, bar = complex(model.bias.item()), model.error.item()
        return {
            "size": model.probes.shape[1],
            "probes": len(model.probes),
            "updates": record["updates"],
            "kept_update": record["kept_update"],
            "labels": record["labels"],
            "aligned": model.template is not None,
            "references": str(self.method),
            "bias": bias.real,
            "bias_imag": bias.imag,
            "error_bar": bar,
            "calibration_matrices": self.calibrated_on,
            "test_matrices": len(self.deviations),
            "error": self.learned.error,
            "error_uncertainty": self.learned.uncertainty,
            "within_error_bar": float(np.mean(abs(self.deviations) ** 2 <= bar**2 + self.comparison.noise)),
            "flagged": sum(not each.in_distribution for each in self.estimates),
            "baselines": [asdict(each) for each in self.baselines],
            "best_baseline": self.best.name,
            "verdict": verdict(self.learned, self.best),
            "training_solves": record["training_solves"],
            "calibration_solves": record["calibration_solves"],
            "stored_products": record["stored_products"],
            "lacking_symmetries": record["lacking_symmetries"],
        }


def verdict(learned: Score, best: Score) -> str:
    margin, budget = 2 * float(np.hypot(learned.uncertainty, best.uncertainty)), f"at {learned.solves} solves"
    if abs(learned.error - best.error) <= margin:
        return f"No clear gain: {budget} the learned probes are level with the best baseline ({best.name})."
    ratio = max(learned.error, best.error) / max(min(learned.error, best.error), np.finfo(float).tiny)
    times = f"{ratio:.1f} times" if ratio < 1e6 else "far"
    if learned.error < best.error:
        return f"{LEARNED_WINS}: {budget} their error is {times} smaller than the best baseline's ({best.name})."
    return f"Use {best.name}: {budget} its error is {times} smaller than that of the learned probes."


def closing_lines(summary: dict[str, Any]) -> str:
    rows = [(LEARNED, summary["probes"], summary["error"], summary["error_uncertainty"])]
    rows += [tuple(each.values()) for each in sorted(summary["baselines"], key=lambda each: each["error"])]
    lines = [f"Error on {summary['test_matrices']} matrices that neither training nor calibration saw:"]
    lines += [f"  {name:<25}{solves:>4} solves  {error:<9.3g} +- {spread:.2g}" for name, solves, error, spread in rows]
    lines.append(
        f"Quoted error bar: {summary['error_bar']:.3g}, from {summary['calibration_matrices']} calibration matrices; "
        f"it covers {summary['within_error_bar']:.0%} of these."
    )
    if min(summary["calibration_matrices"], summary["test_matrices"]) < _FEW:
        lines.append("So few held-out matrices make these errors rough.")
    if summary["lacking_symmetries"]:
        lines.append(f"Declared symmetries that the data lacks, left out: {', '.join(summary['lacking_symmetries'])}.")
    return "\n".join([*lines, summary["verdict"]])
