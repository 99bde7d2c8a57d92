"""A study whose references are whole diagonals, and whose errors are relative ones in the 2-norm."""

import contextlib
import math
from typing import Any

import numpy as np

from probetrace.base.errors import InputError
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.estimator import Estimator
from probetrace.evaluation.comparison import readings_of
from probetrace.evaluation.diagonals import calibrate_diagonal
from probetrace.runs.planning.study import MARGIN, REFERENCE_GAIN, Study

_DEFAULT_ERROR, _PICTURE_SIDE = 0.01, 128
# Matrices from one source are more alike than those that follow, so their scatter alone is too small a margin.
_LEAST_MARGIN = 0.1


class DiagonalStudy(Study):
    # Each row is a sample, so fewer matrices are needed.
    COUNTS = ((16, 60), (5, 40)), (4, 2)

    def _prepare(self, indices: list[int], error: float | None) -> None:
        self.error, self.spread = error or _DEFAULT_ERROR, math.nan
        noise = None if self.is_exact else self.error / REFERENCE_GAIN
        self.method = "exact" if noise is None else f"probing to a relative error of {noise:.2g}"
        self.diagonals = dict(zip(indices, self.labeller.diagonals(indices, noise), strict=True))
        if self.ensemble.is_complex:
            self.labeller.real_trace = all(
                abs(each.imag).max() <= 1e-9 * abs(each).max() for each in self.diagonals.values()
            )

    def calibrate(self, model: Any, trained_on: set[int]) -> np.ndarray:
        model.real_trace.fill_(self.labeller.real_trace)
        indices = [index for index in self.fitted if index not in trained_on or not self.is_exact]
        readings = readings_of(model, self.labeller, indices)
        return calibrate_diagonal(model, readings, [self.diagonals[index] for index in indices])

    def errors(self, model: Estimator, evidence: np.ndarray) -> tuple[float, float]:
        error, uncertainty = _typical(evidence)
        return error, error + max(MARGIN * uncertainty, _LEAST_MARGIN * error)

    def judge(self, model: Estimator, evidence: np.ndarray) -> dict[str, Any]:
        found: dict[int, Estimate] = {}
        for index in self.judged:
            with contextlib.suppress(InputError):
                found[index] = model._concluded(model._read(self.labeller.operator(index)))
        if not found:
            return {}
        misses = {index: abs(self.diagonals[index] - each.value) for index, each in found.items()}
        errors = np.array(
            [np.linalg.norm(each) / np.linalg.norm(self.diagonals[index]) for index, each in misses.items()]
        )
        return dict(zip(("error", "error_uncertainty"), _typical(errors), strict=True)) | {
            "error_bar_corrected": False,
            "within_error_bar": float(np.mean([np.mean(misses[index] <= each.error) for index, each in found.items()])),
            "calibration_matrices": len(evidence),
            "test_matrices": len(found),
            "flagged": len(self.judged) - sum(each.in_distribution for each in found.values()),
            "deviations": errors.tolist(),
        }

    def picture(self, model: Estimator) -> dict[str, Any]:
        """Of one matrix that took no part in the choice: on the grid's middle plane, or else along the rows."""
        index, grid = self.judged[0], self.ensemble.grid
        panels: dict[str, Any] = {"reference": self.diagonals[index]}
        with contextlib.suppress(InputError):
            reading = model._read(self.labeller.operator(index), 0)
            panels["estimate"] = reading.terms if reading.features is None else model._concluded(reading).value
        for name, values in panels.items():
            if grid is not None and grid.size == len(values):
                values = values.reshape(*grid.shape, -1).sum(-1)
                values = values[tuple(extent // 2 for extent in grid.shape[:-2])]
            longest = _PICTURE_SIDE if values.ndim == 2 else 16 * _PICTURE_SIDE
            panels[name] = values[tuple(slice(None, None, -(-each // longest)) for each in values.shape)].real.tolist()
        return {"picture": panels}


def _typical(errors: np.ndarray) -> tuple[float, float]:
    """The root mean square, and its standard error."""
    error = float(np.sqrt(np.mean(errors**2)))
    return error, float(np.std(errors**2)) / math.sqrt(max(len(errors) - 1, 1)) / (2 * error or 1)
