"""The end of a run: calibrate, judge, save, and say what was found."""

from dataclasses import asdict
from typing import Any

import numpy as np

from probetrace.base.distributed import on_first_rank
from probetrace.base.units import written_time
from probetrace.data.labels import Labeller
from probetrace.data.splits import Splits
from probetrace.estimators.estimator import Estimator
from probetrace.evaluation.assessment import Assessment, calibrate_on
from probetrace.evaluation.calibration import correct_error_bar
from probetrace.evaluation.comparison import EXACT, Score
from probetrace.runs.board import write_rivals
from probetrace.runs.folder import RunFolder
from probetrace.runs.levels import level_lines
from probetrace.runs.planning.outcome import plan_lines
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
    model.record["error_bar_corrected"] = correct_error_bar(
        model, assessment.pulls, evidence, assessment.evidence, splits.correlation
    )
    folder.save(model, state)
    summary = summary_of(assessment)
    on_first_rank(lambda: write_rivals(folder.path, model.record["history"], summary["baselines"]))
    return folder.finish(summary)


def summary_of(assessment: Assessment) -> dict[str, Any]:
    model, learned, record, verdict = assessment.model, assessment.learned, assessment.model.record, assessment.verdict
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
        "best_baseline": verdict.best.name,
        "seconds": learned.seconds,
        "exact_seconds": assessment.exact.seconds,
        "solver": assessment.comparison.stopwatch.choice(model),
        "break_even": asdict(verdict.even),
        "verdict": str(verdict),
        "verdict_per_solve": verdict.per_solve,
        "lacking_symmetries": record["lacking_symmetries"],
    }


def ranking(summary: dict[str, Any]) -> list[Score]:
    """The learned estimator, then its rivals by their error. The first release's summaries have no times."""
    name, seconds = summary.get("estimator", "learned probes"), summary.get("seconds", 0.0)
    learned = Score(name, summary["probes"], summary["error"], summary["error_uncertainty"], seconds)
    exact = [Score(EXACT, summary["size"], 0, 0, summary["exact_seconds"])] if seconds else []
    return [learned, *exact, *sorted((Score(**each) for each in summary["baselines"]), key=lambda each: each.error)]


def closing_lines(summary: dict[str, Any]) -> str:
    if "efforts" in summary:
        return level_lines(summary)
    if "trials" in summary:
        return plan_lines(summary)
    lines = [f"Error on {summary['test_matrices']} matrices that neither training nor calibration saw:"]
    for each in ranking(summary):
        solves, time = (
            "" if each.name == EXACT else f"{each.solves} solves",
            written_time(each.seconds) if each.seconds else "",
        )
        lines.append(f"  {each.name:<25}{solves:>11}{time:>10}  {each.error:<9.3g} +- {each.uncertainty:.2g}")
    if summary.get("solver"):
        lines.append(f"Solver: {summary['solver']}.")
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
