"""The weights of a `WalkModule`: ridge regression towards those that it has, judged on each matrix left out in turn."""

from collections.abc import Sequence

import numpy as np
import torch

from probetrace.base.errors import InputError
from probetrace.estimators.estimator import Reading
from probetrace.estimators.walks import Features, WalkModule

_PENALTIES = 10 ** np.arange(1, -18.0, -0.5)
# Walks may grow if those of the whole ensemble do, but not by more than this times the median.
_STEEPER = 1.25


def fit_weights(model: WalkModule, readings: Sequence[Reading], traces: np.ndarray) -> tuple[list[Reading], np.ndarray]:
    """The readings with the new weights, and what each estimate owes to its own matrix being in the fit."""
    set_steepest(model, [each.features for each in readings])
    features, priors = np.array([each.features.values for each in readings]), [np.array(model.weights.tolist())]
    # Weights that were fitted before are worth more than a few matrices can show.
    priors += model._guesses() * bool(model.error.isnan())
    if not np.iscomplexobj(traces):
        features, priors = features.real, [each.real for each in priors]
    fits = [ridge(features.astype(traces.dtype), traces, each) for each in priors]
    weights, owed, _ = min(fits, key=lambda fit: fit[2])
    model.weights.data = torch.tensor(weights, device=model.weights.device)
    return [each._replace(terms=weights * each.features.values) for each in readings], owed


def set_steepest(model: WalkModule, features: Sequence[Features]) -> None:
    """A matrix whose series diverges where the others' do not would spoil the fit, so it is refused."""
    usual = float(np.median([each.growth for each in features]))
    if not np.isfinite(usual):
        raise InputError(f"the closed walks of {features[0].name} overflow; use a lower order")
    model.steepest.fill_(1.0 if usual <= 1 and features[0].is_bound else max(_STEEPER * usual, 1.0))
    for each in features:
        model._require_tame(each)


def ridge(features: np.ndarray, traces: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The first feature is L. Its weight is free, and the others are held towards the `prior`."""
    count, unit = len(traces), features[:, 0].real / np.linalg.norm(features[:, 0])
    misses = traces - features @ prior
    others, wanted = (each - np.multiply.outer(unit, unit @ each) for each in (features, misses))
    norms = np.linalg.norm(others, axis=0)
    varying = norms > 1e-12 * np.linalg.norm(features, axis=0)
    left, values, right = np.linalg.svd(others[:, varying] / norms[varying], full_matrices=False)
    parts, fits = left.conj().T @ wanted, []
    for penalty in (np.inf, *_PENALTIES):
        kept = values**2 / (values**2 + penalty)
        room = 1 - unit**2 - abs(left) ** 2 @ kept
        # With more freedom than this, a good score could be luck.
        if penalty == np.inf or (count >= 6 and kept.sum() <= count / 2 and room.min() > 1e-6):
            residuals = wanted - left @ (kept * parts)
            fits.append((penalty, residuals, residuals / np.maximum(room, 1e-12)))
    losses = np.array([np.sum(abs(each) ** 2) for _, _, each in fits])
    # The stiffest fit that is not clearly worse than the best.
    penalty, residuals, left_out = fits[int(np.argmax(losses <= losses.min() * (1 + 2 / count)))]
    weights = prior.astype(np.result_type(prior, features))
    weights[varying] += right.conj().T @ (values / (values**2 + penalty) * parts) / norms[varying]
    weights[0] += unit @ (traces - features @ weights) / np.linalg.norm(features[:, 0])
    # Calibration allows for the first weight's share itself, as it does for a bias.
    return weights, left_out * (1 - unit**2) - residuals, float(np.sum(abs(left_out) ** 2))
