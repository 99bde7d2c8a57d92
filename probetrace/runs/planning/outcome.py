"""A planned run: choose, judge the choice on matrices that took no part in it, and say why."""

import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from probetrace.base.distributed import on_first_rank
from probetrace.base.errors import InputError
from probetrace.base.units import written_time
from probetrace.data.labels import Labeller, values_of
from probetrace.data.splits import Splits
from probetrace.estimators.estimator import Estimator
from probetrace.evaluation.calibration import Evidence, correct_error_bar, reference_noise
from probetrace.evaluation.comparison import CONSTANT, EXACT, readings_of, score
from probetrace.evaluation.references import PILOTS, colour_forms, loosened, loosest_tolerance
from probetrace.evaluation.verdict import CLEAR_LEAD
from probetrace.runs.config import as_mapping
from probetrace.runs.planning.search import Search, Trial
from probetrace.runs.planning.study import Study
from probetrace.runs.settings import Settings

_RIVAL_MATRICES = 12


def planned(
    settings: Settings, labeller: Labeller, splits: Splits, folder: Path, clock: Callable[[], float]
) -> Estimator:
    """The calibrated choice, whose record holds the summary under "plan". `clock` gives the seconds spent so far."""
    assert settings.plan is not None
    study = Study(labeller, splits, settings.plan.error)
    search = Search(study, settings, folder / "trials")
    choice = search.best()
    model, invested = choice.model, on_first_rank(clock)
    model.real_trace.fill_(labeller.real_trace)
    if choice.name == EXACT:
        model._set(error=0.0)
    summary = {
        "estimator": choice.name,
        "size": study.ensemble.size,
        "probes": choice.solves,
        "wanted_error": study.error,
        "spread": study.spread,
        "references": study.method,
        "trials": [
            {key: getattr(each, key) for key in ("name", "seconds", "solves", "error", "outcome")}
            for each in sorted(search.trials, key=lambda each: each.seconds)
        ],
        "seconds": choice.seconds,
        "exact_seconds": study.exact_seconds,
        "invested_seconds": invested,
        **_judged(choice, study),
        **_payoff(choice, search, invested),
    }
    summary["verdict"] = _verdict(summary)
    model.record |= {"config": as_mapping(settings), "plan": summary}
    return model


def _judged(choice: Trial, study: Study) -> dict[str, Any]:
    model, real = choice.model, study.labeller.real
    if choice.evidence is None:
        return {"error": choice.error, "error_uncertainty": 0.0, "error_bar": choice.error, "test_matrices": 0}
    found = []
    for index, reading in zip(study.judged, readings_of(model, study.labeller, study.judged), strict=True):
        # One whose walks diverge is refused in use, so it has no error.
        with contextlib.suppress(InputError):
            found.append((model._concluded(reading), study.references[index]))
    estimates, references = [each for each, _ in found], [each for _, each in found]
    if len(found) < 2:
        return {
            "error": choice.error,
            "error_uncertainty": math.nan,
            "error_bar": model.error.item(),
            "test_matrices": 0,
        }
    values, (noise, shared) = values_of(estimates, real), reference_noise(references, real)
    evidence = Evidence(values, values_of(references, real) - values, references)
    pulls = evidence.deviations / np.sqrt(
        np.array([each.error for each in estimates]) ** 2 + noise + np.finfo(float).tiny
    )
    corrected = correct_error_bar(model, pulls, choice.evidence, evidence, study.splits.correlation)
    result = score(choice.name, choice.solves, evidence.deviations, noise)
    return {
        "error": math.hypot(result.error, shared),
        "error_uncertainty": result.uncertainty,
        "error_bar": model.error.item(),
        "error_bar_corrected": corrected,
        "within_error_bar": float(np.mean(abs(pulls) <= 1)),
        "calibration_matrices": len(choice.evidence.values),
        "test_matrices": len(estimates),
        "flagged": len(study.judged) - sum(each.in_distribution for each in estimates),
        "deviations": evidence.deviations.real.tolist(),
    }


def _payoff(choice: Trial, search: Search, invested: float) -> dict[str, Any]:
    """Against the quicker of the exact trace and a calibrated colouring."""
    rivals = [(each.seconds, each.name) for each in search.trials if each.name == EXACT]
    if choice.evidence is not None and choice.seconds:
        rivals.append(on_first_rank(lambda: _colouring(search, rivals[0][0])))
    seconds, name = min(rivals)
    repaid = math.ceil(invested / (seconds - choice.seconds)) if seconds > CLEAR_LEAD * choice.seconds else None
    return {"rival": name, "rival_seconds": seconds, "repaid_after": repaid}


