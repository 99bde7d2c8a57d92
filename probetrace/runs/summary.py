"""The end of a run: calibrate, judge, save, and say what was found."""

from dataclasses import asdict
from typing import Any

import numpy as np

from probetrace.data.labels import Labeller
from probetrace.data.splits import Splits
from probetrace.estimators.estimator import Estimator
from probetrace.evaluation.assessment import Assessment, calibrate_on
from probetrace.runs.folder import RunFolder
from probetrace.runs.settings import Settings

_FEW = 20
_FROM_THE_RECORD = ("updates", "kept_update", "labels", "training_solves", "calibration_solves", "stored_products")


def conclude(
    model: Estimator,
    state: dict[str, Any] | None,
    labeller: Labeller,
    splits: Splits,
    settings: Settings,
    folder: RunFolder,
) -> dict[str, Any]:
    evidence = calibrate_on(model, labeller, splits, settings.holdout.reference_error)
    assessment = Assessment(model, labeller, splits, settings.seed)
    model.record["error_bar_corrected"] = assessment.correct_error_bar(evidence)
    folder.save(model, state)
    return folder.finish(summary_of(assessment))


def summary_of(assessment: Assessment) -> dict[str, Any]:
    model, learned, record = assessment.model, assessment.learned, assessment.model.record
    bias, history = complex(model.bias.item()), {updates: error for updates, error, _ in record["history"]}
    return {
        "estimator": learned.name,
        "size": assessment.comparison.ensemble.size,
        "probes": learned.solves,
        **{key: record[key] for key in _FROM_THE_RECORD},
        "aligned": assessment.comparison.template is not None,
        "references": str(assessment.method),
        "bias": bias.real,
        "bias_imag": bias.imag,
        "error_bar": model.error.item(),
        "error_bar_corrected": record.get("error_bar_corrected", False),
        "calibration_matrices": len(assessment.splits.calibration),
        "test_matrices": len(assessment.splits.test),
        "correlation": assessment.splits.correlation,
        "validation_error": history.get(record["kept_update"]),
        "error": learned.error,
        "error_uncertainty": learned.uncertainty,
        "within_error_bar": float(np.mean(abs(assessment.pulls) <= 1)),
        "flagged": sum(not each.in_distribution for each in assessment.estimates),
        "baselines": [asdict(each) for each in assessment.baselines],
        "best_baseline": assessment.verdict.best.name,
        "verdict": str(assessment.verdict),
        "lacking_symmetries": record["lacking_symmetries"],
    }


def closing_lines(summary: dict[str, Any]) -> str:
    """Also of a summary that the first release wrote, which has fewer keys."""
    rows = [
        (summary.get("estimator", "learned probes"), summary["probes"], summary["error"], summary["error_uncertainty"])
    ]
    rows += [tuple(each.values()) for each in sorted(summary["baselines"], key=lambda each: each["error"])]
    lines = [f"Error on {summary['test_matrices']} matrices that neither training nor calibration saw:"]
    lines += [f"  {name:<25}{solves:>4} solves  {error:<9.3g} +- {spread:.2g}" for name, solves, error, spread in rows]
    bar, calibrated, covered = summary["error_bar"], summary["calibration_matrices"], summary["within_error_bar"]
    if bar is None or np.isinf(bar):
        lines.append(f"There is no honest error bar: the {calibrated} calibration matrices are too few, or too alike.")
    elif summary.get("error_bar_corrected"):
        lines.append(
            f"The calibrated bar covered only {covered:.0%} of these, so both blocks set a new one: {bar:.3g}."
        )
    else:
        lines.append(
            f"Quoted error bar: {bar:.3g}, from {calibrated} calibration matrices; it covers {covered:.0%} of these."
        )
    if min(calibrated, summary["test_matrices"]) < _FEW:
        lines.append("So few held-out matrices make these errors rough, and the bar wide.")
    if summary.get("correlation"):
        lines.append(
            f"The matrices form a chain (neighbour correlation {summary['correlation']:.2f}), which the bar allows for."
        )
    if summary["lacking_symmetries"]:
        lines.append(f"Declared symmetries that the data lacks, left out: {', '.join(summary['lacking_symmetries'])}.")
    return "\n".join([*lines, summary["verdict"]])
