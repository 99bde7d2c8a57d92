"""One call of a stochastic estimator: its random numbers, its cost, and the error bar of its samples' mean."""

import math
import secrets
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.linalg.cost import metered

# A bar from few samples is widened until the truth lies beyond three bars no more often than this.
_BEYOND_THREE = 0.015


def sampled(
    draw: Callable[[np.random.Generator], np.ndarray],
    seed: int | None,
    *,
    weight: float = 1.0,
    caution: float = 1.0,
    slack: bool = True,
) -> Estimate:
    """The mean over the rows that `draw` returns. Columns, if there are any, are independent parts of a sum.

    `weight` is the factor on each quadratic form within a row, and `caution` one on the bar, for samples that are not
    quite independent. Without a `seed`, every call draws new noise.
    """
    seed = secrets.randbits(63) if seed is None else seed
    with metered(slack) as cost:
        samples = draw(np.random.default_rng(seed))
    found = mean_of(samples, cost.applications, seed, cost.slack * weight / len(samples))
    return replace(found, error=found.error * caution, products=cost.products, seconds=cost.seconds)


def mean_of(samples: np.ndarray, solves: int, seed: int | None = None, slack: float = 0.0) -> Estimate:
    count, samples = len(samples), samples.reshape(len(samples), -1)
    value = samples.sum(axis=1).mean().item()
    if count < 2:
        return Estimate(value, math.nan, solves, scatter=Scatter(math.nan, seed=seed, slack=slack))
    centred = samples - samples.mean(axis=0)
    unit = float(abs(centred).max())
    if not unit:
        return Estimate(value, slack, solves, scatter=Scatter(0.0, seed=seed, slack=slack))
    centred = centred / unit
    variances = np.sum(abs(centred) ** 2, axis=0) / (count - 1)
    freedom = (count - 1) * int(np.sum(variances > 1e-20))
    # Skewed samples, as from a dominant eigenvalue, look too alike just when their mean is too low.
    skew = abs(np.sum(centred.real**3)) / count / variances.sum() ** 1.5
    noise = unit * math.sqrt(variances.sum() / count)
    error = math.hypot(noise * widening(freedom, 1.5 * skew / math.sqrt(count)), slack)
    return Estimate(value, error, solves, scatter=Scatter(noise, freedom, seed, slack=slack))


def widening(freedom: float, skew: float = 0.0) -> float:
    """The factor on a standard error that is itself uncertain. It is 1 from about 6 degrees of freedom on."""
    return max(float(special.stdtrit(freedom, 1 - _BEYOND_THREE / 2)) / 3 + skew, 1.0)
