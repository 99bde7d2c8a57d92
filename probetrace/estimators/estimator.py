"""`Estimator`: the one interface of learned probes and of every rival."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from probetrace.base.errors import ProbetraceWarning
from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.linalg.arrays import own_precision, plain, same
from probetrace.linalg.cost import Cost, metered
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.operators import Operator

# The buffers that calibration sets, with their values before it.
_CALIBRATION: dict[str, Any] = {
    "bias": 0.0,
    "scale": 1.0,
    "error": math.nan,
    # For each term and for their sum: the mean that calibration saw, and the distance from it that is flagged.
    "typical": [],
    "reach": [],
    # Whether every trace is real, so that an imaginary part is only noise.
    "real_trace": False,
    "extrapolated": False,
    # How the bar follows the estimate: see `growth_of`.
    "growth": [0.0, 1.0, 0.0, 1.0],
    # |trace - estimate| / bar of each calibration matrix, in rising order.
    "ratios": [],
    # A sample of the parameters that were calibrated.
    "signature": [],
    # For an estimator that is `size_free`: the mean, least and largest L of calibration. Its figures are for the mean.
    "sizes": [],
}
_SAMPLED_WEIGHTS = 251
# A bias that grows in proportion to L is trusted so far beyond the sizes of calibration.
_SIZE_MARGIN = 1.2


class Reading(NamedTuple):
    """An estimator's terms on one operator, and what they cost."""

    terms: np.ndarray
    cost: Cost
    size: int = 0
    #: What the terms were made from, if calibration fits that too.
    features: Any = None


def reading_of(terms: Tensor, cost: Cost, size: int = 0) -> Reading:
    values = terms.to("cpu", torch.promote_types(terms.dtype, torch.float64)).numpy().reshape(-1)
    cost.slack += torch.finfo(terms.dtype).eps * sum(map(abs, values.tolist()))
    return Reading(values, cost, size)


def growth_of(values: Any, growth: Any) -> Any:
    """The bar at an estimate v, over the mean bar: factor (1 + |v - centre|^2 / width^2)^(power / 2)."""
    centre, width, power, factor = growth
    return factor.real * (1 + abs((values - centre) / width) ** 2) ** (power.real / 2)


