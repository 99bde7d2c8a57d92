"""Calibrates a `DiagonalModule`: every row of a reference diagonal is a sample."""

from collections.abc import Sequence

import numpy as np
import torch

from probetrace.base.errors import InputError
from probetrace.estimators.diagonals import DiagonalModule
from probetrace.estimators.estimator import Reading
from probetrace.estimators.row_bars import fitted_variances, variances_from
from probetrace.evaluation.error_bars import familiar_range
from probetrace.evaluation.weights import set_steepest

_MOST_ROWS, _RATIOS, _RIDGE = 2**19, 399, 1e-11
# Three bars hold at least this share of the rows.
_HELD = 0.985


def calibrate_diagonal(
    model: DiagonalModule, readings: Sequence[Reading], diagonals: Sequence[np.ndarray]
) -> np.ndarray:
    """Returns each matrix's relative error in the 2-norm, with weights that were fitted without it."""
    if not readings or [each.size for each in readings] != [np.size(each) for each in diagonals]:
        raise InputError("calibration needs one or more operators, each with a reference of one entry for each row")
    if not all(np.isfinite(each).all() for each in diagonals):
        raise InputError("calibration met a diagonal that is NaN or infinite")
    set_steepest(model, [each.features.sums for each in readings])
    tables, wanted, random = [], [], np.random.default_rng(0)
    for reading, diagonal in zip(readings, diagonals, strict=True):
        kept = np.sort(random.permutation(reading.size)[: _MOST_ROWS // len(readings)])
        tables.append(np.vstack([np.ones(len(kept)), reading.features.rows[:, kept]]))
        wanted.append(np.ravel(diagonal)[kept])
    if model.real_trace:
        tables, wanted = [each.real for each in tables], [each.real for each in wanted]
    weights, left_out = _fitted(tables, wanted, model._guesses()[0])
    model.weights.data = torch.tensor(weights, device=model.weights.device)
    misses = [each - own @ table for own, table, each in zip(left_out, tables, wanted, strict=True)]
    errors = np.array([np.linalg.norm(miss) / np.linalg.norm(each) for miss, each in zip(misses, wanted, strict=True)])
    _set_row_bars(model, np.hstack(tables)[1:], abs(np.concatenate(misses)))
    sizes = np.array([each.size for each in readings], float)
    terms = np.array([weights * np.array(each.features.sums.values.tolist()) for each in readings])
    terms *= (sizes.mean() / sizes)[:, None]
    typical, reach = familiar_range(np.column_stack([terms, terms.sum(1)]))
    # A few matrices say little of the range of the sums, and the rows' bars do not depend on them.
    reach = np.maximum(reach, abs(typical) / len(readings))
    model._set(error=np.sqrt(np.mean(errors**2)), typical=typical, reach=reach, signature=model._signature())
    model._set(sizes=[sizes.mean(), sizes.min(), sizes.max()])
    return errors


def _fitted(tables: list[np.ndarray], wanted: list[np.ndarray], prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares in the relative error: for all matrices, and without each in turn if there are several."""
    parts = [(table.conj() / np.vdot(each, each).real, table, each) for table, each in zip(tables, wanted, strict=True)]
    grams = np.array([left @ table.T for left, table, _ in parts])
    sides = np.array([left @ (each - prior @ table) for left, table, each in parts])
    scales = np.sqrt(grams.sum(0).diagonal().real)
    scales = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)

    def solved(gram: np.ndarray, side: np.ndarray) -> np.ndarray:
        return prior + scales * np.linalg.solve(
            gram * np.outer(scales, scales) + _RIDGE * np.eye(len(side)), side * scales
        )

    share = len(tables) > 1
    left_out = [
        solved(grams.sum(0) - share * gram, sides.sum(0) - share * side)
        for gram, side in zip(grams, sides, strict=True)
    ]
    return solved(grams.sum(0), sides.sum(0)), np.array(left_out)


def _set_row_bars(model: DiagonalModule, rows: np.ndarray, misses: np.ndarray) -> None:
    sizes = model._sizes(rows, model._values(rows))
    law = fitted_variances(sizes, misses**2)
    pulls = misses / np.maximum(np.sqrt(variances_from(law, sizes)), 1e-300)
    # The law is fitted to these very rows, whose neighbours are alike, so a few thousand say too little of the tails.
    pulls *= (allowance := 1 + 4 / len(pulls) ** 0.5)
    widening = max(float(np.quantile(pulls, _HELD)) / 3, allowance)
    law[len(sizes)] += 2 * np.log(widening)
    model.law = torch.tensor(law, device=model.law.device)
    count = min(_RATIOS, len(pulls))
    model._set(ratios=np.quantile(pulls / widening, np.arange(1, count + 1) / (count + 1)))
