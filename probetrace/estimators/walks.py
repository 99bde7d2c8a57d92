"""`WalkModule`: closed walks for the short range, joined by a row-wise network or by probes for the long range."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from numpy.polynomial import chebyshev
from torch import Tensor, nn

from probetrace.base import seeds
from probetrace.base.errors import InputError
from probetrace.estimators.baselines.exact import inverse_times_matrix
from probetrace.estimators.baselines.probing import require_count
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.estimator import Estimator, Reading, reading_of
from probetrace.estimators.network import RowNetwork
from probetrace.estimators.probes import ProbeModule, quadratic_forms
from probetrace.linalg.arrays import own_precision, plain
from probetrace.linalg.cost import metered
from probetrace.linalg.inverse import inverse_within
from probetrace.linalg.null_space import Lifted
from probetrace.linalg.operators import Operator
from probetrace.linalg.spectral.functions import Logarithm
from probetrace.linalg.walks.closed import closed_walks, growth_rate, torch_coo
from probetrace.linalg.walks.polynomials import moments
from probetrace.linalg.walks.splitting import Splitting


class Features(NamedTuple):
    """What a `WalkModule` multiplies by its weights, and how fast the matrix's walks grow."""

    values: Any
    growth: float
    name: str
    #: Whether the growth is a bound from below on J's spectral radius, and not only a hint.
    is_bound: bool


@lru_cache(maxsize=2)
def _colouring(size: int, colours: int) -> np.ndarray:
    """The signs come from our own generator, which no release of numpy can change under a stored model."""
    rows, columns = np.arange(size), np.zeros((size, colours))
    columns[rows, rows % colours] = 1 - 2 * seeds.choices(0, "colour signs", rows, 2)
    return columns


def walked_function(operator: Operator) -> str | None:
    """ "inverse" or "log", if closed walks suit this kind of operator."""
    if isinstance(operator, Logarithm):
        return None if isinstance(operator.inner, Lifted) else "log"
    return "inverse" if inverse_within(operator) or inverse_times_matrix(operator) else None