class Estimator(nn.Module):
    """Estimates tr(A) as scale x (the sum of `terms(A)`) + bias.

    A subclass writes `terms`. It can then be trained by `TraceLearner`, calibrated, compared, saved and loaded.
    Calibration sets the buffers `scale`, `bias` and `error`, which stay in double precision. `record` says how the
    model was made. To be saved, the constructor's arguments must be tensors, arrays or primitives.

    >>> class Corner(Estimator):
    ...     def terms(self, operator):
    ...         return operator.size * (operator @ torch.eye(operator.size, 1).double())[0]
    >>> Corner()(2 * np.eye(5)).item()
    10.0
    """

    #: Every subclass that has been defined, by name. A checkpoint can name only these.
    kinds: ClassVar[dict[str, type[Estimator]]] = {}
    #: Whether it relies on an ensemble's gauge fixing, whose time then counts as its own.
    needs_gauge: ClassVar[bool] = True
    #: L, if it takes matrices of one size only.
    size: int | None = None
    #: Whether its terms are sums over rows. The bias then grows as L, and the error bar as its root.
    size_free: bool = False
    bias: Tensor
    scale: Tensor
    error: Tensor
    typical: Tensor
    reach: Tensor
    real_trace: Tensor
    extrapolated: Tensor
    growth: Tensor
    ratios: Tensor
    signature: Tensor
    sizes: Tensor
    _arguments: tuple[tuple, dict[str, Any]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A user's class may be defined again, as in a notebook, but does not replace one of ours.
        if (
            not Estimator.kinds.get(cls.__name__, cls).__module__.startswith("probetrace.")
            or cls.__name__ not in cls.kinds
        ):
            Estimator.kinds[cls.__name__] = cls

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        made = super().__new__(cls)
        vars(made)["_arguments"] = arguments, keywords
        return made

    def __init__(self) -> None:
        super().__init__()
        self.record: dict[str, Any] = {}
        for name, value in _CALIBRATION.items():
            self.register_buffer(name, torch.tensor(np.array(value), device="cpu"))

    def terms(self, operator: Operator) -> Tensor:
        """The numbers whose sum estimates the trace. Each is watched for matrices unlike those of calibration.

        Args:
            operator: A. `operator @ x` applies it, with derivatives, and `operator.graph()` is the matrix behind it.

        Returns:
            A one-dimensional tensor, of the same length for every operator.
        """
        raise NotImplementedError(f"{type(self).__name__} must define terms(operator)")

    def forward(self, operator: Any) -> Tensor:
        """scale x (the sum of the terms) + bias.

        Args:
            operator: A, in any form that `as_operator` takes. For the trace of an inverse, pass `inverse(M)`.

        Returns:
            A tensor that is differentiable in the parameters and in a torch matrix.

        Raises:
            InputError: For a bad operator, or one of another size.
            SolverError: If a solve fails.
        """
        self._warn_if_extrapolated()
        with own_precision():
            operator = self._operator(operator)
            total = self.terms(operator).sum()
        self._warn_if_resized(operator.size)
        value = self.scale * total + self.bias * self._volume(operator.size)
        value = value.to(total.dtype.to_complex() if value.is_complex() else total.dtype)
        return value.real if self.real_trace else value

    def estimate(self, operator: Any, *, seed: int | None = None) -> Estimate:
        """The value of `forward` as a number, with its error bar and its cost.

        The calibrated bar is widened by what the solver's tolerance and the parameters' precision may add.

        Args:
            operator: A, as for `forward`.
            seed: For an estimator that draws random vectors.

        Returns:
            An `Estimate`. A `ProbetraceWarning` says when its bar does not hold, or had to be widened.

        Raises:
            InputError: For a bad operator, or one of another size.
            SolverError: If a solve fails.
        """
        start = time.perf_counter()
        reading = self._read(operator, seed)
        found = self._concluded(reading)
        if not self._warn_if_resized(reading.size):
            self._warn_about(found)
        return replace(found, seconds=time.perf_counter() - start)

    def _operator(self, source: Any) -> Operator:
        return source if isinstance(source, Operator) else as_operator(source, self.size, device=self.error.device)

    def _read(self, operator: Any, seed: int | None = None) -> Reading:
        with torch.no_grad(), own_precision(), metered() as cost:
            operator = self._operator(operator)
            terms = plain(self.terms(operator.fixed()))
        return reading_of(terms, cost, operator.size)

    def _volume(self, size: int) -> float:
        """L over the mean L of calibration."""
        return size / float(self.sizes[0]) if self.size_free and len(self.sizes) else 1.0

    def _is_resized(self, size: int) -> bool:
        if not (self.size_free and len(self.sizes)):
            return False
        _, least, largest = self.sizes.tolist()
        return not least / _SIZE_MARGIN <= size <= largest * _SIZE_MARGIN

    def _concluded(self, reading: Reading) -> Estimate:
        # As plain numbers, since each step on a small tensor costs as much as a small solve.
        cost, volume, buffers = reading.cost, self._volume(reading.size), cast(dict[str, Tensor], self._buffers)
        known: dict[str, Any] = {name: buffers[name].tolist() for name in _CALIBRATION if name != "signature"}
        features = [each / volume for each in reading.terms.tolist()]
        features.append(sum(features))
        value = known["scale"] * features[-1] + known["bias"]
        value = value.real if known["real_trace"] else value
        value, bar = value * volume, known["error"] * growth_of(value, known["growth"]) * math.sqrt(volume)
        inexactness = abs(known["scale"]) * (cost.slack + self._drift() * volume * sum(map(abs, features[:-1])))
        familiar = self._is_familiar(reading)
        scatter = Scatter(bar, ratios=tuple(known["ratios"]), slack=inexactness)
        return Estimate(
            value, math.hypot(bar, inexactness), cost.applications, familiar, cost.products, cost.seconds, scatter
        )

    def _is_familiar(self, reading: Reading) -> bool:
        volume, terms = self._volume(reading.size), reading.terms.tolist()
        return not self._is_resized(reading.size) and all(
            abs(each / volume - mean) <= reach
            for each, mean, reach in zip([*terms, sum(terms)], self.typical.tolist(), self.reach.tolist(), strict=False)
        )

    def _warn_about(self, found: Estimate) -> None:
        self._warn_if_extrapolated()
        if math.isnan(found.error):
            message = "this model is not calibrated: it is biased and has no error bar"
        elif math.isinf(found.error):
            message = "this model has no honest error bar: its calibration matrices were too few, or too alike"
        elif not found.in_distribution:
            message = "a matrix is unlike those of calibration, so its error bar does not hold"
        elif found.error > max(2 * found.noise, 1e-7 * abs(found.value)):
            cause = "the solves are too coarse for it; lower rtol, or use double precision"
            changed = "the parameters have been changed or rounded since; calibrate again"
            message = f"the calibrated error bar is widened: {changed if self._drift() else cause}"
        else:
            return
        warnings.warn(message, ProbetraceWarning, stacklevel=3)

    def _warn_if_resized(self, size: int) -> bool:
        if resized := self._is_resized(size):
            warnings.warn(
                f"this model was calibrated on matrices of about {float(self.sizes[0]):.0f} rows, so at other sizes "
                "its bias is extrapolated and its error bar does not hold; measure it: calibrate(model, operators)",
                ProbetraceWarning,
                stacklevel=3,
            )
        return resized

    def _describe(self) -> str:
        """Its name in a verdict."""
        return type(self).__name__

    def _warn_if_extrapolated(self) -> None:
        if self.extrapolated:
            warnings.warn(
                "the bias of these tiled probes is extrapolated from a smaller lattice, and may be wrong by many "
                "error bars; calibrate them with `python -m probetrace.tile`",
                ProbetraceWarning,
                stacklevel=3,
            )

    def _signature(self) -> np.ndarray:
        """The parameters' norm, then a sample of them."""
        wide = [plain(each).to("cpu", torch.promote_types(each.dtype, torch.float64)) for each in self.parameters()]
        flat = [each.numpy().ravel().view(float) for each in wide] or [np.zeros(0)]
        weights = flat[0] if len(flat) == 1 else np.concatenate(flat)
        return np.concatenate(
            [[math.sqrt(np.einsum("i,i", weights, weights))], weights[:: len(weights) // _SAMPLED_WEIGHTS | 1]]
        )

    def _drift(self) -> float:
        """The relative change of the parameters since calibration: by rounding, by hand or by more training."""
        then = self.signature.cpu().numpy()
        if not len(then):
            return 0.0
        if same(now := self._signature(), then):
            return 0.0
        if len(now) != len(then):
            return 1.0
        parts = slice(1), slice(1, None)
        drift = max(np.linalg.norm((now - then)[part]) / (np.linalg.norm(then[part]) or 1) for part in parts)
        # The norm's last bits depend on the machine.
        return float(drift) if drift > 1e-13 else 0.0

    def _set(self, **values: Any) -> None:
        """Replaces calibration buffers, whose types and lengths may change."""
        for name, value in values.items():
            setattr(self, name, torch.tensor(np.array(value), device=self.error.device))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "bias" in state:
            for name, default in _CALIBRATION.items():
                # The first release stored fewer of them.
                stored = state.setdefault(prefix + name, torch.tensor(np.array(default), device="cpu"))
                dtype = stored.dtype if stored.dtype == torch.bool else torch.promote_types(stored.dtype, torch.float64)
                setattr(self, name, torch.empty(stored.shape, dtype=dtype, device=self.error.device))
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.float()` and its like set the precision of complex parameters, and leave the calibration as it is."""
        calibration = [getattr(self, name) for name in _CALIBRATION]

        def convert(tensor: Tensor) -> Tensor:
            if not (tensor.is_complex() or tensor.is_floating_point()):
                return fn(tensor)
            wanted = fn(tensor.real.new_empty(0))
            if any(tensor is each for each in calibration):
                return fn(tensor) if tensor.is_meta else tensor.to(wanted.device)
            if not tensor.is_complex() or wanted.is_complex():
                return fn(tensor)
            return torch.view_as_complex(fn(torch.view_as_real(tensor)))

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Complex modules|ComplexHalf")
            return super()._apply(convert, recurse)
