"""Linear operators: apply and apply-adjoint on a block of column vectors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.base.parallel import thread_map

CPU = torch.device("cpu")


@dataclass(frozen=True)
class Reduction:
    """An easier system whose residual has the norm of the original's, such as an even-odd Schur complement.

    `M x = b` is solved by `x = solution(b, y)`, where `operator y = source(b)`.
    """

    operator: Operator
    source: Callable[[Tensor], Tensor]
    solution: Callable[[Tensor, Tensor], Tensor]


class Operator(ABC):
    """A square linear map. A subclass sets `size` and `dtype`, and writes `apply` and, for training, `apply_adjoint`.

    Those two take an L x k tensor of the operator's own dtype and device. `operator @ x` takes anything.
    """

    size: int
    dtype: torch.dtype
    device: torch.device = CPU
    name: str = "the matrix"
    hermitian: bool = False
    #: Solves (or products) that one column costs.
    cost: int = 1
    #: Solver iterations in the latest application.
    iterations: int = 0
    #: The user's tensor behind this operator, if gradients should reach it.
    leaf: Tensor | None = None

    @abstractmethod
    def apply(self, block: Tensor) -> Tensor: ...

    def apply_adjoint(self, block: Tensor) -> Tensor:
        if self.hermitian:
            return self.apply(block)
        raise InputError(
            f"{self.name} has no adjoint, which gradients and training need. "
            "Pass adjoint= or hermitian=True to as_operator, or give the LinearOperator an rmatvec."
        )

    def adjoint(self) -> Operator:
        return self if self.hermitian else _Adjoint(self)

    def to(self, device: torch.device) -> Operator:
        """This operator on a device. One that cannot move stays, and its vectors travel to it."""
        return self

    def matrix(self) -> sp.csr_matrix | None:
        """The entries, if they are known."""
        return None

    def graph(self) -> sp.csr_matrix | None:
        """A sparse matrix along whose edges this operator's entries decay, for colouring."""
        return self.matrix()

    def reduction(self) -> Reduction | None:
        """A system that iterative solvers should take in place of this one."""
        return None

    def kernel(self) -> Callable[..., None] | None:
        """A compiled BiCGSTAB for this operator on the CPU: see `solvers.compiled_bicgstab.solve_columns`."""
        return None

    @classmethod
    def apply_each(cls, operators: Sequence[Any], blocks: Tensor, adjoint: bool = False) -> Tensor:
        """Operator i on `blocks[i]`, without gradients."""
        pairs = list(zip(operators, blocks, strict=True))
        work = blocks.numel() * 8 if all(isinstance(each, StoredOperator) for each in operators) else 0
        return torch.stack(thread_map(lambda pair: pair[0].act(pair[1], adjoint), pairs, work))

    def act(self, block: Tensor, adjoint: bool = False) -> Tensor:
        """Apply to an L x k tensor of any dtype and device, without gradients."""
        if block.shape[0] != self.size:
            raise InputError(f"{self.name} has size {self.size}, but the vectors have length {block.shape[0]}")
        if block.requires_grad or block.is_conj():
            block = block.detach().resolve_conj()
        if block.is_complex() and not self.dtype.is_complex:
            parts = self.act(torch.cat([block.real, block.imag], dim=1), adjoint)
            return parts[:, : block.shape[1]] + 1j * parts[:, block.shape[1] :]
        apply = self.apply_adjoint if adjoint else self.apply
        if block.dtype == self.dtype and block.device == self.device:
            return apply(block.contiguous())
        result = apply(block.to(self.device, self.dtype).contiguous())
        return result.to(block.device, torch.promote_types(block.dtype, result.dtype))

    def attach(self, block: Tensor, result: Tensor) -> Tensor:
        """`result`, which is this operator on `block`, joined to the autograd graph."""
        result = _Applied.apply(block, self, result)
        return result if self.leaf is None else result + zero_with_gradient(self.leaf, block)

    def __matmul__(self, vectors: Any) -> Any:
        """Apply to a vector or a block. An array gives an array, and a tensor a differentiable tensor."""
        tensor = as_tensor(vectors)
        block = tensor[:, None] if tensor.ndim == 1 else tensor
        operator = self.to(block.device) if block.device != CPU else self
        result = operator.attach(block, operator.act(block)).reshape(tensor.shape)
        return result if isinstance(vectors, Tensor) else result.detach().numpy()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size


class StoredOperator(Operator):
    """An operator that runs no user code, so several threads may apply it."""


class _Adjoint(Operator):
    def __init__(self, inner: Operator) -> None:
        self.inner = inner
        self.size, self.dtype, self.device, self.name = inner.size, inner.dtype, inner.device, inner.name

    def apply(self, block: Tensor) -> Tensor:
        return self.inner.apply_adjoint(block)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.inner.apply(block)


class _Applied(torch.autograd.Function):
    """The gradient of a linear map is its adjoint, so no iteration is ever differentiated."""

    @staticmethod
    def forward(ctx: Any, block: Tensor, operator: Operator, result: Tensor) -> Tensor:
        ctx.operator, ctx.dtype = operator, block.dtype
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        pulled = ctx.operator.adjoint() @ gradient
        return (pulled if ctx.dtype.is_complex else pulled.real).to(ctx.dtype), None, None


def apply_together(operators: Sequence[Operator], blocks: Tensor, adjoint: bool = False) -> Tensor:
    """Operator i on `blocks[i]`, in their class's own batched way if they share one."""
    kinds = {type(each) for each in operators}
    return (kinds.pop() if len(kinds) == 1 else Operator).apply_each(operators, blocks, adjoint)


def zero_with_gradient(matrix: Tensor, block: Tensor) -> Tensor:
    """Zeros that have the gradient of `matrix @ block` with respect to the matrix."""
    block = block.detach().to(matrix.device)
    if matrix.layout == torch.strided:
        dtype = torch.promote_types(matrix.dtype, block.dtype)
        product = matrix.to(dtype) @ block.to(dtype)
    else:
        if matrix.layout == torch.sparse_csr:
            rows, columns = torch.repeat_interleave(matrix.crow_indices().diff()), matrix.col_indices()
        else:
            matrix = matrix.to_sparse_coo().coalesce()
            rows, columns = matrix.indices()
        terms = matrix.values()[:, None] * block[columns]
        product = terms.new_zeros(block.shape).index_add(0, rows, terms)
    return product - product.detach()


def as_tensor(values: Any) -> Tensor:
    """A floating-point tensor, sharing memory with an array where it can."""
    if isinstance(values, Tensor):
        return values if values.is_floating_point() or values.is_complex() else values.double()
    array = np.asarray(values)
    wanted = float_type(array.dtype)
    return torch.from_numpy(array if array.dtype == wanted and array.flags.carray else array.astype(wanted, order="C"))


def float_type(dtype: np.dtype) -> type:
    """The supported dtype that holds values of this one."""
    if dtype.kind not in "biufc":
        raise InputError(f"expected numbers, not values of type {dtype}")
    if dtype.kind == "c":
        return np.complex64 if dtype.itemsize == 8 else np.complex128
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64
