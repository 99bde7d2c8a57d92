"""f(M) as an operator."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from probetrace.base.errors import InputError, SolverError
from probetrace.linalg.arrays import SINGLE, is_transformed, plain
from probetrace.linalg.cost import charge, slack_of, wants_slack
from probetrace.linalg.inverse import Inverse, inverted
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.null_space import Lifted, NullSpace
from probetrace.linalg.operators import Operator, Wrapper
from probetrace.linalg.shifts import Shifted
from probetrace.linalg.solvers.auto import Auto
from probetrace.linalg.spectral.krylov import Scalar, Space, converged_spaces, divided_differences
from probetrace.linalg.stored import in_double

_MOST_STEPS = {True: 3000, False: 400}


class MatrixFunction(Wrapper):
    """Each application counts as a solve."""

    is_linear = False

    def __init__(self, inner: Operator, function: Scalar, rtol: float | None, max_iterations: int | None) -> None:
        super().__init__(inner)
        # Its checks of the two arguments.
        Auto(rtol, max_iterations)
        self.function, self.rtol, self.max_iterations = function, rtol, max_iterations
        with np.errstate(all="ignore"):
            trial = np.asarray(function(np.array([0.7, 1.3])))
        if trial.shape != (2,):
            raise InputError("the function must take a numpy array of eigenvalues, and return one value for each")
        self.keeps_real = not trial.imag.any()
        wide = torch.promote_types(self.dtype, torch.float64) if inner.stored else self.dtype
        self.dtype = wide if self.keeps_real else wide.to_complex()

    @property
    def hermitian(self) -> bool:  # type: ignore[override]
        return self.keeps_real and self.inner.hermitian

    @property
    def accuracy(self) -> float:
        return max(self.rtol or (1e-5 if self.dtype in SINGLE else 1e-8), self.inner.accuracy * (not self.stored))

    def around(self, inner: Operator) -> Self:
        twin = copy.copy(self)
        twin.inner, twin.device = inner, inner.device
        return twin

    def expect(self, columns: int) -> None:
        return None

    def values(self, eigenvalues: np.ndarray, adjoint: bool = False) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.conj(self.function(eigenvalues.conj())) if adjoint else np.asarray(self.function(eigenvalues))

    def _of_defective(self, small: np.ndarray, adjoint: bool) -> np.ndarray:
        """f of a small matrix that lacks a basis of eigenvectors, by Cauchy's integral around its eigenvalues."""
        eigenvalues = np.linalg.eigvals(small)
        centre, turns = eigenvalues.mean(), np.exp(2j * np.pi * (np.arange(256) + 0.5) / 256)
        offsets = turns * (1.2 * abs(eigenvalues - centre).max() + 0.3 * abs(centre) + 1e-3 * np.linalg.norm(small))
        weights = self.values(centre + offsets, adjoint) * offsets / len(turns)
        # Cauchy's formula at the eigenvalues themselves shows whether f is analytic inside the circle.
        misses = (weights / (centre + offsets - eigenvalues[:, None])).sum(1) - self.values(eigenvalues + 0j, adjoint)
        if not abs(misses).max() <= self.accuracy * abs(weights / offsets).sum():
            return np.full_like(small, np.nan)
        return np.tensordot(weights, np.linalg.inv((centre + offsets)[:, None, None] * np.eye(len(small)) - small), 1)

    def _spaces(self, block: Tensor, adjoint: bool) -> list[tuple[Space, np.ndarray]]:
        matrix = in_double(self.inner.fixed())

        def coordinates(space: Space) -> np.ndarray:
            eigenvalues, parts = space.spectrum()
            if parts is None:
                return space.norm * self._of_defective(space.small, adjoint)[:, 0]
            values = self.values(eigenvalues, adjoint)
            # Lanczos's values lie within the spectrum's range, so more steps will not help.
            return parts @ (self.require_defined(values) if space.hermitian else values)

        most = self.max_iterations or _MOST_STEPS[matrix.hermitian]
        matrix = matrix.adjoint() if adjoint and not matrix.hermitian else matrix
        return converged_spaces(matrix, block, coordinates, self.accuracy, most)

    def require_defined(self, values: np.ndarray) -> np.ndarray:
        """As real numbers, if this operator is real."""
        is_real = not self.dtype.is_complex
        if not np.isfinite(values).all() or (is_real and abs(values.imag).max() > 1e-4 * abs(values).max()):
            raise SolverError(
                f"the function has no finite{' real' * is_real} value on the spectrum of {self.name}, as the logarithm "
                "has none at 0 or below. exact_trace(log(M)) gives a negative determinant with its sign."
            )
        return values.real if is_real else values

    def apply(self, block: Tensor, adjoint: bool = False) -> Tensor:
        result, wanted = torch.zeros_like(block), block.any(0).nonzero()[:, 0]
        for columns in wanted.split(max(WIDTH, 2**16 // self.size)) if len(wanted) else ():
            found = self._spaces(block[:, columns], adjoint)
            result[:, columns] = torch.stack([space.lifted(self.require_defined(each)) for space, each in found], 1)
        return result

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.apply(block, adjoint=True)

    def charge(self, block: Tensor, result: Tensor) -> None:
        charge(solves=block.shape[1], slack=slack_of(self.accuracy, block, result) if wants_slack() else 0)

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        if not self.has_parameters():
            return super().traced(block, adjoint)
        if is_transformed(block):
            raise InputError(f"a function of {self.name} has derivatives in its entries by backward() only")
        fixed: Any = self.fixed()
        result = Operator.traced(fixed, block, adjoint)
        parts = []
        for column in plain(block).to(torch.promote_types(block.dtype, self.dtype)).split(1, dim=1):
            eigenvalues, pieces = fixed._pieces(column, adjoint)
            parts.append(_Response.apply(self.inner.traced(pieces, adjoint), fixed, eigenvalues, adjoint))
        change = torch.cat(parts, dim=1)
        # The product with zero makes a mixed second derivative reach `_Response`, which refuses it.
        return result + (change if result.is_complex() else change.real) * (1 + 0 * block.real.sum())

    def _pieces(self, column: Tensor, adjoint: bool) -> tuple[np.ndarray, Tensor]:
        """Ritz values, and the parts of a vector that belong to them."""
        if not column.any():
            return np.ones(1), column
        ((space, _),) = self._spaces(column.to(self.device), adjoint)
        eigenvalues, parts = space.spectrum()
        if parts is None:
            raise SolverError(f"{self.name} has too nearly parallel eigenvectors for the derivative of its function")
        return eigenvalues, space.lifted(parts).to(column.device)


class _Response(torch.autograd.Function):
    """Zero, with the derivative that f(M) b has in M. Its input is M times the Ritz parts of b (Daleckii and Krein)."""

    @staticmethod
    def forward(ctx: Any, images: Tensor, operator: MatrixFunction, eigenvalues: np.ndarray, adjoint: bool) -> Tensor:
        ctx.known = operator, eigenvalues, adjoint
        return torch.zeros_like(images[:, :1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        operator, eigenvalues, adjoint = ctx.known
        if torch.is_grad_enabled():
            raise InputError(f"a function of {operator.name} has first derivatives in its entries, and no higher ones")
        others, pieces = operator._pieces(gradient.to(torch.promote_types(gradient.dtype, operator.dtype)), not adjoint)
        slopes = divided_differences(lambda each: operator.values(each, adjoint), others.conj(), eigenvalues)
        weights = torch.tensor(slopes.conj(), device=pieces.device)
        pulled = pieces.to(torch.complex128) @ weights.to(torch.complex128)
        return (pulled if gradient.is_complex() else pulled.real).to(gradient.dtype), None, None, None


class Logarithm(MatrixFunction):
    """If it `wraps`, an exact trace has its phase between -pi and pi. Labels do not, so that they are continuous."""

    def __init__(
        self, inner: Operator, rtol: float | None = None, max_iterations: int | None = None, wraps: bool = True
    ) -> None:
        super().__init__(inner, np.log, rtol, max_iterations)
        self.wraps = wraps
        self.inverse: Inverse = inverted(inner, Auto())

    def around(self, inner: Operator) -> Self:
        twin = super().around(inner)
        twin.inverse = self.inverse.fixed(inner) if inner is self.inner.fixed() else self.inverse.around(inner)
        return twin

    def _of_defective(self, small: np.ndarray, adjoint: bool) -> np.ndarray:
        return scipy.linalg.logm(small)


def matrix_function(
    matrix: Any,
    function: Scalar,
    rtol: float | None = None,
    *,
    max_iterations: int | None = None,
    size: int | None = None,
) -> MatrixFunction:
    """f(M) as an operator, applied by Lanczos if M is Hermitian and by Arnoldi if not.

    Derivatives reach the vectors to any order, and M to first order.

    Args:
        matrix: M, in any form that `as_operator` takes.
        function: f, for a numpy array of eigenvalues. They may be complex unless M is Hermitian.
        rtol: The relative change at which the iteration stops: by default 1e-8.
        max_iterations: By default 3,000 for Lanczos and 400 for Arnoldi. Each keeps a vector in memory.
        size: L, if M is a function.

    Returns:
        An operator.

    Raises:
        InputError: For a bad matrix or argument.
        SolverError: When it is applied, if f is not defined on the spectrum or the iteration does not converge.

    >>> matrix_function(np.diag([4.0, 9.0]), np.sqrt) @ [1.0, 1.0]
    array([2., 3.])
    """
    if not callable(function):
        raise InputError(f"function is {function!r}, but must be callable, such as numpy.exp")
    return MatrixFunction(as_operator(matrix, size), function, rtol, max_iterations)


def log(
    matrix: Any,
    rtol: float | None = None,
    *,
    max_iterations: int | None = None,
    size: int | None = None,
    shift: Any = None,
    null_space: Any = None,
) -> Logarithm:
    """log(M + shift I) as an operator. Its trace is log det, whose imaginary part is the determinant's phase.

    Any regular matrix has an exact trace. To be applied, the operator needs a spectrum off the negative axis.

    Args:
        matrix: M, in any form that `as_operator` takes.
        rtol: As for `matrix_function`.
        max_iterations: As for `matrix_function`.
        size: L, if M is a function.
        shift: A real or complex number, or a tensor that holds one.
        null_space: As for `inverse`. The trace is then the logarithm of the product of the other eigenvalues.

    Returns:
        An operator.

    Raises:
        InputError: For a bad matrix or argument.
        SolverError: When it is used, for a singular matrix.

    >>> from probetrace import exact_trace
    >>> round(exact_trace(log(np.diag([2.0, 0.5, np.e]))).value, 9)
    1.0
    """
    operator = as_operator(matrix, size)
    operator = operator if shift is None else Shifted(operator, shift)
    return Logarithm(
        operator if null_space is None else Lifted(operator, NullSpace(null_space, operator)), rtol, max_iterations
    )
