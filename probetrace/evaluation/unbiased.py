"""The unbiased mean of f(trace): cheap estimates on all matrices, corrected by references on a few."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy import signal, stats

from probetrace.base.errors import InputError, ProbetraceWarning
from probetrace.data.splits import spread
from probetrace.estimators.baselines.sampling import widening
from probetrace.estimators.estimate import Estimate
from probetrace.evaluation.calibration import reference_noise

Subset = Literal["first", "random", "even"]
# Sokal's rule: correlations are summed up to this many autocorrelation times.
_WINDOW_TIMES = 6


class Plan(NamedTuple):
    matrices: int
    references: int


@dataclass(frozen=True)
class Mean:
    """For N matrices with Nc references the squared error is `per_matrix / N + per_reference / Nc`."""

    value: float | complex
    error: float
    degrees_of_freedom: float
    per_matrix: float
    per_reference: float

    def half_width(self, level: float = 0.95) -> float:
        """Of the confidence interval, by Student's t, which matters when references are few."""
        freedom = self.degrees_of_freedom
        return self.error / widening(freedom) * float(stats.t.ppf((1 + level) / 2, freedom))

    def cheapest(self, error: float, cost_ratio: float) -> Plan:
        """The N and Nc that reach `error` for the least, when a reference costs `cost_ratio` estimates."""
        if not (error > 0 and cost_ratio > 0):
            raise InputError(f"error and cost_ratio must be positive, not {error} and {cost_ratio}")
        first, second = math.sqrt(max(self.per_matrix, 0)), math.sqrt(self.per_reference / cost_ratio)
        if second >= first:
            return Plan(*[max(math.ceil((self.per_matrix + self.per_reference) / error**2), 2)] * 2)
        scale = (first + second * cost_ratio) / error**2
        references = max(math.ceil(second * scale), 2)
        return Plan(max(math.ceil(first * scale), references), references)


def correction_subset(count: int, references: int, how: Subset = "even", seed: int = 0) -> list[int]:
    """Which matrices get a reference trace in `unbiased_mean`.

    Args:
        count: N, the number of matrices.
        references: Nc, how many to pick.
        how: "even" spacing, which is best for a Markov chain, the "first" ones, or "random" ones.
        seed: For "random".

    Returns:
        Nc indices in rising order.

    Raises:
        InputError: Unless 2 <= Nc <= N.

    >>> correction_subset(10, 2)
    [0, 5]
    """
    if how not in get_args(Subset):
        raise InputError(f"the subset is {how!r}, but must be one of {', '.join(get_args(Subset))}")
    if not 2 <= references <= count:
        raise InputError(f"the number of references is {references}, but must lie between 2 and the {count} matrices")
    if how == "random":
        return sorted(np.random.default_rng(seed).permutation(count)[:references].tolist())
    return spread(range(references if how == "first" else count), references)


