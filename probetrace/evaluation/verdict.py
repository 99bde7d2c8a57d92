"""Which estimator to use, in words: by the clock, and for someone who counts only solves."""

import math
from dataclasses import dataclass

from probetrace.base.units import written_time
from probetrace.evaluation.comparison import CONSTANT, EXACT, Score
from probetrace.evaluation.payoff import BreakEven

#: A lead in time below this factor is within what a machine drifts by.
CLEAR_LEAD = 1.25


@dataclass(frozen=True)
class Verdict:
    """The learned estimator beside the best baseline with as many solves, and the quickest at its error."""

    learned: Score
    best: Score
    exact: Score
    even: BreakEven

    @property
    def is_level(self) -> bool:
        return abs(self.learned.error - self.best.error) <= 2 * math.hypot(
            self.learned.uncertainty, self.best.uncertainty
        )

    @property
    def by_the_clock(self) -> str:
        even, ours = self.even, f"the {self.learned.name}"
        rival = f"the {even.rival}" if even.rival in (EXACT, CONSTANT) else even.rival
        theirs, time = written_time(even.rival_seconds), written_time(self.learned.seconds)
        has_lead = even.rival_seconds > CLEAR_LEAD * self.learned.seconds
        if self.exact.seconds <= CLEAR_LEAD * min(even.rival_seconds, self.learned.seconds):
            return f"Use the {EXACT}: it takes {written_time(self.exact.seconds)} a matrix, against {time} for {ours}."
        if even.reached and not has_lead:
            return (
                f"Use {rival}: it needs no training, and at the error of {ours} or less it takes {theirs} a matrix, "
                f"against {time}."
            )
        if self.is_level or not has_lead:
            return f"No clear gain in time: a matrix takes {time} with {ours}, and a baseline is close behind."
        bound, most = ("", "") if even.reached else ("more than ", "at most ")
        return (
            f"Use {ours}: a matrix takes {time}, against {bound}{theirs} for {rival}, the quickest rival at that "
            f"error. Training took {written_time(even.invested_seconds)}, and is repaid after "
            f"{most}{even.matrices:,} matrices."
        )

    @property
    def per_solve(self) -> str:
        learned, best, budget = self.learned, self.best, f"at {self.learned.solves} solves"
        if self.is_level:
            return f"No clear gain: {budget} the best baseline ({best.name}) is level with the {learned.name}."
        low, high = sorted([learned.error, best.error])
        times = f"{high / low:.1f} times" if high < 1e6 * low else "far"
        if learned.error < best.error:
            return (
                f"Use the {learned.name}: {budget} the error is {times} smaller than the best baseline's ({best.name})."
            )
        return f"Use {best.name}: {budget} its error is {times} smaller than that of the {learned.name}."

    def __str__(self) -> str:
        return f"{self.by_the_clock} If only solves count, {self.per_solve[0].lower()}{self.per_solve[1:]}"
