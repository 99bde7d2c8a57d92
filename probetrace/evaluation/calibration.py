"""An estimator's bias, error bar and familiar range, from matrices that training did not see."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from probetrace.base.errors import InputError, ProbetraceWarning
from probetrace.data.labels import values_of
from probetrace.estimators.adaptive.untrained import diagonal
from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import require_count
from probetrace.estimators.diagonals import DiagonalModule
from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.estimators.estimator import Estimator, Reading, growth_of
from probetrace.estimators.walks import WalkModule
from probetrace.evaluation.diagonals import calibrate_diagonal
from probetrace.evaluation.error_bars import (
    carried_bar,
    contradicts,
    effective_count,
    error_bar,
    familiar_range,
    fitted_growth,
)
from probetrace.evaluation.references import measured
from probetrace.evaluation.weights import fit_weights

_FEW = 5
# With so many matrices at a new size, their own scatter sets the bar, and no longer that of the old size.
_ENOUGH = 16
_NOT_FINITE = "calibration met a trace or an estimate that is NaN or infinite"


class Evidence(NamedTuple):
    """Estimates, the references' deviations from them, and those references."""

    values: np.ndarray
    deviations: np.ndarray
    references: list[Estimate]


def calibrate(
    model: Estimator,
    operators: Iterable[Any],
    references: Sequence[Estimate | float | complex] | None = None,
    *,
    scale: bool = False,
    solves: int = 4096,
) -> None:
    """Set a model's bias to the mean of (trace - estimate), and its error bar to their spread.

    The bar allows for the uncertainty of the bias, for noise in the references and for a small set. A `WalkModule`'s
    weights are fitted too. To use one at a new size, calibrate it there: a few matrices will do, or even one.

    Args:
        model: Any `Estimator`. It is changed in place.
        operators: Two or more operators that training did not see, such as `inverse(M)`. A repeat counts once.
        references: Their exact or unbiased traces. Give noisy ones as `Estimate`s, each made with its own seed. By
            default they are made here: exactly, or by colouring where that is quicker and the model has a bar already.
            For a `DiagonalModule` they are diagonals.
        scale: Whether to fit a factor too, or no correction at all, where that predicts a left-out trace better.
        solves: The most that a colouring may take for one operator.

    Raises:
        InputError: If they are too few, differ in number, or are not finite.

    >>> from probetrace import ProbeModule
    >>> model, matrices = ProbeModule(np.eye(1, 2)), [np.diag([n, 5.0]) for n in range(4)]
    >>> calibrate(model, matrices, [each.trace() for each in matrices])
    >>> model.bias.item()
    5.0
    """
    if isinstance(model, DiagonalModule):
        operators, bar = [model._operator(each).fixed() for each in operators], float(model.error.nan_to_num())
        given: Any = (
            [diagonal(each, bar / 4, solves=solves) for each in operators] if references is None else references
        )
        diagonals = [np.asarray(getattr(each, "value", each)) for each in given]
        calibrate_diagonal(model, [model._read(each) for each in operators], diagonals)
        return
    if references is None:
        require_count("solves", solves)
        operators = [model._operator(each).fixed() for each in operators]
        readings = [model._read(each) for each in operators]
        bar = float(model.error) * math.sqrt(model._volume(readings[0].size)) if readings else math.nan
        references = measured(operators, bar / 2, solves) if 0 < bar < math.inf else list(map(exact_trace, operators))
    else:
        readings = [model._read(each) for each in operators]
    known = [each if isinstance(each, Estimate) else Estimate(complex(each), 0.0, 0) for each in references]
    calibrate_from(model, readings, known, scale=scale)


def calibrate_from(
    model: Estimator,
    readings: Sequence[Reading],
    references: Sequence[Estimate],
    *,
    scale: bool = False,
    correlation: float = 0.0,
) -> Evidence:
    resized = bool(readings) and all(model._is_resized(each.size) for each in readings) and bool(model.error.isfinite())
    if len(references) < 2 - resized or len(readings) != len(references):
        raise InputError(
            f"calibration needs 2 or more operators, each with a reference, not {len(readings)} and {len(references)}"
        )
    pairs = {(pair[0].terms.tobytes(), pair[1].value): pair for pair in zip(readings, references, strict=True)}
    readings, references = [each for each, _ in pairs.values()], [each for _, each in pairs.values()]
    is_complex = any(np.iscomplexobj(each.terms) for each in readings)
    real = bool(model.real_trace) or not (is_complex or (scale and values_of(references, False).imag.any()))
    traces = values_of(references, real)
    if not np.isfinite(traces).all():
        raise InputError(_NOT_FINITE)
    if isinstance(model, WalkModule):
        readings, owed = fit_weights(model, readings, traces)
        traces = traces + owed

    sizes = np.array([each.size if model.size_free else 1 for each in readings], float)
    volume, shares = model._volume(int(sizes.mean())), sizes / sizes.mean()
    terms = np.array([each.terms for each in readings]) / shares[:, None]
    totals, traces = terms.sum(axis=1), traces / shares
    sums = totals.real if real else totals
    if not np.isfinite(sums).all():
        raise InputError(_NOT_FINITE)
    factor, bias, left_out = min(_fits(sums, traces, scale), key=lambda fit: float(np.sum(abs(fit[2]) ** 2)))
    typical, reach = familiar_range(np.column_stack([terms, totals]))
    if resized and len(readings) < _FEW:
        reach = np.maximum(reach, volume * model.reach.cpu().numpy())
    expected = float(model.error) * math.sqrt(volume) if resized and len(readings) < _ENOUGH else None
    model._set(scale=factor, bias=bias, typical=typical, reach=reach, extrapolated=False, signature=model._signature())
    model._set(sizes=[sizes.mean(), sizes.min(), sizes.max()] if model.size_free else [])
    evidence = Evidence(factor * sums + bias, left_out * np.sqrt(shares), references)
    set_error_bar(model, evidence, correlation, expected)
    return evidence


