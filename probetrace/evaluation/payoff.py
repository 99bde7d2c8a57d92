"""What the rivals need for a given error, in seconds and in solves, and when training is repaid."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from probetrace.evaluation.comparison import CONSTANT, EXACT, HUTCHINSON, Score

_JUMP = 1e-7


def hutchinson_equivalent(curves: Sequence[Score], error: float) -> float:
    """The number of Rademacher vectors with this error, by the 1/sqrt(n) law."""
    variance = np.mean([each.uncalibrated**2 * each.solves for each in curves if each.name == HUTCHINSON])
    return float(variance / error**2) if error else math.inf


def cheapest_rival(
    curves: Sequence[Score], error: float, unit: Literal["solves", "seconds"]
) -> tuple[str, float, bool]:
    """The rival that reaches `error` for the least, that price, and whether no larger budget could have undercut it.

    Prices are interpolated between budgets. A rival may always spend less than it has, so its curve never rises.
    """
    options = []
    for name in dict.fromkeys(each.name for each in curves):
        points = sorted((each for each in curves if each.name == name), key=lambda each: each.solves)
        errors, prices = (
            list(itertools.accumulate((each.error for each in points), min)),
            [getattr(each, unit) for each in points],
        )
        place = next((n for n, each in enumerate(errors) if each <= error), None)
        if place is not None:
            before = max(place - 1, 0)
            # An error that falls to rounding has jumped there, so there is nothing to interpolate.
            smooth = place and errors[place] > _JUMP * errors[before]
            part = math.log(errors[before] / error) / math.log(errors[before] / errors[place]) if smooth else 1
            options.append((min(prices[before] ** (1 - part) * prices[place] ** part, *prices[place:]), name))
    price, name = min(options)
    others = [each for each in curves if each.name not in (CONSTANT, EXACT)]
    closest = min(others, key=lambda each: each.error, default=None)
    if name == EXACT and closest is not None and closest.error > error:
        furthest = max(getattr(each, unit) for each in others if each.name == closest.name)
        if 2 * furthest < price:
            return closest.name, float(furthest), False
    return name, float(price), True


@dataclass(frozen=True)
class BreakEven:
    """After `matrices` matrices the learned estimator has saved the time that it cost. None means never."""

    #: The quickest rival at the learned error. Its seconds are a lower bound if it had not `reached` that error yet.
    rival: str
    rival_seconds: float
    reached: bool
    seconds_per_matrix: float
    invested_seconds: float
    matrices: int | None
    #: The same in solves, for a solver whose solves are all that counts. Gauge fixing counts by its time.
    baseline: str
    baseline_solves: float
    baseline_reached: bool
    solves_per_matrix: float
    invested_solves: float
    matrices_by_solves: int | None


def break_even(learned: Score, curves: Sequence[Score], record: dict[str, Any], preparation: float) -> BreakEven:
    """`preparation` is the part of the learned estimator's seconds that goes into gauge fixing."""
    a_solve = max(learned.seconds - preparation, 1e-9) / max(learned.solves, 1)
    each, solves = learned.solves + preparation / a_solve, record["training_solves"] + record["calibration_solves"]
    solves += preparation / a_solve * record["training_matrices"]
    # The first release did not record its time, so its solves and stored products stand in.
    seconds = record.get("training_seconds", (solves + record["stored_products"]) * a_solve) + record.get(
        "calibration_seconds", 0
    )
    by_clock, by_solves = (cheapest_rival(curves, learned.error, unit) for unit in ("seconds", "solves"))
    return BreakEven(
        *by_clock,
        learned.seconds,
        seconds,
        _repaid(seconds, by_clock[1] - learned.seconds),
        *by_solves,
        each,
        solves,
        _repaid(solves, by_solves[1] - each),
    )


def _repaid(invested: float, saving: float) -> int | None:
    return math.ceil(invested / saving) if saving > 0 else None
