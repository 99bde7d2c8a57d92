"""From the deviations of held-out estimates to an error bar: its size, and how it follows the estimate."""

import itertools
import math

import numpy as np
from scipy import stats

from probetrace.estimators.estimator import growth_of

_ONE_SIGMA = stats.norm.cdf(1)
# However few the matrices, three bars hold this share of the estimates, for all but this share of calibration sets.
_HELD, _UNLUCKY = 0.97, 0.01
# Deviations are seldom normal. With a kurtosis of 4, their variance has two thirds of the degrees of freedom.
_FREEDOM_KEPT = 2 / 3
# A bar follows the estimate only if chance would fake the trend less often than this.
_SIGNIFICANCE = 1e-3
_FALSE_FLAGS, _WIDEST_REACH = 1e-7, 30
_CONSTANT = np.array([0.0, 1.0, 0.0, 1.0])


def effective_count(count: int, correlation: float) -> float:
    """The independent samples that are worth as much as `count` steps of a chain with this neighbour correlation."""
    lags = np.arange(1, count)
    return count / (1 + 2 * float(np.sum((1 - lags / count) * correlation**lags)))


def error_bar(deviations: np.ndarray, noise: float, independent: float) -> float:
    """`deviations` come from fits that left their own matrix out, so they include the uncertainty of the bias.

    `noise` is the variance that the references add to them, and `independent` their effective number.
    """
    count, freedom = len(deviations), independent - 1
    if freedom < 1:
        return math.inf
    # Correlated neighbours share an error that the bias absorbs, and that a fresh matrix does not share.
    square = float(np.mean(abs(deviations) ** 2)) * (count - 1) / (count + 1) * (independent + 1) / freedom
    # Noisy references hide any spread below the variance's own uncertainty, so the bar never claims less.
    own = max(square - noise, square * min(math.sqrt(2 / freedom), 1))
    freedom_kept = max(_FREEDOM_KEPT * freedom, min(freedom, 2))
    largest = square * freedom_kept / stats.chi2.ppf(_UNLUCKY, freedom_kept) - noise
    needs = [
        math.sqrt(own) * stats.t.ppf(_ONE_SIGMA, freedom),
        math.sqrt(max(largest, 0)) * stats.norm.ppf((1 + _HELD) / 2) / 3,
        # A few very large deviations add little to the variance's degrees of freedom, but must be covered too.
        np.quantile(abs(deviations), (1 + _HELD) / 2, method="higher") * math.sqrt(own / square) / 3 if square else 0,
    ]
    return float(max(needs))


def carried_bar(deviations: np.ndarray, noise: float, independent: float, expected: float) -> float:
    """At a new size. Many small matrices have set a floor, so the few large ones need no allowance for bad luck."""
    seen = math.sqrt(max(float(np.mean(abs(deviations) ** 2)) - noise * (1 - 1 / independent), 0))
    floor = math.sqrt(expected**2 * (1 + 1 / independent) + noise / independent)
    return max(floor, seen * float(stats.t.ppf(_ONE_SIGMA, max(independent - 1, 1))))


def fitted_growth(values: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The arguments of `growth_of`, for a bar that is constant, or grows with the distance from some centre."""
    sizes, spread = abs(deviations), float(values.std())
    if len(values) < 12 or not spread > 1e-12 * abs(values).max() or not sizes.std():
        return _CONSTANT
    ends = values[np.argsort(values.real)[[0, len(values) // 2, -1]]]
    centres = [each for each in (0, *ends) if _grows(abs(values - each), sizes)]
    widths = [spread * 3.0**power for power in range(-6, 2)]
    shapes = [np.array([*each, 1]) for each in itertools.product(centres, widths, (0.5, 1, 1.5, 2, 3))]

    def misfit(shape: np.ndarray) -> float:
        # Laplace's likelihood, which a single outlier does not rule.
        bars = growth_of(values, shape)
        return float(np.log(np.mean(sizes / bars)) + np.mean(np.log(bars)))

    best = min(shapes, key=misfit, default=_CONSTANT)
    if len(values) * (misfit(_CONSTANT) - misfit(best)) < 3:
        return _CONSTANT
    best[3] = np.mean(growth_of(values, best) ** 2) ** -0.5
    return best


def _grows(distances: np.ndarray, sizes: np.ndarray) -> bool:
    return bool(
        np.ptp(distances) > 0 and stats.spearmanr(distances, sizes, alternative="greater").pvalue < _SIGNIFICANCE
    )


def contradicts(pulls: np.ndarray) -> bool:
    """Whether fresh deviations, in units of their bars, show that the bars are too small."""
    squares, beyond = abs(pulls) ** 2, int(np.sum(abs(pulls) > 3))
    chances = stats.chi2.sf(squares.sum(), len(pulls)), stats.binom.sf(beyond - 1, len(pulls), 1 - _HELD)
    return bool(min(chances) < _UNLUCKY and squares.mean() > 1.2**2)


def familiar_range(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean, and the distance from it beyond which a matrix is flagged."""
    distances, freedom = abs(features - features.mean(axis=0)), max(len(features) - 1, 1)
    sigmas = min(stats.t.isf(_FALSE_FLAGS, freedom), _WIDEST_REACH)
    spreads = np.sqrt(np.sum(distances**2, axis=0) / freedom)
    # The largest distance covers heavy tails, and the last term one that hardly varies.
    return features.mean(axis=0), np.maximum(sigmas * spreads, 2 * distances.max(axis=0)) + 1e-5 * abs(features).mean()
