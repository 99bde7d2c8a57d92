"""Which estimator to use, in a sentence."""

import math
from dataclasses import dataclass

from probetrace.evaluation.comparison import Score


@dataclass(frozen=True)
class Verdict:
    """The learned estimator beside the best baseline with as many solves."""

    learned: Score
    best: Score

    @property
    def is_level(self) -> bool:
        return abs(self.learned.error - self.best.error) <= 2 * math.hypot(
            self.learned.uncertainty, self.best.uncertainty
        )

    @property
    def learned_wins(self) -> bool:
        return self.learned.error < self.best.error and not self.is_level

    def __str__(self) -> str:
        learned, best, budget = self.learned, self.best, f"at {self.learned.solves} solves"
        if self.is_level:
            return f"No clear gain: {budget} the best baseline ({best.name}) is level with the {learned.name}."
        low, high = sorted([learned.error, best.error])
        times = f"{high / low:.1f} times" if high < 1e6 * low else "far"
        if self.learned_wins:
            return (
                f"Use the {learned.name}: {budget} the error is {times} smaller than the best baseline's ({best.name})."
            )
        return f"Use {best.name}: {budget} its error is {times} smaller than that of the {learned.name}."
