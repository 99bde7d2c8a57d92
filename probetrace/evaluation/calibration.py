"""A model's bias, error bar and familiar range, from matrices that training did not see."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import stats

from probetrace.base.errors import InputError
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.probes import ProbeModule

_ONE_SIGMA = stats.norm.cdf(1)
_FALSE_FLAGS, _WIDEST_REACH = 1e-7, 30


def calibrate(model: ProbeModule, operators: Iterable[Any], references: Sequence[Estimate | float | complex]) -> None:
    """Set the model's bias and error bar from held-out operators and their exact or unbiased traces.

    The noise of references that are given as `Estimate`s is allowed for.
    """
    known = [each if isinstance(each, Estimate) else Estimate(complex(each), 0.0, 0) for each in references]
    calibrate_from_forms(model, np.array([forms_of(model, operator) for operator in operators]), known)


@torch.no_grad()
def forms_of(model: ProbeModule, operator: Any) -> np.ndarray:
    return model.forms(operator).cpu().numpy()


def reference_arrays(references: Sequence[Estimate], real: bool) -> tuple[np.ndarray, np.ndarray]:
    """The values, and their variances."""
    values = np.array([each.value for each in references])
    return values.real if real else values, np.nan_to_num([each.error**2 for each in references])


def calibrate_from_forms(model: ProbeModule, forms: np.ndarray, references: Sequence[Estimate]) -> None:
    count = len(references)
    if count < 2 or len(forms) != count:
        raise InputError(f"calibration needs 2 or more operators, each with a reference, not {len(forms)} and {count}")
    if np.iscomplexobj(forms) and not model.probes.is_complex():
        model.probes.data = model.probes.data.to(model.probes.dtype.to_complex())
    real = bool(model.real_trace) or not model.probes.is_complex()
    values, noise = reference_arrays(references, real)
    totals = forms.sum(axis=1)
    deviations = values - (totals.real if real else totals)
    if not np.isfinite(deviations).all():
        raise InputError("calibration met a trace or an estimate that is NaN or infinite")
    variance = float(np.var(deviations, ddof=1))
    # Noisy references hide any spread below the variance's own uncertainty, so the error bar never claims less.
    own = max(variance - noise.mean(), variance * min(math.sqrt(2 / (count - 1)), 1))
    error = math.sqrt(own + variance / count) * stats.t.ppf(_ONE_SIGMA, count - 1)

    features = np.column_stack([forms, totals])
    distances = abs(features - features.mean(axis=0))
    sigmas = min(stats.t.isf(_FALSE_FLAGS, count - 1), _WIDEST_REACH)
    # The largest distance covers heavy tails, and the last term a probe that hardly varies.
    reach = np.maximum(sigmas * features.std(axis=0, ddof=1), 2 * distances.max(axis=0)) + 1e-5 * abs(features).mean()

    like = model.probes.detach()
    model.bias, model.typical = (like.new_tensor(np.asarray(each.mean(axis=0))) for each in (deviations, features))
    model.error, model.reach = (like.real.new_tensor(np.asarray(each)) for each in (error, reach))
    model.extrapolated.fill_(False)
