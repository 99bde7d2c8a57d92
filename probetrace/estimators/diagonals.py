"""`DiagonalModule`: the diagonal of an inverse, row by row."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.estimators.estimator import Reading, reading_of
from probetrace.estimators.row_bars import variances_from
from probetrace.estimators.walks import Features, WalkModule
from probetrace.linalg.arrays import own_precision
from probetrace.linalg.cost import metered
from probetrace.linalg.inverse import Inverse
from probetrace.linalg.operators import Operator
from probetrace.linalg.walks.closed import closed_walks, growth_rate


class Table(NamedTuple):
    """`rows` has a line for each weight but the first, and a column for each row of the matrix."""

    sums: Features
    rows: np.ndarray


class DiagonalModule(WalkModule):
    """Estimates each entry of the diagonal of M^-1 as a weighted sum of its row's closed walks and a network's output.

    It needs no solve, and takes any size. `TraceLearner` trains the network, and `calibrate` fits the weights and
    the rows' error bars. Calling it gives a tensor of L entries. The buffer `error` is relative, in the 2-norm.

    Args:
        order: The length of the longest walk.
        horizon: The steps that the network sees around a row. With 0 there is no network.
        block: The rows of a site, as for `WalkModule`.

    Raises:
        InputError: As for `WalkModule`.

    >>> from probetrace import inverse
    >>> DiagonalModule(order=30)(inverse([[2.0, 1.0], [1.0, 2.0]])).numpy().round(6)
    array([0.666667, 0.666667])
    """

    law: Tensor

    def __init__(self, order: int = 6, *, horizon: int = 0, block: int = 1) -> None:
        super().__init__(order, horizon=horizon, block=block)
        #: How a row's variance follows its `_sizes`.
        self.register_buffer("law", torch.full((7,), math.nan, dtype=torch.float64, device="cpu"))

    def _table(self, operator: Operator) -> tuple[Features, Tensor]:
        if not isinstance(operator, Inverse):
            raise InputError(f"this model estimates the diagonal of an inverse; pass inverse(M), not {operator.name}")
        split = self._splitting(operator)
        rows = walks = closed_walks(split, self.order, self.weights.device)
        if self.network is not None:
            rows = torch.cat([walks, torch.cat([self.network(each) for each in self.network.rows(split, walks)])[None]])
        sums = torch.cat([rows.new_full((1,), split.size), rows.sum(1)])
        return Features(sums, growth_rate(split, walks), split.name, split.hermitian), rows

    def forward(self, operator: Any) -> Tensor:
        with own_precision():
            operator = self._operator(operator)
            sums, rows = self._table(operator)
            self._require_tame(sums)
            values = self.weights[0] + (self.weights[1:, None] * rows).sum(0)
        self._warn_if_resized(operator.size)
        return values.real if self.real_trace else values

    def _read(self, operator: Any, seed: int | None = None) -> Reading:
        with torch.no_grad(), own_precision(), metered() as cost:
            operator = self._operator(operator)
            sums, rows = self._table(operator.fixed())
            reading = reading_of(self.weights * sums.values, cost, operator.size)
        cost.of_inverse = True
        return reading._replace(features=Table(sums, rows.cpu().numpy()))

    def _values(self, rows: np.ndarray) -> np.ndarray:
        weights = np.array(self.weights.tolist())
        values = weights[0] + weights[1:] @ rows
        return values.real if self.real_trace else values

    def _sizes(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What a row's error grows with: its value, its longest walk, and what the fit adds to its series."""
        return abs(np.array([values, rows[self.order // 2 * 2], values - rows[: self.order + 1].sum(0)]))

    def _concluded(self, reading: Reading) -> Estimate:
        self._require_tame(reading.features.sums)
        values: Any = self._values(reading.features.rows)
        cost = reading.cost
        errors = np.sqrt(variances_from(self.law.double().cpu().numpy(), self._sizes(reading.features.rows, values)))
        bars: Any = np.hypot(errors, drift * abs(values)) if (drift := self._drift()) else errors
        scatter = Scatter(bars, ratios=tuple(self.ratios.tolist()))
        return Estimate(values, bars, 0, self._is_familiar(reading), cost.products, cost.seconds, scatter)

    def _warn_about(self, found: Estimate) -> None:
        error = float(self.error)
        super()._warn_about(
            Estimate(1.0, math.hypot(error, self._drift()), 0, found.in_distribution, scatter=Scatter(error))
        )

    def _describe(self) -> str:
        return f"diagonal from {super()._describe()}"
