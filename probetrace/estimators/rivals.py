"""The estimators that need no training, behind the interface of those that do."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.estimators.adaptive.untrained import SOLVES, diagonal, trace
from probetrace.estimators.baselines.colouring import colouring
from probetrace.estimators.baselines.dilution import dilution, hierarchical
from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.hutchinson import hutchinson
from probetrace.estimators.baselines.hutchpp import hutchpp
from probetrace.estimators.baselines.xtrace import xtrace
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.estimator import Estimator, Reading
from probetrace.linalg.cost import Cost
from probetrace.linalg.operators import Operator
from probetrace.linalg.spectral.determinant import logdet
from probetrace.linalg.spectral.functions import Logarithm

_METHODS: dict[str, Callable[..., Estimate]] = {
    "constant": lambda operator, solves, seed: Estimate(0.0, np.nan, 0),
    "exact": lambda operator, solves, seed: exact_trace(operator),
    "trace": lambda operator, solves, **options: trace(operator, solves=solves or SOLVES, **options),
    "diagonal": lambda operator, solves, **options: diagonal(operator, solves=solves or SOLVES, **options),
    **{each.__name__: each for each in (hutchinson, hutchpp, xtrace, colouring, dilution, hierarchical)},
}


class Baseline(Estimator):
    """An untrained estimator as an `Estimator`, so that it can be calibrated, compared and saved like any other.

    Until it is calibrated, `estimate` gives the function's own result and error bar. It has no derivatives, except
    for an exact log det.

    Args:
        method: "constant", "exact", or the name of a function: "hutchinson", "hutchpp", "xtrace", "colouring",
            "dilution", "hierarchical", "trace" or "diagonal".
        solves: The function's budget.
        options: Its other arguments, such as `error`, `noise`, `colours` or `grid`.

    Raises:
        InputError: For an unknown method.

    >>> Baseline("hutchinson", 4).estimate(np.eye(50)).value
    50.0
    """

    needs_gauge = False

    def __init__(self, method: str, solves: int = 0, **options: Any) -> None:
        super().__init__()
        if method not in _METHODS:
            raise InputError(f"the baseline is {method!r}, but must be one of {', '.join(_METHODS)}")
        self.method, self.solves, self.options = method, solves, options

    def _run(self, operator: Any, seed: int | None) -> Estimate:
        return _METHODS[self.method](self._operator(operator), self.solves, seed=seed, **self.options)

    def terms(self, operator: Operator) -> Tensor:
        if self.method == "exact" and isinstance(operator, Logarithm):
            return logdet(operator)[None]
        if operator.has_parameters():
            raise InputError(
                f"the baseline {self.method} has no derivative; use a ProbeModule, or detach {operator.name}"
            )
        return torch.tensor(np.array([self._run(operator, None).value]), device=self.error.device)

    def forward(self, operator: Any) -> Tensor:
        return self.terms(self._operator(operator))[0] if self.method == "diagonal" else super().forward(operator)

    def estimate(self, operator: Any, *, seed: int | None = None) -> Estimate:
        if self.method in ("exact", "diagonal") or (self.error.isnan() and self.method != "constant"):
            return self._run(operator, seed)
        return super().estimate(operator, seed=seed)

    def _read(self, operator: Any, seed: int | None = None) -> Reading:
        found = self._run(operator, seed)
        slack = 0.0 if found.scatter is None else found.scatter.slack
        return Reading(np.ravel(found.value), Cost(found.solves, found.products, seconds=found.seconds, slack=slack))

    def _describe(self) -> str:
        return {"exact": "exact trace", "constant": "constant guess"}.get(self.method, self.method)

    def extra_repr(self) -> str:
        return f"{self.method}, {self.solves} solves"
