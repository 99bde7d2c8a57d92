"""What is wanted, and what the samples so far say of it."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from probetrace.estimators.baselines.sampling import mean_of
from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.estimators.row_bars import fitted_variances, variances_from

# Sampling stops once a variance this unlucky would still meet the error.
_UNLUCKY = 0.15
# A row's own scatter is joined by so many degrees of freedom from rows like it.
_BORROWED = 6


class Goal(NamedTuple):
    """An error that is absolute, or relative to the 2-norm of the result; and the most solves to spend."""

    error: float
    is_relative: bool
    is_diagonal: bool
    solves: int

    def allowed(self, value: Any) -> float:
        return self.error * (float(np.linalg.norm(value)) if self.is_relative else 1)


class Tally:
    """Independent passes, each an unbiased estimate of the diagonal less `known`, in which a colour is a solve."""

    def __init__(self, goal: Goal, colours: int, known: Any) -> None:
        self.goal, self.colours, self.known = goal, colours, known
        self.forms: list[np.ndarray] = []
        self.slacks = 0.0
        self._mean: Any = 0.0
        self._squares: Any = 0.0

    def add(self, forms: np.ndarray, rows: np.ndarray | None = None) -> None:
        """One pass: each colour's sum, and each row's part of it."""
        self.forms.append(forms)
        if self.goal.is_diagonal and rows is not None:
            step = rows - self._mean
            self._mean = self._mean + step / self.count
            self._squares = self._squares + (step.conj() * (rows - self._mean)).real

    @property
    def count(self) -> int:
        return len(self.forms)

    @property
    def value(self) -> Any:
        return (
            self.known + self._mean if self.goal.is_diagonal else np.sum(self.known) + np.sum(self.forms) / self.count
        )

    @property
    def allowed(self) -> float:
        return self.goal.allowed(self.value)

    @property
    def slack(self) -> float:
        """What the solves' tolerance may leave. In a diagonal it is spread over the rows."""
        return self.slacks / self.count / (math.sqrt(len(self._mean)) if self.goal.is_diagonal else 1)

    @property
    def variance(self) -> float:
        """Of one pass."""
        if self.goal.is_diagonal:
            return float(self._squares.sum()) / (self.count - 1)
        return float(np.var(self.forms, axis=0, ddof=1).sum())

    @property
    def _room(self) -> float:
        return max(self.allowed**2 - self.slack**2, self.allowed**2 / 2, 1e-300)

    def needed(self) -> float:
        """The passes that the error takes, as far as these can tell."""
        forms = np.array(self.forms)
        parts = forms.var(axis=0)
        parts = parts / (parts.max() or 1)
        # Few passes make equal colours look unequal, by this factor.
        colours = parts.sum() ** 2 / (np.sum(parts**2) or 1) * (self.count + 1) / (self.count - 1)
        freedom = (self.count - 1) * np.clip(colours, 1, self.colours) * (4 if self.goal.is_diagonal else 1)
        variance = self.variance * freedom / float(special.chdtri(freedom, 1 - _UNLUCKY))
        if not self.goal.is_diagonal:
            # The quoted bar is widened for skewed samples, and must meet the error too.
            variance = max(variance, mean_of(forms, 0).error ** 2 * self.count)
        return min(variance / self._room, 1e18)

    @property
    def is_done(self) -> bool:
        return self.needed() <= self.count

    def estimate(self) -> Estimate:
        if not self.goal.is_diagonal:
            found = mean_of(np.array(self.forms), 0, slack=self.slack)
            return Estimate(self.value.item(), found.error, 0, scatter=found.scatter)
        own, sizes = self._squares / (self.count - 1), abs(self.value)[None]
        alike = variances_from(fitted_variances(sizes, own), sizes)
        pooled = ((self.count - 1) * own + _BORROWED * alike) / (self.count - 1 + _BORROWED)
        errors: Any = np.sqrt(pooled / self.count + self.slack**2 / len(own))
        return Estimate(self.value, errors, 0, scatter=Scatter(errors))