def _colouring(search: Search, limit: float) -> tuple[float, str]:
    """The seconds and the name of the smallest that reaches the error, or of one that takes longer than `limit`."""
    study, sample = search.study, search.study.fitted[:_RIVAL_MATRICES]
    colours = study.couplings.stride_for(study.error, True, study.ensemble.size)
    traces = np.array([study.references[index].value for index in sample])
    pilots = [study.labeller.operator(index) for index in sample[:PILOTS]]
    while True:
        rtol, seconds = loosest_tolerance(pilots, colours, study.error / 2)
        seconds = search.plan.solve_seconds or seconds
        # Sampled columns can miss rare strong couplings, so their prediction is checked where that is affordable.
        if colours * seconds >= limit or 2 * colours > study.ensemble.size or not study.is_exact:
            break
        operators = (loosened(study.labeller.operator(index), rtol) for index in sample)
        columns = np.array([[each.size, colour_forms(each, colours, 0).sum()] for each in operators])
        columns, wanted = (columns.real, traces.real) if study.labeller.real else (columns, traces)
        misses = wanted - columns @ np.linalg.lstsq(columns, wanted)[0]
        if np.linalg.norm(misses) <= study.error * math.sqrt(max(len(sample) - 2, 1)):
            break
        colours = study.couplings.stride(2 * colours, common=True)
    return colours * seconds, f"a colouring with about {colours} colours"


def _verdict(summary: dict[str, Any]) -> str:
    name, time, wanted = summary["estimator"], written_time(summary["seconds"]), f"{summary['wanted_error']:.3g}"
    if name == EXACT:
        return f"Use the {EXACT}: it takes {time} a matrix, and nothing quicker reached an error of {wanted}."
    if name == CONSTANT:
        return f"Use the {CONSTANT}: the traces differ by less than {wanted}."
    text = f"Use {name}: it is the quickest to reach an error of {wanted}, and takes {time} a matrix. "
    rival = f"the {EXACT}" if summary["rival"] == EXACT else summary["rival"]
    text += f"The quickest rival, {rival}, takes {written_time(summary['rival_seconds'])}. "
    text += f"Planning and training took {written_time(summary['invested_seconds'])}, "
    repaid = summary["repaid_after"]
    text += (
        "and the gain is too small to repay that." if repaid is None else f"and are repaid after {repaid:,} matrices."
    )
    if summary["error"] - 2 * summary["error_uncertainty"] > summary["wanted_error"]:
        text += f" But on the test matrices its error is {summary['error']:.3g}; ask for a smaller one."
    return text


def trial_rows(summary: dict[str, Any]) -> list[list[str]]:
    """Name, time, error and outcome. In a summary from a file, a figure that is not known is None."""

    def known(figure: float | None) -> bool:
        return figure is not None and math.isfinite(figure)

    return [
        [
            each["name"],
            written_time(each["seconds"]) if known(each["seconds"]) else "",
            f"{each['error']:.3g}" if known(each["error"]) else "",
            each["outcome"],
        ]
        for each in summary["trials"]
    ]


def evidence_lines(summary: dict[str, Any]) -> list[str]:
    lines = [
        f"The wanted error is {summary['wanted_error']:.3g}, and the spread of the traces {summary['spread']:.3g}."
    ]
    if summary["references"] != "exact":
        lines.append(f"Exact traces would take too long, so the references use {summary['references']}.")
    if summary["test_matrices"]:
        bar = math.inf if summary["error_bar"] is None else summary["error_bar"]
        lines.append(
            f"On {summary['test_matrices']} matrices that took no part in the choice, its error is "
            f"{summary['error']:.3g} +- {summary['error_uncertainty']:.2g}. The quoted error bar is {bar:.3g}"
            + (", for which these had to widen it." if summary["error_bar_corrected"] else ".")
        )
    return lines


def plan_lines(summary: dict[str, Any]) -> str:
    rows = trial_rows(summary)
    width = max(len(row[0]) for row in rows)
    table = [f"  {name:<{width}}{time:>12}  {error:<10}{outcome}" for name, time, error, outcome in rows]
    heading = "Candidates, with their time for a matrix and their error on matrices left out of their fit:"
    return "\n".join([heading, *table, *evidence_lines(summary), summary["verdict"]])