def unbiased_mean(
    estimates: Sequence[Any],
    references: Sequence[Any],
    indices: Sequence[int],
    f: Callable[[Any], Any] | None = None,
    *,
    autocorrelation: bool = False,
) -> Mean:
    """mean f(estimates) + mean [f(references) - f(estimates[indices])] (Yoon, arXiv:1606.05560).

    It has no bias, however bad the estimates are.

    Args:
        estimates: A number or an `Estimate` for each of N matrices.
        references: Exact or unbiased traces of a few of them, each made with its own seed.
        indices: Which ones those are.
        f: By default the trace itself. A nonlinear f needs exact references: noise of size s in them leaves a bias
            of about f'' s^2 / 2.
        autocorrelation: Whether the matrices are a Markov chain, in order.

    Returns:
        A `Mean`, with `value`, `error`, `half_width(level)` and `cheapest(error, cost_ratio)`.

    Raises:
        InputError: For fewer than 2 references, indices that do not fit, or values that are not finite.

    >>> unbiased_mean([1.0, 2.0, 3.0], [1.5, 3.5], [0, 2]).value
    2.5
    """
    chosen = np.asarray(indices)
    count = len(estimates)
    if chosen.shape != (len(references),) or len(references) < 2:
        raise InputError(
            f"there must be 2 or more references with one index each, not {len(references)} and {chosen.size}"
        )
    if chosen.dtype.kind not in "iu" or chosen.min() < 0 or chosen.max() >= count or len(set(chosen)) < len(chosen):
        raise InputError(f"indices must be distinct whole numbers from 0 to {count - 1}")
    if f is not None and any(getattr(each, "noise", 0) != 0 for each in references):
        warnings.warn("noisy references bias the mean of a nonlinear f by about f'' s^2 / 2", ProbetraceWarning, 2)
    cheap = _values(estimates, f, "estimates")
    corrections = _values(references, f, "references") - cheap[chosen]

    # Each matrix's share of the mean's fluctuation. Adding the two terms' shares keeps their correlation.
    shares = np.zeros((2, count), corrections.dtype)
    for row, (places, values) in enumerate(((np.arange(count), cheap), (chosen, corrections))):
        shares[row, places] = (values - values.mean()) / math.sqrt(len(values) * (len(values) - 1))
    window = 0
    if autocorrelation:
        spacing = float(np.median(np.diff(np.sort(chosen))))
        window = min(max(_window(cheap), round(spacing * _window(corrections[chosen.argsort()]))), count // 4)
    variance, second = (_summed_covariance(each, window) for each in (shares.sum(axis=0), shares[1]))
    first = abs(variance - second)
    width = 2 * window + 1
    freedoms = max(count / width - 1, 1), max(min(len(chosen), np.ptp(chosen) / width + 1) - 1, 1)
    pooled = (first + second) ** 2 / (first**2 / freedoms[0] + second**2 / freedoms[1]) if variance else math.inf
    value = (cheap.mean() + corrections.mean()).item()
    known = [each if isinstance(each, Estimate) else Estimate(0.0, 0.0, 0) for each in references]
    shared = reference_noise(known, real=False)[1]
    if f is not None and shared:
        moved = _values([each + shared for each in _values(references, None, "references")], f, "references")
        shared = abs(np.mean(moved - corrections - cheap[chosen]))
    noise = math.hypot(math.sqrt(variance), shared)
    return Mean(value, noise * widening(pooled), pooled, (variance - second) * count, second * len(chosen))


def _values(items: Sequence[Any], f: Callable[[Any], Any] | None, name: str) -> np.ndarray:
    def number(item: Any) -> Any:
        item = getattr(item, "value", item)
        return item.item() if hasattr(item, "item") else item

    values = np.array([number(each) if f is None else number(f(number(each))) for each in items]) * 1.0
    if not np.isfinite(values).all():
        raise InputError(f"{name}[{np.flatnonzero(~np.isfinite(values))[0]}] gives NaN or infinity")
    return values


def _covariances(series: np.ndarray) -> np.ndarray:
    """Sums of products at lags 0, 1, 2, ..."""
    return signal.correlate(series, series, method="fft")[len(series) - 1 :].real


def _window(series: np.ndarray) -> int:
    covariances = _covariances(series - series.mean())
    if covariances[0] <= 0:
        return 0
    times = np.cumsum(covariances / covariances[0]) - 0.5
    if len(series) < 3 or times[1] - 0.5 < 2 / math.sqrt(len(series)):
        return 0
    return int(np.argmax(np.arange(len(series)) >= _WINDOW_TIMES * times))


def _summed_covariance(shares: np.ndarray, window: int) -> float:
    independent = float(np.sum(abs(shares) ** 2))
    if window == 0:
        return independent
    # Subtracting the sample mean takes this fraction out of the sum.
    lost = 2 * window / len(shares)
    return max((independent + 2 * float(_covariances(shares)[1 : window + 1].sum())) / (1 - lost), independent)