def _fits(sums: np.ndarray, traces: np.ndarray, scale: bool) -> list[tuple[Any, Any, np.ndarray]]:
    """Factors and biases, each with the deviations that it has when the matrix in question is left out of its fit."""
    count, bias = len(sums), np.mean(traces - sums)
    fits = [(1.0, bias, (traces - sums - bias) * count / max(count - 1, 1))]
    centred = sums - sums.mean()
    leverages = 1 / count + abs(centred) ** 2 / (np.sum(abs(centred) ** 2) or 1)
    if scale:
        fits.append((1.0, 0 * bias, traces - sums))
    if scale and count >= 5 and centred.any() and leverages.max() < 0.99:
        factor = np.vdot(centred, traces) / np.vdot(centred, centred)
        bias = traces.mean() - factor * sums.mean()
        fits.append((factor, bias, (traces - factor * sums - bias) / (1 - leverages)))
    return fits


def set_error_bar(model: Estimator, evidence: Evidence, correlation: float, expected: float | None = None) -> None:
    """`expected` is the bar that an earlier calibration at another size predicts."""
    values, deviations, references = evidence
    growth = fitted_growth(values, deviations)
    shape = growth_of(values, growth)
    own, shared = reference_noise(references, real=not np.iscomplexobj(deviations))
    figures = deviations / shape, float(np.mean(own / shape**2)), effective_count(len(values), correlation)
    bar = math.hypot(error_bar(*figures) if expected is None else carried_bar(*figures, expected), shared)
    if math.isinf(bar):
        message = (
            f"the {len(values)} calibration matrices are worth fewer than 2 independent ones, so there is no honest"
        )
        warnings.warn(f"{message} error bar; give more, or thin a Markov chain", ProbetraceWarning, stacklevel=2)
    ratios = np.hypot(abs(deviations) / shape, shared) / (bar or 1)
    # Errors of a chain's neighbours say little of the tails, which the bar has allowed for and they have not.
    model._set(error=bar, growth=growth, ratios=np.zeros(0) if correlation > 0.5 else np.sort(ratios))


def correct_error_bar(model: Estimator, pulls: np.ndarray, first: Evidence, test: Evidence, correlation: float) -> bool:
    """If the test block's `pulls` show that the bar is too small, both blocks set a new one. Says if they did."""
    if not contradicts(pulls):
        return False
    values, deviations = (np.concatenate(pair) for pair in zip(first[:2], test[:2], strict=True))
    set_error_bar(model, Evidence(values, deviations, first.references + test.references), correlation)
    return True


def reference_noise(references: Sequence[Estimate], real: bool) -> tuple[np.ndarray, float]:
    """The variance that each reference has on its own, and the error that they share, which no mean removes."""
    own = np.nan_to_num([each.noise**2 for each in references])
    if real and own.any():
        # The imaginary part of a real trace is pure noise, so it shows how much of the variance is not the real part's.
        own *= max(1 - np.mean(values_of(references, False).imag ** 2) / own.mean(), 0)
    scatters = [each.scatter or Scatter() for each in references]
    by_seed = defaultdict(list)
    for place, each in enumerate(scatters):
        by_seed[each.seed].append(place)
    shared = np.mean([each.slack for each in scatters]) ** 2
    for places in (places for seed, places in by_seed.items() if seed is not None and len(places) > 1):
        message = "references that were made with the same seed share their error; give each its own seed, or none"
        warnings.warn(message, ProbetraceWarning, stacklevel=3)
        shared += (np.sum([np.nan_to_num(references[place].error) for place in places]) / len(own)) ** 2
        own[places] = 0
    return own, math.sqrt(shared)
