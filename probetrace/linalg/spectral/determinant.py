"""log det M from a factorisation, with its gradient."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from probetrace.base.errors import InputError, SolverError
from probetrace.formats.limits import require_memory
from probetrace.linalg.cost import charge
from probetrace.linalg.diagonal import inverse_entries
from probetrace.linalg.elimination.rowwise import Factors
from probetrace.linalg.entries import Entries
from probetrace.linalg.inverse import Inverse, inverted
from probetrace.linalg.kernels.shadow import shadow_residual
from probetrace.linalg.matrices import UserMatrix, as_operator
from probetrace.linalg.null_space import Lifted
from probetrace.linalg.operators import Operator, dense_entries
from probetrace.linalg.solvers.auto import Auto
from probetrace.linalg.solvers.direct import factorisation
from probetrace.linalg.spectral.functions import Logarithm
from probetrace.linalg.stored import DenseOperator


def log_determinant(operator: Logarithm) -> float | complex:
    """Of a fixed operator. It is a float if the matrix is real or Hermitian, and its determinant positive."""
    inverse, matrix, excess = operator.inverse, operator.inner, 0.0
    if isinstance(matrix, Lifted):
        matrix, excess = matrix.null_space.grounded(matrix.inner)
    if matrix.matrix() is None:
        matrix = DenseOperator(dense_entries(matrix), matrix.name)
    value = _from_factors(inverse if matrix is operator.inner else inverted(matrix, Auto())) - excess
    phase = math.remainder(value.imag, math.tau)
    if not matrix.dtype.is_complex or matrix.hermitian:
        return value.real if abs(phase) < 1 else complex(value.real, math.pi)
    return complex(value.real, phase) if operator.wraps else value


def _from_factors(inverse: Inverse) -> complex:
    made, size = factorisation(inverse.system()), inverse.size
    attempt = made.verified(torch.from_numpy(shadow_residual(size)[:size, None].copy()))
    if attempt.failure:
        raise SolverError(f"{attempt.failure} It has no log det; if it has a null space, pass that as null_space.")
    charge(solves=1, products=1, slack=attempt.residual)
    factors: Any = made.factors
    if not isinstance(factors, Factors):
        return factors.logdet
    swaps = sum(_cycles(each) for each in (factors.row_order, factors.column_order))
    return complex(-np.log(factors.inverse_pivots + 0j).sum()) + 1j * math.pi * (swaps % 2)


def _cycles(order: np.ndarray) -> int:
    size = len(order)
    return connected_components(sp.csr_matrix((np.ones(size), order.astype(int), np.arange(size + 1))))[0]


class _LogDeterminant(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, entries: Entries, matrix: UserMatrix) -> Tensor:
        operator = Logarithm(matrix.holding(entries, values))
        ctx.known = operator.inverse, entries, values.dtype, values.device
        return _as_tensor(log_determinant(operator), matrix)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        inverse, entries, dtype, device = ctx.known
        if torch.is_grad_enabled():
            raise InputError(
                "logdet has first derivatives only; for higher ones differentiate tr(M^-1 dM) by inverse(M)"
            )
        if entries.places is None:
            transposed = dense_entries(inverse).T
        else:
            transposed = torch.from_numpy(inverse_entries(inverse, *entries.places.cpu().numpy()[::-1]))
        slopes = gradient * transposed.conj().to(device)
        return (slopes if dtype.is_complex else slopes.real).to(dtype), None, None


def _as_tensor(value: float | complex, matrix: Operator) -> Tensor:
    is_complex = isinstance(value, complex) or matrix.dtype.is_complex
    return torch.tensor(value, dtype=torch.complex128 if is_complex else torch.float64, device=matrix.device)


def logdet(matrix: Any, *, size: int | None = None) -> Tensor:
    """log det M exactly, as a tensor with the gradient M^-H at the places of M's entries.

    For a sparse matrix the value takes one factorisation, and the gradient one selected inversion.

    Args:
        matrix: M, in any form that `as_operator` takes, or `log(M)`. A function is first applied to the identity.
        size: L, if M is a function.

    Returns:
        A scalar in double precision. Its imaginary part is the phase, which is pi for a negative determinant. For a
        real matrix with a positive determinant it is real. It has first derivatives, by `backward`.

    Raises:
        InputError: For a bad matrix, or one whose factors do not fit in memory.
        SolverError: For a singular matrix.

    >>> M = torch.tensor([[2.0, 0.0], [1.0, 4.0]], requires_grad=True)
    >>> logdet(M).backward()
    >>> M.grad.diagonal()
    tensor([0.5000, 0.2500])
    """
    operator: Any = matrix if isinstance(matrix, Logarithm) else Logarithm(as_operator(matrix, size))
    if not operator.has_parameters():
        return _as_tensor(log_determinant(operator.fixed()), operator)
    inner = operator.inner
    if not isinstance(inner, UserMatrix):
        require_memory(64 * inner.size**2, f"the gradient of log det of {inner.name}, which is no plain tensor")
        identity = torch.eye(inner.size, dtype=inner.dtype, device=inner.device)
        inner = UserMatrix(inner.traced(identity), inner.name, False, inner.device)
    entries, values = Entries.of(inner.source)
    return _LogDeterminant.apply(values, entries, inner)
