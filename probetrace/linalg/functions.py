"""Users' functions as operators. Nothing is assumed of them that a trial product can show."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.arrays import (
    CPU,
    TORCH_TYPES,
    as_dense,
    float_type,
    is_traced,
    own_precision,
    plain,
    untransformed,
)
from probetrace.linalg.operators import Operator

Function = Callable[[Any], Any]
_MISFITS = (TypeError, ValueError, RuntimeError, AttributeError, IndexError)
# A trial that is this close to linear needs no second look, and one that is this far is refused.
_LINEAR, _NOT_LINEAR = 1e-5, 0.2


class Calling(NamedTuple):
    """How a function wants to be called."""

    arrays: bool
    one_vector: bool

    def __call__(self, function: Function, block: Tensor, name: str) -> Tensor:
        """It gets a copy, and its result is copied: it may work in place, or return its own work array."""
        results = []
        for part in block.unbind(1) if self.one_vector else [block]:
            given = part.clone(memory_format=torch.contiguous_format)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message="__array", category=DeprecationWarning)
                result = as_dense(function(given.cpu().numpy() if self.arrays else given))
            if result.shape != part.shape and not (self.one_vector and result.squeeze().shape == part.shape):
                raise InputError(f"{name} turned an array of shape {tuple(part.shape)} into {tuple(result.shape)}")
            dtype = block.dtype.to_complex() if result.is_complex() else block.dtype
            results.append(result.to(block.device, dtype, copy=True).reshape(len(block), -1))
        return results[0] if len(results) == 1 else torch.cat(results, dim=1)


class FunctionOperator(Operator):
    stored = False
    #: Whether it returns tensors, and so may hold parameters.
    in_torch = False

    def __init__(
        self, functions: tuple[Function, Function | None], calling: Calling, trial: Tensor, name: str, defect: float = 0
    ) -> None:
        """`trial` is a result of the first function. The second is its adjoint."""
        (self.function, self.adjoint_function), self.calling, self.defect = functions, calling, defect
        self.size, self.dtype, self.device, self.name = len(trial), trial.dtype, trial.device, name
        self._adjoint_checked = False

    @classmethod
    def discovered(
        cls,
        function: Function,
        adjoint: Function | None,
        hermitian: bool,
        size: int,
        dtype: torch.dtype | None,
        device: torch.device,
        name: str,
    ) -> FunctionOperator:
        """Tries each way of calling it. One that mixes a block's columns, as `np.roll(x, 1)` does, is not linear."""
        dtypes = [dtype] if dtype else [torch.float64, torch.complex128, torch.float32, torch.complex64]
        found: list[FunctionOperator] = []
        failures: list[Exception] = []
        results: set[bool] = set()

        def watched(block: Any) -> Any:
            results.add(isinstance(result := function(block), Tensor))
            return result

        for one_vector, arrays, each in itertools.product((False, True), (False, True), dtypes):
            if found and (found[-1].defect <= _LINEAR or found[-1].calling.one_vector == one_vector):
                continue
            calling = Calling(arrays, one_vector)
            with untransformed():
                # Never square, or a vector of L factors would broadcast along the wrong axis.
                u, v = _noise(size, 2, each, device).T
                block = torch.stack([u, v, 2 * u - 3 * v, u][: 3 + (size == 3)], dim=1)
            try:
                with torch.no_grad(), own_precision(), untransformed():
                    trial = calling(watched, block, name)
                    defect = _distance(2 * trial[:, 0] - 3 * trial[:, 1], trial[:, 2])
            except _MISFITS as failure:
                failures.append(failure)
            else:
                found.append(cls((function, function if hermitian else adjoint), calling, trial, name, defect))
        if not found:
            raise InputError(f"{name} fails on a block of {size} rows and on one vector: {failures[0]}") from failures[
                0
            ]
        best = min(found, key=lambda each: each.defect * (10 if each.calling.one_vector else 1))
        if not best.defect < _NOT_LINEAR:
            raise InputError(f"{name} is not a linear function, or gives NaN: f(2 u - 3 v) is not 2 f(u) - 3 f(v)")
        best.hermitian, best.in_torch = hermitian, True in results
        return best

    @property
    def accuracy(self) -> float:
        """A function that is itself an inexact solver shows its tolerance as a departure from linearity."""
        return max(self.defect, super().accuracy)

    def _call(self, block: Tensor, adjoint: bool) -> Tensor:
        if not adjoint:
            return self.calling(self.function, block, self.name)
        if self.adjoint_function is None:
            return Operator.apply_adjoint(self, block)
        if not self._adjoint_checked:
            self._check_adjoint(self.adjoint_function)
        return self.calling(self.adjoint_function, block, self.name)

    @torch.no_grad()
    def _check_adjoint(self, adjoint: Function) -> None:
        with untransformed():
            vectors = _noise(self.size, 3, self.dtype, self.device)
            forward, backward = (self.calling(each, vectors, self.name) for each in (self.function, adjoint))
            gap = float((vectors.mH @ forward - backward.mH @ vectors).norm())
            # The two sides differ by the sum of L independent errors, or by up to L of them if they are systematic.
            allowed = float(forward.norm()) * (1e-6 + 10 * self.accuracy * math.sqrt(self.size))
        if not gap <= allowed:
            claim = "is not Hermitian" if self.hermitian else "does not match its adjoint, the conjugate transpose"
            raise InputError(f"{self.name} {claim}, so gradients and training would be wrong")
        self._adjoint_checked = True

    @torch.no_grad()
    def apply(self, block: Tensor) -> Tensor:
        return plain(self._call(block, adjoint=False))

    @torch.no_grad()
    def apply_adjoint(self, block: Tensor) -> Tensor:
        return plain(self._call(block, adjoint=True))

    def has_parameters(self) -> bool:
        if self.calling.arrays or not self.in_torch:
            return False
        with untransformed():
            zeros = torch.zeros(self.size, 1, dtype=self.dtype, device=self.device)
        return is_traced(self._call(zeros, adjoint=False))

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        """A function that holds parameters is written in torch, so autograd can follow it."""
        if not self.has_parameters():
            return super().traced(block, adjoint)
        if block.is_complex() and not self.dtype.is_complex:
            return self.traced(block.real, adjoint) + 1j * self.traced(block.imag, adjoint)
        result = self._call(block.to(self.device, self.dtype), adjoint)
        return result.to(block.device, torch.promote_types(block.dtype, result.dtype))


