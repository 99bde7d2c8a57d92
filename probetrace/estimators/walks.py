"""`WalkModule`: closed walks for the short range, joined by a row-wise network or by probes for the long range."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from probetrace.base.errors import InputError
from probetrace.estimators.baselines.probing import require_count
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.estimator import Estimator, Reading, reading_of
from probetrace.estimators.network import RowNetwork
from probetrace.estimators.probes import ProbeModule, quadratic_forms
from probetrace.linalg.arrays import own_precision, plain
from probetrace.linalg.cost import metered
from probetrace.linalg.inverse import inverse_within
from probetrace.linalg.operators import Operator
from probetrace.linalg.walks.closed import closed_walks, growth_rate
from probetrace.linalg.walks.polynomials import moments
from probetrace.linalg.walks.splitting import Splitting


class Features(NamedTuple):
    """What a `WalkModule` multiplies by its weights, and how fast the matrix's walks grow."""

    values: Any
    growth: float
    name: str


class WalkModule(Estimator):
    """Estimates tr(M^-1) as a weighted sum of features, of which only the probes' form needs a solve.

    With M = D (1 - J), the features are L, the closed walks tr(J^k D^-1), a row-wise network's sum of the diagonal, the
    probes' sum of p^H M^-1 p, and their Chebyshev moments, the sums of p^H T_k(J) D^-1 p. `calibrate` fits the
    `weights`. `TraceLearner` trains the network, or else the probes. Without probes it takes matrices of any size.

    Args:
        order: The length of the longest walk.
        probes: A `ProbeModule`. With a network it is not trained.
        degree: That of the highest moment. With 0 there are none.
        solve: Whether to solve for the probes. Without that the estimator needs only products with M.
        horizon: The steps that the network sees around a row. With 0 there is no network.
        block: The rows of a site. D then holds the blocks of that size, and not only the diagonal.

    Raises:
        InputError: For an argument out of range; and in use for a matrix that is not stored, that has a zero on its
            diagonal, or whose walks grow faster than those of calibration.

    >>> from probetrace import inverse
    >>> round(WalkModule(order=30)(inverse([[2.0, 1.0], [1.0, 2.0]])).item(), 6)
    1.333333
    """

    steepest: Tensor

    def __init__(
        self,
        order: int = 6,
        probes: ProbeModule | None = None,
        *,
        degree: int = 0,
        solve: bool = True,
        horizon: int = 0,
        block: int = 1,
    ) -> None:
        super().__init__()
        for name, count, least in ("degree", degree, 0), ("horizon", horizon, 0), ("block", block, 1):
            require_count(name, count, least)
        require_count("order", order, 2 if horizon else 0)
        if not isinstance(probes, ProbeModule | None):
            raise InputError(f"probes must be a ProbeModule, not a {type(probes).__name__}")
        if (probes is None and degree) or (probes is not None and not (degree or solve)):
            raise InputError("moments need probes, and probes need a solve or a degree above 0")
        self.order, self.degree, self.block, self.solve = order, degree, block, solve and probes is not None
        self.probes, self.network = probes, RowNetwork(order, horizon) if horizon else None
        self.size, self.size_free = None if probes is None else probes.size, probes is None
        if probes is not None and horizon:
            probes.requires_grad_(False)
        # Until they are fitted, the weights take the best single guess: the network, the probes or the series.
        series = not (horizon or self.solve)
        start = [0, *[series] * (order + 1), *[1] * bool(horizon), *[not horizon] * self.solve]
        start += [0] * (degree + bool(degree))
        self.weights = nn.Parameter(torch.tensor(start, dtype=torch.float64, device="cpu"), requires_grad=False)
        #: The growth of the walks for each step, beyond which a matrix is refused.
        self.register_buffer("steepest", torch.tensor(1.0, dtype=torch.float64, device="cpu"))
        self.to(self.error.device if probes is None else probes.error.device)

    @property
    def needs_gauge(self) -> bool:  # type: ignore[override]
        return self.probes is not None

    def splitting(self, operator: Operator) -> Splitting:
        if inverse_within(operator) is None:
            raise InputError(f"closed walks estimate the trace of an inverse; pass inverse(M), not {operator.name}")
        if operator.has_parameters():
            raise InputError(f"closed walks have no derivative in {operator.name}; detach it, or use a ProbeModule")
        matrix: sp.csr_matrix | None = operator.graph()
        if matrix is None:
            raise InputError(f"closed walks need the entries of {operator.name}, which is matrix-free")
        if self.size not in (None, operator.size):
            raise InputError(f"{operator.name} has size {operator.size}, but the probes have size {self.size}")
        return Splitting(matrix, self.block, operator.name)

    def local_features(self, split: Splitting) -> Features:
        """Those that need no probes."""
        walks = closed_walks(split, self.order, self.weights.device)
        parts = [walks.new_full((1,), split.size), walks.sum(1)]
        if self.network is not None:
            parts.append(sum(self.network(rows).sum(0, keepdim=True) for rows in self.network.rows(split, walks)))
        return Features(torch.cat(parts), growth_rate(split, walks), split.name)

    def features(self, operator: Operator) -> Features:
        split = self.splitting(operator)
        local = self.local_features(split)
        if self.probes is None:
            return local
        parts, columns = [local.values], self.probes._columns(operator)
        if self.solve:
            parts.append(quadratic_forms(columns, operator @ columns).sum(0, keepdim=True))
        if self.degree:
            parts.append(moments(split, columns, self.degree).sum(1))
        return local._replace(values=torch.cat(parts))

    def terms(self, operator: Operator) -> Tensor:
        features = self.features(operator)
        self.require_tame(features)
        return self.weights * features.values

    def require_tame(self, features: Features) -> None:
        values = features.values
        is_finite = values.isfinite().all() if isinstance(values, Tensor) else np.isfinite(values).all()
        if not (features.growth <= float(self.steepest) * (1 + 1e-9) and is_finite):
            growth = features.growth if is_finite else math.inf
            raise InputError(
                f"the series of closed walks diverges for {features.name}: they grow by {growth:.3g} a step, and this "
                f"model is fitted for {float(self.steepest):.3g} at most. Use exact_trace or colouring for it."
            )

    def _read(self, operator: Any, seed: int | None = None) -> Reading:
        with torch.no_grad(), own_precision(), metered() as cost:
            operator = self._operator(operator)
            features = self.features(operator.fixed())
            reading = reading_of(plain(self.weights * features.values), cost, operator.size)
        # Its products are no applications of the inverse.
        cost.of_inverse = True
        return reading._replace(features=features._replace(values=features.values.cpu().numpy()))

    def _concluded(self, reading: Reading) -> Estimate:
        self.require_tame(reading.features)
        return super()._concluded(reading)

    def _describe(self) -> str:
        parts = ["a network"] * (self.network is not None)
        if self.probes is not None:
            parts.append(f"{len(self.probes.probes)} {'' if self.solve else 'solve-free '}probes")
        return f"walks to order {self.order}" + (f" with {' and '.join(parts)}" if parts else "")

    def extra_repr(self) -> str:
        return f"{self._describe()}, moments to degree {self.degree}, error bar {self.error.item():.3g}"