class WalkModule(Estimator):
    """Estimates tr(M^-1) as a weighted sum of features, of which only the probes' form needs a solve.

    With M = D (1 - J), the features are L, the closed walks tr(J^k D^-1), a row-wise network's sum of the diagonal, the
    probes' sum of p^H M^-1 p, and their Chebyshev moments, the sums of p^H T_k(J) D^-1 p. `calibrate` fits the
    `weights`. `TraceLearner` trains the network, or else the probes. Without a `ProbeModule` it takes any size.
    It also takes `inverse(M) @ B`, for tr(M^-1 B).

    Args:
        order: The length of the longest walk.
        probes: A `ProbeModule`, which is not trained if there is a network. Or a number C, for fixed probes of any
            length: row i belongs to probe i mod C, with a sign that is random but always the same.
        degree: That of the highest moment. With 0 there are none.
        solve: Whether to solve for the probes. Without that the estimator needs only products with M.
        horizon: The steps that the network sees around a row. With 0 there is no network.
        block: The rows of a site. D then holds the blocks of that size, and not only the diagonal.
        logarithm: Whether to estimate log det M, from `log(M)`. The features are then log det D, the tr(J^k), the sum
            of p^H log(M) p and the sums of p^H T_k(J) p. There is no network.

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
        probes: ProbeModule | int | None = None,
        *,
        degree: int = 0,
        solve: bool = True,
        horizon: int = 0,
        block: int = 1,
        logarithm: bool = False,
    ) -> None:
        super().__init__()
        for name, count, least in ("degree", degree, 0), ("horizon", horizon, 0), ("block", block, 1):
            require_count(name, count, least)
        require_count("order", order, 2 if horizon else 0)
        if not isinstance(probes, ProbeModule | None):
            require_count("probes, if it is not a ProbeModule,", probes)
        if (probes is None and degree) or (probes is not None and not (degree or solve)):
            raise InputError("moments need probes, and probes need a solve or a degree above 0")
        if logarithm and horizon:
            raise InputError("the row-wise network is for the inverse, so a logarithm needs a horizon of 0")
        self.logarithm = logarithm
        self.order, self.degree, self.block, self.solve = order, degree, block, solve and probes is not None
        self.colours, probes = (0, probes) if isinstance(probes, ProbeModule | None) else (int(probes), None)
        self.probes, self.network = probes, RowNetwork(order, horizon) if horizon else None
        self.size, self.size_free = None if probes is None else probes.size, probes is None
        if probes is not None and horizon:
            probes.requires_grad_(False)
        self.weights = nn.Parameter(torch.tensor(self._guesses()[0], device="cpu"), requires_grad=False)
        #: The growth of the walks for each step, beyond which a matrix is refused.
        self.register_buffer("steepest", torch.tensor(1.0, dtype=torch.float64, device="cpu"))
        self.to(self.error.device if probes is None else probes.error.device)

    @property
    def needs_gauge(self) -> bool:  # type: ignore[override]
        return self.probes is not None

    def _guesses(self) -> list[np.ndarray]:
        """Weights that need no fit: the network alone, or the series with what the probes say of its remainder."""
        series, moments_count = np.ones(self.order + 1), self.degree + bool(self.degree)

        def weights(walks: Any, network: float, form: float, polynomial: Any = (0,)) -> np.ndarray:
            padded = np.pad(polynomial, (0, moments_count))[:moments_count]
            return np.r_[0.0, walks, [network] * (self.network is not None), [form] * self.solve, padded]

        if self.logarithm:
            taylor = np.r_[1, -1 / np.arange(1, max(self.order, self.degree) + 1)]
            tail = chebyshev.poly2cheb(taylor * (np.arange(len(taylor)) > self.order))
            return [weights(0 * series, 0, 1)] * self.solve + [weights(taylor[: self.order + 1], 0, 0, tail)]
        found = [weights(0 * series, 1, 0)] * (self.network is not None)
        if self.solve and self.degree >= self.order:
            found.append(weights(series, 0, 1, -chebyshev.poly2cheb(series)))
        if self.solve:
            return [*found, weights(0 * series, 0, 1)]
        if (rest := self.degree - self.order) <= 0:
            return [*found, weights(series, 0, 0)]
        # 1 / (1 - J) as a geometric series, and as (1 - Fejer's kernel) / (1 - J), which suits a real spectrum better.
        kernel = np.r_[1, 2 - 2 * np.arange(1, rest + 1) / (rest + 1)] / (rest + 1)
        tails = chebyshev.poly2cheb(np.ones(rest)), chebyshev.chebdiv(chebyshev.chebsub([1.0], kernel), [1.0, -1.0])[0]
        power = chebyshev.poly2cheb(np.r_[0 * series, 1])
        return found + [weights(series, 0, 0, chebyshev.chebmul(power, each)) for each in tails]

    def _splitting(self, operator: Operator) -> Splitting:
        if walked_function(operator) != (wanted := "log" if self.logarithm else "inverse"):
            raise InputError(
                f"these closed walks estimate the trace of {wanted}(M), so pass {wanted}(M) for {operator.name}"
            )
        if operator.has_parameters():
            raise InputError(f"closed walks have no derivative in {operator.name}; detach it, or use a ProbeModule")
        matrix: sp.csr_matrix | None = operator.graph()
        if matrix is None:
            raise InputError(f"closed walks need the entries of {operator.name}, which is matrix-free")
        if self.size not in (None, operator.size):
            raise InputError(f"{operator.name} has size {operator.size}, but the probes have size {self.size}")
        return Splitting(matrix, self.block, operator.name)

    def _local_features(self, split: Splitting, times: sp.csr_matrix | None = None) -> Features:
        """Those that need no probes. Of a second factor, the walks see the diagonal and the first hop."""
        walks = closed_walks(split.bare if self.logarithm else split, self.order, self.weights.device)
        weighted = walks if times is None else walks * torch.tensor(times.diagonal(), device=walks.device)
        # On the CPU numpy wakes no threads, which on a busy machine can take longer than the walks.
        sums = torch.from_numpy(weighted.numpy().sum(1)) if walks.is_cpu else weighted.sum(1)
        if self.logarithm:
            value: Any = split.log_determinant
            if not sums.is_complex() and round(value.imag / math.pi) % 2:
                raise InputError(f"{split.name} has a negative determinant; exact_trace(log(M)) gives it with its sign")
            sums[0] = value if sums.is_complex() else value.real
        elif times is not None and self.order:
            hops = split.outer[0] @ split.links.holding(split.hops) @ split.outer[1]
            sums[1] = hops.multiply(times.T).sum().item()
        parts = [sums.new_full((1,), split.size), sums]
        if self.network is not None:
            parts.append(
                torch.stack([self.network(rows).sum() for rows in self.network.rows(split, walks)]).sum()[None]
            )
        return Features(torch.cat(parts), growth_rate(split, walks), split.name, split.hermitian)

    def _features(self, operator: Operator) -> Features:
        split, product = self._splitting(operator), inverse_times_matrix(operator)
        local = self._local_features(split, product and product[1])
        if self.probes is not None:
            columns = self.probes._columns(operator)
        elif self.colours:
            columns = torch.from_numpy(_colouring(split.size, self.colours)).to(self.weights.device)
        else:
            return local
        parts = [local.values]
        if self.solve:
            parts.append(quadratic_forms(columns, operator @ columns).sum(0, keepdim=True))
        if self.degree:
            right = None
            if product is not None:
                dtype = torch.complex128 if columns.is_complex() or np.iscomplexobj(product[1].data) else torch.float64
                right = torch.sparse.mm(torch_coo(product[1], columns.device).to(dtype), columns.to(dtype))
            parts.append(moments(split.bare if self.logarithm else split, columns, self.degree, sources=right).sum(1))
        return local._replace(values=torch.cat(parts))

    def terms(self, operator: Operator) -> Tensor:
        features = self._features(operator)
        self._require_tame(features)
        return self.weights * features.values

    def _require_tame(self, features: Features) -> None:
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
            features = self._features(operator.fixed())
            reading = reading_of(plain(self.weights * features.values), cost, operator.size)
        # Its products are no applications of the inverse.
        cost.of_inverse = True
        return reading._replace(features=features._replace(values=features.values.cpu().numpy()))

    def _concluded(self, reading: Reading) -> Estimate:
        self._require_tame(reading.features)
        return super()._concluded(reading)

    def _describe(self) -> str:
        parts = ["a network"] * (self.network is not None)
        if count := self.colours if self.probes is None else len(self.probes.probes):
            parts.append(f"{count} {'' if self.solve else 'solve-free '}probes")
        return f"walks to order {self.order}" + (f" with {' and '.join(parts)}" if parts else "")

    def extra_repr(self) -> str:
        return f"{self._describe()}, moments to degree {self.degree}, error bar {self.error.item():.3g}"
