"""What every estimator returns."""

import math
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from probetrace.base.errors import InputError, ProbetraceWarning

# An interval from calibration errors reaches its level for this share of calibration sets, and not only on average.
_CONFIDENCE = 0.75


class Scatter(NamedTuple):
    """What is known of an estimate's error beyond its bar."""

    #: The standard deviation of the random vectors' noise, not widened, with its degrees of freedom and its seed.
    noise: float = 0.0
    freedom: float = math.inf
    seed: int | None = None
    #: For a calibrated estimator: |trace - estimate| / bar of each calibration matrix, in rising order.
    ratios: tuple[float, ...] | None = None
    #: The error that tolerances and rounding may have left.
    slack: float = 0.0


@dataclass(frozen=True)
class Estimate:
    """A trace with its error bar, and what it cost.

    Args:
        value: The trace. For a diagonal, this and `error` are arrays with an entry for each row.
        error: One standard deviation of (trace - value), widened where it is itself uncertain. For a complex value it
            is a modulus. It is NaN if unknown, and infinite if no honest bar exists.
        solves: The vectors that the operator was applied to.
        in_distribution: False if the matrix is unlike those of calibration, so that the bar does not hold.
        products: The vectors that M multiplied, within the solves too.
        seconds: The time taken.
        scatter: What `interval` works from. Estimators fill it in.

    >>> [round(float(end), 2) for end in Estimate(10.0, 0.5, solves=8).interval(0.95)]
    [9.02, 10.98]
    """

    value: float | complex
    error: float
    solves: int
    in_distribution: bool = True
    products: int = field(default=0, compare=False)
    seconds: float = field(default=0.0, compare=False)
    scatter: Scatter | None = field(default=None, compare=False, repr=False)

    @property
    def noise(self) -> float:
        """The part of the error that is independent from one matrix to the next, as a standard deviation."""
        return self.error if self.scatter is None else self.scatter.noise

    def half_width(self, level: float = 0.95) -> float:
        """The r for which |trace - value| <= r with probability `level`.

        For a calibrated estimator it is an order statistic of the calibration errors, so it holds for heavy tails too.

        Args:
            level: A probability.

        Returns:
            r. With too few calibration matrices for the level it assumes normal errors, and warns.

        Raises:
            InputError: If `level` is not between 0 and 1.
        """
        if not 0 < level < 1:
            raise InputError(f"level is {level}, but must lie between 0 and 1")
        noise, freedom, _, ratios, _ = self.scatter or Scatter()
        normal = float(special.ndtri((1 + level) / 2))
        if ratios is None or not np.isfinite(self.error).all():
            return np.maximum(normal * self.error, float(special.stdtrit(freedom, (1 + level) / 2)) * noise)
        needed = math.ceil(level / (1 - level) - 1e-9)
        if len(ratios) >= needed:
            return self.error * ratios[min(int(stats.binom.ppf(_CONFIDENCE, len(ratios), level)), len(ratios) - 1)]
        warnings.warn(
            f"an interval at level {level} needs the errors of {needed} calibration matrices, and this model holds "
            f"{len(ratios)}; this one assumes normal errors",
            ProbetraceWarning,
            stacklevel=2,
        )
        return self.error * max([normal, *ratios])

    def interval(self, level: float = 0.95) -> tuple[float | complex, float | complex]:
        """value - r and value + r, with the r of `half_width`.

        Args:
            level: The probability that the trace lies between them.

        Returns:
            The two ends. For a complex value they are opposite corners of a square.

        Raises:
            InputError: If `level` is not between 0 and 1.
        """
        radius = self.half_width(level)
        reach = radius * (1 + 1j) if np.iscomplexobj(self.value) else radius
        return self.value - reach, self.value + reach
