"""Error against solves for every baseline, and what the learned probes are worth in their terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from probetrace.data.splits import spread
from probetrace.evaluation.assessment import Assessment
from probetrace.evaluation.comparison import CONSTANT, HUTCHINSON, Score

# Past this many times the probes' budget, only the baselines that could still catch up are run.
_WIDE_SURVEY = 4
_JUMP = 1e-7


def error_curves(assessment: Assessment, most_solves: int) -> list[Score]:
    """Budgets double until a baseline is as accurate as the probes, the trace is exact, or `most_solves` is passed."""
    learned, comparison = assessment.learned, assessment.comparison
    scores = list(assessment.baselines)
    for budget in {learned.solves // 4, learned.solves // 2} - {0}:
        scores += comparison.at(budget)
    budget, latest = 2 * max(learned.solves, 1), assessment.baselines
    while budget < comparison.ensemble.size and budget <= most_solves:
        surveying = budget <= _WIDE_SURVEY * learned.solves
        best = min(latest, key=lambda each: each.error)
        if not surveying and best.error <= learned.error:
            break
        latest = comparison.at(budget, None if surveying else {HUTCHINSON, best.name})
        scores += latest
        budget *= 2
    return sorted(scores, key=lambda each: each.solves)


def hutchinson_equivalent(curves: Sequence[Score], error: float) -> float:
    """The number of Rademacher vectors with this error, by the 1/sqrt(n) law."""
    variance = np.mean([each.error**2 * each.solves for each in curves if each.name == HUTCHINSON])
    return float(variance / error**2) if error else math.inf


@dataclass(frozen=True)
class BreakEven:
    """After `matrices` matrices the probes have saved the solves that they cost. None means never."""

    baseline: str
    #: What that baseline needs for the probes' error; a lower bound if it was not `reached` within the budgets tried.
    baseline_solves: float
    reached: bool
    #: For each matrix, in solves: the probes, and any gauge fixing.
    solves_per_matrix: float
    invested_solves: float
    matrices: int | None


def matching_budget(curves: Sequence[Score], error: float, size: int) -> tuple[str, float, bool]:
    """The baseline that reaches `error` soonest, interpolated between its budgets."""
    options = [("the exact trace", float(size), True)]
    for name in dict.fromkeys(each.name for each in curves):
        points = [each for each in curves if each.name == name]
        place = next((n for n, each in enumerate(points) if each.error <= error), None)
        if place is not None:
            before, after = points[max(place - 1, 0)], points[place]
            # An error that falls to rounding has jumped there, so there is nothing to interpolate.
            smooth = place and after.error > _JUMP * before.error
            part = math.log(before.error / error) / math.log(before.error / after.error) if smooth else 1
            options.append((name, before.solves ** (1 - part) * after.solves**part, True))
    largest = max(each.solves for each in curves)
    if len(options) == 1 and 2 * largest < size:
        closest = min((each for each in curves if each.name != CONSTANT), key=lambda each: each.error)
        return closest.name, float(largest), False
    return min(options, key=lambda option: option[1])


def preparation_solves(assessment: Assessment) -> float:
    """The time that a matrix's preparation takes, in units of one solve, measured side by side."""
    labeller, model = assessment.comparison.labeller, assessment.model
    preparing = solving = 0.0
    for index in spread(assessment.comparison.splits.test, 4):
        preparing += labeller.ensemble.preparation_seconds(index)
        solving += model._read(labeller.operator(index)).cost.seconds
    return preparing / solving * assessment.learned.solves


def break_even(assessment: Assessment, curves: Sequence[Score], preparation: float) -> BreakEven:
    record, learned = assessment.model.record, assessment.learned
    name, solves, reached = matching_budget(curves, learned.error, assessment.comparison.ensemble.size)
    prepared = record["training_matrices"] + len(assessment.splits.calibration)
    invested = record["training_solves"] + record["calibration_solves"] + preparation * prepared
    each = learned.solves + preparation
    return BreakEven(
        name, solves, reached, each, invested, math.ceil(invested / (solves - each)) if solves > each else None
    )
