"""What every estimator returns."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """A trace, its standard error (NaN if unknown) and the solves spent. The error of a complex value is a modulus.

    `in_distribution` is False if learned probes met a matrix unlike those that they were calibrated on.
    """

    value: float | complex
    error: float
    solves: int
    in_distribution: bool = True


def mean_of(samples: np.ndarray, solves: int) -> Estimate:
    error = float(np.std(samples, ddof=1)) / math.sqrt(len(samples)) if len(samples) > 1 else math.nan
    return Estimate(samples.mean().item(), error, solves)
