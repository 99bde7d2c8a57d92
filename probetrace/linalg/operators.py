"""Linear operators: apply and apply-adjoint on a block of column vectors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import is_
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.base.parallel import thread_map
from probetrace.formats.limits import require_memory
from probetrace.linalg.arrays import CPU, any_derivatives, as_dense, own_precision, plain
from probetrace.linalg.cost import charge, slack_of, wants_slack
from probetrace.linalg.derivatives import Applied


@dataclass(frozen=True)
class Reduction:
    """An easier system whose residual has the norm of the original's, such as an even-odd Schur complement.

    `M x = b` is solved by `x = solution(b, y)`, where `operator y = source(b)`.
    """

    operator: Operator
    source: Callable[[Tensor], Tensor]
    solution: Callable[[Tensor, Tensor], Tensor]


class Outline(NamedTuple):
    """What a solver's price depends on: the entries that a product reads, and the rows of a largest separator."""

    entries: int
    girth: Callable[[], int]


class Operator(ABC):
    """A square linear map. A subclass sets `size` and `dtype`, and writes `apply` and, for training, `apply_adjoint`.

    Those two take an L x k tensor of the operator's own dtype and device. `operator @ x` takes anything.
    """

    size: int
    dtype: torch.dtype
    device: torch.device = CPU
    name: str = "the matrix"
    hermitian: bool = False
    #: Whether it runs no user code, so that threads may share it and a `fixed` copy cannot change.
    stored: bool = True

    @abstractmethod
    def apply(self, block: Tensor) -> Tensor: ...

    def apply_adjoint(self, block: Tensor) -> Tensor:
        if self.hermitian:
            return self.apply(block)
        raise InputError(
            f"{self.name} has no adjoint, which gradients and training need. "
            "Pass adjoint= or hermitian=True to as_operator, or give the LinearOperator an rmatvec."
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def accuracy(self) -> float:
        """The relative error to expect of one application."""
        return torch.finfo(self.dtype).eps

    def adjoint(self) -> Operator:
        return _Adjoint(self)

    def fixed(self) -> Operator:
        """This operator as it is now. Later changes to a user's arrays do not reach it."""
        return self

    def to(self, device: torch.device) -> Operator:
        """This operator on a device. One that cannot move stays, and its vectors travel to it."""
        return self

    def matrix(self) -> sp.csr_matrix | None:
        """The entries, if they are known."""
        return None

    def graph(self) -> sp.csr_matrix | None:
        """A sparse matrix along whose edges this operator's entries decay: for an inverse, the matrix inverted."""
        return self.matrix()

    def outline(self) -> Outline:
        """No entries means that they are not known."""
        return Outline(0, lambda: self.size)

    def expect(self, columns: int) -> None:
        """Says that so many vectors will follow, which may make a factorisation worth its price."""
        return None

    def reduction(self) -> Reduction | None:
        """A system that iterative solvers should take in place of this one."""
        return None

    def kernel(self) -> Callable[..., None] | None:
        """A compiled BiCGSTAB for this operator on the CPU: see `kernels.bicgstab.solve_columns`."""
        return None

    @classmethod
    def apply_each(cls, operators: Sequence[Any], blocks: Tensor, adjoint: bool = False) -> Tensor:
        """Operator i on `blocks[i]`, without gradients."""
        pairs = list(zip(operators, blocks, strict=True))
        work = blocks.numel() * 8 if all(each.stored for each in operators) else 0
        return torch.stack(thread_map(lambda pair: pair[0].act(pair[1], adjoint), pairs, work))

    def act(self, block: Tensor, adjoint: bool = False) -> Tensor:
        """Apply to an L x k tensor of any dtype and device, without gradients."""
        self.require_fit(block)
        block = plain(block)
        if block.dtype == self.dtype and block.device == self.device and block.numel():
            with own_precision():
                result = self.apply_adjoint(block.contiguous()) if adjoint else self.apply(block.contiguous())
                self.charge(block, result)
            return result
        wanted = torch.promote_types(block.dtype, self.dtype)
        if not block.numel():
            return block.to(wanted)
        if block.is_complex() and not self.dtype.is_complex:
            parts = self.act(torch.cat([block.real, block.imag], dim=1), adjoint)
            return parts[:, : block.shape[1]] + 1j * parts[:, block.shape[1] :]
        result = self.act(block.to(self.device, self.dtype), adjoint)
        return result.to(block.device, torch.promote_types(wanted, result.dtype))

    def require_fit(self, block: Tensor) -> None:
        if block.shape[0] != self.size:
            raise InputError(f"{self.name} has size {self.size}, but the vectors have length {block.shape[0]}")

    def charge(self, block: Tensor, result: Tensor) -> None:
        charge(products=block.shape[1], slack=slack_of(self.accuracy, block, result) if wants_slack() else 0)

    def has_parameters(self) -> bool:
        """Whether a derivative is being taken through the operator itself."""
        return False

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        """`act`, with derivatives."""
        return Applied.apply(block, None, self.fixed(), adjoint)

    def __matmul__(self, vectors: Any) -> Any:
        """Apply to a vector or a block. An array gives an array, and a tensor a differentiable tensor.

        With another operator, the result is their product, which is not computed until it is used.
        """
        if isinstance(vectors, Operator):
            return Product(self, vectors)
        tensor = as_dense(vectors)
        if tensor.ndim not in (1, 2):
            raise InputError(f"{self.name} applies to a vector or an L x k block, not to shape {tuple(tensor.shape)}")
        block = tensor[:, None] if tensor.ndim == 1 else tensor
        self.require_fit(block)
        if not isinstance(vectors, Tensor):
            return self.act(block).numpy().reshape(tensor.shape)
        operator = self if block.device == CPU else self.to(block.device)
        with own_precision():
            result = operator.traced(block) if any_derivatives() else operator.act(block)
        return result if tensor.ndim == 2 else result[:, 0]


class Wrapper(Operator):
    """An operator that is made of another, which is the one that charges the cost."""

    #: Whether it is linear in that operator, as an adjoint is and a logarithm is not.
    is_linear = True

    def __init__(self, inner: Operator) -> None:
        self.inner, self.stored = inner, inner.stored
        self.size, self.dtype, self.device, self.name = inner.size, inner.dtype, inner.device, inner.name

    @abstractmethod
    def around(self, inner: Operator) -> Operator:
        """The same construction on another operator."""

    @property
    def accuracy(self) -> float:
        return self.inner.accuracy

    def fixed(self) -> Operator:
        return self if (inner := self.inner.fixed()) is self.inner else self.around(inner)

    def to(self, device: torch.device) -> Operator:
        return self if (inner := self.inner.to(device)) is self.inner else self.around(inner)

    def graph(self) -> sp.csr_matrix | None:
        return self.inner.graph()

    def expect(self, columns: int) -> None:
        self.inner.expect(columns)

    def charge(self, block: Tensor, result: Tensor) -> None:
        return None

    def has_parameters(self) -> bool:
        return self.inner.has_parameters()


class _Adjoint(Wrapper):
    def around(self, inner: Operator) -> Operator:
        return inner.adjoint()

    def apply(self, block: Tensor) -> Tensor:
        return self.inner.act(block, adjoint=True)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.inner.act(block)

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        return self.inner.traced(block, not adjoint)


class Product(Operator):
    """The `factors` applied one after another, from the right."""

    def __init__(self, *operators: Operator) -> None:
        self.factors: list[Operator] = [part for each in operators for part in getattr(each, "factors", [each])]
        first, last = self.factors[0], self.factors[-1]
        if first.size != last.size:
            raise InputError(f"operators of sizes {first.size} and {last.size} cannot be multiplied")
        self.size, self.device, self.stored = first.size, first.device, all(each.stored for each in self.factors)
        self.dtype = reduce(torch.promote_types, (each.dtype for each in self.factors))
        self.name = first.name

    @property
    def accuracy(self) -> float:
        return max(each.accuracy for each in self.factors)

    def _of(self, factors: list[Operator]) -> Operator:
        return self if all(map(is_, factors, self.factors)) else Product(*factors)

    def fixed(self) -> Operator:
        return self._of([each.fixed() for each in self.factors])

    def to(self, device: torch.device) -> Operator:
        return self._of([each.to(device) for each in self.factors])

    def graph(self) -> sp.csr_matrix | None:
        """That of the factor which reaches furthest: one that is no plain matrix."""
        return next((each for each in self.factors if each.matrix() is None), self.factors[0]).graph()

    def expect(self, columns: int) -> None:
        for each in self.factors:
            each.expect(columns)

    def apply(self, block: Tensor) -> Tensor:
        return reduce(lambda vectors, each: each.act(vectors), self.factors[::-1], block)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return reduce(lambda vectors, each: each.act(vectors, adjoint=True), self.factors, block)

    def charge(self, block: Tensor, result: Tensor) -> None:
        return None

    def has_parameters(self) -> bool:
        return any(each.has_parameters() for each in self.factors)

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        return reduce(lambda vectors, each: each.traced(vectors, adjoint), self.factors[:: 1 if adjoint else -1], block)


def column_blocks(size: int, columns: int) -> Iterator[range]:
    """As many columns at a time as stay in the processor's cache."""
    width = max(16, 2**16 // size // 16 * 16)
    return (range(start, min(start + width, columns)) for start in range(0, columns, width))


def columns_of(operator: Operator, wanted: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of an operator's columns, or of the `wanted` ones, each with its columns' numbers."""
    wanted = np.arange(operator.size) if wanted is None else wanted
    operator.expect(len(wanted))
    for part in column_blocks(operator.size, len(wanted)):
        numbers, units = wanted[part.start : part.stop], np.zeros((operator.size, len(part)))
        units[numbers, np.arange(len(part))] = 1
        yield numbers, operator.act(torch.from_numpy(units)).numpy()


def dense_entries(operator: Operator) -> Tensor:
    """All the entries, in double precision on the CPU."""
    require_memory(32 * operator.size**2, f"holding all the entries of an operator on {operator.name}")
    return torch.from_numpy(np.concatenate([block for _, block in columns_of(operator)], axis=1))


def apply_together(operators: Sequence[Operator], blocks: Tensor, adjoint: bool = False) -> Tensor:
    """Operator i on `blocks[i]`, in their class's own batched way if they share one."""
    kinds = {type(each) for each in operators}
    return (kinds.pop() if len(kinds) == 1 else Operator).apply_each(operators, blocks, adjoint)