def from_matvec(source: Any, adjoint: Function | None, hermitian: bool, name: str) -> FunctionOperator:
    """An object in the style of scipy's `LinearOperator`. Its `matmat` is used only if it agrees with its `matvec`."""
    dtype = TORCH_TYPES[float_type(np.dtype(getattr(source, "dtype", None)))]
    whole, single = Calling(arrays=True, one_vector=False), Calling(arrays=True, one_vector=True)
    with untransformed():
        vector = _noise(source.shape[0], 1, dtype, CPU)
        try:
            trial = single(source.matvec, vector, name)
        except _MISFITS as failure:
            raise InputError(f"the matvec of {name} fails on a vector: {failure}") from failure
        try:
            by_block = _distance(whole(source.matmat, vector, name), trial) <= _LINEAR
        except _MISFITS:
            by_block = False

    def own_adjoint(values: np.ndarray) -> Any:
        try:
            return source.rmatmat(values) if by_block else source.rmatvec(values)
        except (NotImplementedError, TypeError, AttributeError):
            # These are how such an object says that it has no rmatvec.
            return Operator.apply_adjoint(operator, vector)

    function = source.matmat if by_block else source.matvec
    functions = function, function if hermitian else adjoint or own_adjoint
    operator = FunctionOperator(functions, whole if by_block else single, trial, name)
    operator.hermitian = hermitian
    return operator


def _noise(size: int, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).standard_normal((size, count))).to(device, dtype)


def _distance(found: Tensor, expected: Tensor) -> float:
    scale = float(expected.abs().max()) or 1.0
    return float(((found - expected) / scale).norm() / (expected / scale).norm().clamp(min=1))
