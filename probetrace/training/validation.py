"""The error during training, on matrices that neither the pool nor calibration holds, and early stopping on it."""

import math

import numpy as np
from torch import Tensor

from probetrace.evaluation.calibration import reference_arrays
from probetrace.training.pool import Pool
from probetrace.training.progress import Progress

_VALIDATIONS = 50
# A loss this many times the start's, or the traces' own square, has diverged.
_DIVERGENCE = 1e6


class Validation:
    def __init__(self, pool: Pool, indices: range, progress: Progress) -> None:
        self.pool, self.indices, self.progress = pool, indices, progress
        settings = pool.problem.settings
        self.training = settings.training
        self.period = self.training.validate_every or max(math.ceil(self.training.updates / _VALIDATIONS), 1)
        self.method = pool.labeller.automatic(settings.holdout.reference_error, indices)
        self.references, _ = reference_arrays(pool.labels(self.method, indices, "tracing"), pool.real)

    @property
    def due(self) -> bool:
        """Derived from the history, so that a run stopped in a validation repeats it."""
        updates, history = self.progress.updates, self.progress.history
        on_time = updates % self.period == 0 or updates == self.training.updates
        return on_time and not (history and history[-1][0] == updates)

    @property
    def out_of_patience(self) -> bool:
        progress, patience = self.progress, self.training.patience
        return bool(patience and progress.history and len(progress.history) - progress.best_validation > patience)

    def run(self, probes: Tensor, weights: Tensor) -> np.ndarray:
        """Adds to the history, and returns the deviations."""
        pool, progress, columns = self.pool, self.progress, probes.detach().T.contiguous()

        def total(index: int) -> complex:
            return (columns.conj() * pool.operator(index).act(columns)).sum().item()

        # Stored inverses are too quick for threads to help.
        totals = np.array(pool.problem.map(total, self.indices, None, 0.01 if pool.dense else len(probes)))
        deviations = self.references - (totals.real if pool.real else totals)
        if not progress.history:
            scale = max(np.mean(abs(deviations) ** 2), np.mean(abs(self.references) ** 2))
            progress.ceiling = _DIVERGENCE * float(scale)
        progress.history.append((progress.updates, float(deviations.std(ddof=1)), float(deviations.mean().real)))
        progress.columns += len(probes) * len(self.indices)
        if self.training.keep_best and progress.best_validation == len(progress.history) - 1:
            progress.best_weights = weights.detach().cpu().clone()
        return deviations
