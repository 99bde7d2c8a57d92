"""A planned run: choose, judge the choice on matrices that took no part in it, and say why."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from probetrace.base.distributed import on_first_rank
from probetrace.base.units import written_time
from probetrace.data.labels import Labeller
from probetrace.data.splits import Splits
from probetrace.estimators.baselines.couplings import loosened
from probetrace.estimators.estimator import Estimator
from probetrace.evaluation.comparison import CONSTANT, is_exact
from probetrace.evaluation.references import PILOTS, colour_forms
from probetrace.evaluation.verdict import CLEAR_LEAD
from probetrace.lattice.ensemble import GaugeEnsemble
from probetrace.runs.config import as_mapping
from probetrace.runs.planning.diagonal_study import DiagonalStudy
from probetrace.runs.planning.gauge_study import GaugeStudy
from probetrace.runs.planning.search import MEETS, MISSES, SLOWER, Search, Trial
from probetrace.runs.planning.study import Study
from probetrace.runs.settings import Settings

_RIVAL_MATRICES, _RIVAL_TOLERANCES, _TIMED_COLOURS = 12, (0.1, 0.01, 1e-4), 32


def planned(
    settings: Settings, labeller: Labeller, splits: Splits, folder: Path, clock: Callable[[], float]
) -> Estimator:
    """The calibrated choice, whose record holds the summary under "plan". `clock` gives the seconds spent so far."""
    assert settings.plan is not None
    is_gauge = isinstance(labeller.ensemble, GaugeEnsemble) and settings.target == "inverse" and not settings.times
    kind = DiagonalStudy if settings.target == "diagonal" else GaugeStudy if is_gauge else Study
    study = kind(labeller, splits, settings.plan.error)
    search = Search(study, settings, folder / "trials")
    choice = search.best()
    model, invested = choice.model, on_first_rank(clock)
    model.real_trace.fill_(labeller.real_trace)
    if is_exact(choice.name):
        model._set(error=0.0)
    with study.prepared(choice.is_learned):
        judged = {} if choice.evidence is None else study.judge(model, choice.evidence)
    summary = {
        "estimator": choice.name,
        "target": settings.target,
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
        "error": choice.error,
        "error_uncertainty": 0.0,
        "error_bar": choice.error if choice.evidence is None else model.error.item(),
        "test_matrices": 0,
        **judged,
        **study.picture(model),
        **_payoff(choice, search, invested),
    }
    summary["verdict"] = _verdict(summary)
    model.record |= {"config": as_mapping(settings), "plan": summary, "fixes_gauge": choice.is_learned or not is_gauge}
    return model


def _payoff(choice: Trial, search: Search, invested: float) -> dict[str, Any]:
    """Against the quickest of the exact answer, the untrained estimators and a calibrated colouring."""
    study, usable = search.study, [each for each in search.trials if each.outcome in (MEETS, SLOWER)]
    rivals = [(each.seconds, each.name) for each in usable if each.error <= study.error and each.evidence is None]
    if choice.evidence is not None and choice.seconds and study.is_inverse and not isinstance(study, DiagonalStudy):
        rivals.append(on_first_rank(lambda: _colouring(search, min(rivals)[0])))
    seconds, name = min(rivals)
    repaid = math.ceil(invested / (seconds - choice.seconds)) if seconds > CLEAR_LEAD * choice.seconds else None
    return {"rival": name, "rival_seconds": seconds, "repaid_after": repaid}


def _colouring(search: Search, limit: float) -> tuple[float, str]:
    """The seconds and the name of the smallest that reaches the error, or of one that takes longer than `limit`.

    Its fitted factor and bias absorb most of what a loose tolerance leaves out, so the loosest is tried first.
    """
    study, sample = search.study, search.study.fitted[:_RIVAL_MATRICES]
    colours = study.couplings.stride_for(study.error * (1.5 if study.is_exact else 1), True, study.ensemble.size)
    traces = np.array([study.references[index].value for index in sample])
    operators = [study.labeller.operator(index) for index in sample[: None if study.is_exact else PILOTS]]

    def trial(rtol: float, count: int | None) -> tuple[np.ndarray, float]:
        sums, times = [], []
        for each in operators:
            start, forms = time.perf_counter(), colour_forms(loosened(each, rtol), colours, 0, count)
            times.append((time.perf_counter() - start) / len(forms))
            sums.append([each.size, forms.sum()])
        return np.array(sums), colours * (search.plan.solve_seconds or float(np.median(times)))

    while True:
        name, seconds = f"a colouring with about {colours} colours", trial(_RIVAL_TOLERANCES[0], _TIMED_COLOURS)[1]
        # Where a trial is too dear, the rival is taken at its word and at its loosest tolerance.
        if seconds >= limit or 2 * colours > study.ensemble.size or not study.is_exact:
            return seconds, name
        for rtol in _RIVAL_TOLERANCES:
            columns, seconds = trial(rtol, None)
            columns, wanted = (columns.real, traces.real) if study.labeller.real else (columns, traces)
            misses = wanted - columns @ np.linalg.lstsq(columns, wanted)[0]
            if np.linalg.norm(misses) <= study.error * math.sqrt(max(len(sample) - 2, 1)):
                return seconds, name
        colours = study.couplings.stride(max(2 * colours, colours + 4), common=True)


def _verdict(summary: dict[str, Any]) -> str:
    name, each_time, wanted = summary["estimator"], written_time(summary["seconds"]), f"{summary['wanted_error']:.3g}"
    if summary["rival"] == name:
        text = f"Use {_the(name)}: it takes {each_time} a matrix, and nothing quicker reached an error of {wanted}."
        quick = [
            each for each in summary["trials"] if each["outcome"] == MISSES and each["seconds"] < summary["seconds"] / 3
        ]
        if near := min(quick, key=lambda each: each["error"], default=None):
            text += f" The nearest in a third of that time is {near['name']}, "
            text += f"with {near['error']:.3g} in {written_time(near['seconds'])}."
        return text
    if name == CONSTANT:
        return f"Use the {CONSTANT}: the traces differ by less than {wanted}."
    text = f"Use {name}: it is the quickest to reach an error of {wanted}, and takes {each_time} a matrix. "
    text += f"The quickest rival, {_the(summary['rival'])}, takes {written_time(summary['rival_seconds'])}. "
    text += f"Planning and training took {written_time(summary['invested_seconds'])}, "
    repaid = summary["repaid_after"]
    text += (
        "and the gain is too small to repay that." if repaid is None else f"and are repaid after {repaid:,} matrices."
    )
    if summary["error"] - 2 * summary["error_uncertainty"] > summary["wanted_error"]:
        text += f" But on the test matrices its error is {summary['error']:.3g}; ask for a smaller one."
    return text


def _the(name: str) -> str:
    return "the " * is_exact(name) + name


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
    is_diagonal = summary["target"] == "diagonal"
    unit = "in the relative 2-norm" if is_diagonal else f"and the spread of the traces {summary['spread']:.3g}"
    lines = [f"The wanted error is {summary['wanted_error']:.3g}, {unit}."]
    if summary["references"] != "exact":
        lines.append(f"Exact references would take too long, so these use {summary['references']}.")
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
    table = [f"  {name:<{width}}{seconds:>12}  {error:<10}{outcome}" for name, seconds, error, outcome in rows]
    heading = "Candidates, with their time for a matrix and their error on matrices left out of their fit:"
    return "\n".join([heading, *table, *evidence_lines(summary), summary["verdict"]])
