"""What BiCGSTAB and conjugate gradients share: their options, their two paths, and their verdict on a solve."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.base.parallel import thread_map
from probetrace.linalg.arrays import CPU, SINGLE
from probetrace.linalg.kernels.shadow import shadow_residual
from probetrace.linalg.operators import Operator
from probetrace.linalg.solvers.preconditioners import NAMES
from probetrace.linalg.solvers.solver import Attempt, Solver, System, over_columns
from probetrace.linalg.solvers.torch_iterations import iterate
from probetrace.linalg.stored import SparseOperator, block_diagonal

# Multiplications that a typical solve spends on one entry of its sources.
WORK_PER_ENTRY = 200


class Columns(NamedTuple):
    """Solutions, with a true relative residual and an iteration count for each."""

    x: Tensor
    residuals: np.ndarray
    iterations: np.ndarray
    #: Unless they follow from the iterations: torch goes on multiplying columns that have finished.
    products: int | None = None


@dataclass(frozen=True)
class Iterative(Solver):
    max_iterations: int | None = None
    preconditioner: Any = None
    compiled: bool = True
    _products_per_iteration: ClassVar[int]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_iterations is not None and self.max_iterations < 1:
            raise InputError(f"max_iterations is {self.max_iterations}, but must be at least 1")
        if isinstance(self.preconditioner, str) and self.preconditioner not in NAMES:
            raise InputError(
                f"the preconditioner is {self.preconditioner!r}, but must be {', '.join(NAMES)} or an operator"
            )

    @property
    def is_diagonal(self) -> bool:
        """Whether the compiled iteration can apply the preconditioner, if there is one."""
        return self.preconditioner is None or (isinstance(self.preconditioner, str) and self.preconditioner == "jacobi")

    def limit(self, size: int) -> int:
        return self.max_iterations or min(max(1000, 10 * size), 20_000)

    def attempt(
        self, systems: Sequence[System], sources: Sequence[Tensor], adjoint: bool, price: int = 0
    ) -> list[Attempt]:
        """With a `price`, the compiled iteration gives up once it expects to need more further steps than that."""
        rtol = self.tolerance(sources[0].dtype)
        tolerances = np.zeros((len(systems), sources[0].shape[1])) + rtol
        found = self.run(systems, sources, adjoint, tolerances, (self.limit(len(sources[0])), price))
        return [self.judged(*pair, rtol) for pair in zip(systems, found, strict=True)]

    @abstractmethod
    def run(
        self,
        systems: Sequence[System],
        sources: Sequence[Tensor],
        adjoint: bool,
        tolerances: np.ndarray,
        limits: tuple[int, int],
    ) -> list[Columns]:
        """`tolerances` has a row for each system, and `limits` are the most iterations and the price."""

    def judged(self, system: System, found: Columns, rtol: float) -> Attempt:
        counts = found.iterations.tolist()
        iterations, residual, failure = max(counts), found.residuals.item(found.residuals.argmax()), None
        helper = self.preconditioner if isinstance(self.preconditioner, str) else "a preconditioner"
        system.choice = type(self).__name__ + ("" if self.preconditioner is None else f" with {helper}")
        if not residual <= rtol:
            failure = (
                f"{system.choice} did not converge on {system.operator.name}: {iterations} iterations leave a relative "
                f"residual of {residual:.1e}, above rtol {rtol:.1e}. The matrix may be singular or ill-conditioned"
                f"{', or not Hermitian and positive definite' * (self._products_per_iteration == 1)}. "
                f"Try {'double precision, ' * (found.x.dtype in SINGLE)}the lu method, a preconditioner, or a larger "
                "max_iterations or rtol."
            )
        products = found.products or self._products_per_iteration * sum(counts) + len(counts)
        return Attempt(found.x, iterations, products, residual, failure)

    def uses_kernels(self, operators: Sequence[Operator]) -> bool:
        return self.compiled and all(each.device == CPU for each in operators)


def run_kernels(
    kernels: Sequence[Any], sources: Sequence[Tensor], tolerances: np.ndarray, limits: tuple[int, int]
) -> list[Columns]:
    def solve(n: int) -> Columns:
        b = np.ascontiguousarray(sources[n].numpy())
        x, residuals, iterations = np.empty_like(b), np.empty(b.shape[1]), np.zeros(b.shape[1], np.int64)
        columns, shadow = (b, x, tolerances[n], residuals, iterations), shadow_residual(len(b))
        over_columns(
            lambda start, stop: kernels[n](columns, start, stop, shadow, limits), b.shape[1], b.size * WORK_PER_ENTRY
        )
        return Columns(torch.from_numpy(x), residuals, iterations)

    return thread_map(solve, range(len(kernels)), len(kernels) * sources[0].numel() * WORK_PER_ENTRY)


def run_in_torch(
    cycle: Callable[..., Tensor],
    operators: Sequence[Any],
    sources: Sequence[Tensor],
    tolerances: np.ndarray,
    limit: int,
) -> list[Columns]:
    stacked, multiply = torch.stack(list(sources)), each_of([each.apply for each in operators])
    if all(isinstance(operator, SparseOperator) for operator in operators):
        matrix = block_diagonal(operators)
        multiply = lambda blocks: (matrix @ blocks.flatten(0, 1)).reshape(blocks.shape)  # noqa: E731
    calls = itertools.count()

    def counted(blocks: Tensor) -> Tensor:
        next(calls)
        return multiply(blocks)

    x, residuals, iterations = iterate(cycle, counted, stacked, torch.tensor(tolerances, device=stacked.device), limit)
    products = itertools.repeat(next(calls) * stacked.shape[2])
    return list(map(Columns, x, residuals.double().cpu().numpy(), iterations.cpu().numpy(), products))


def each_of(functions: Sequence[Callable[[Tensor], Tensor]]) -> Callable[[Tensor], Tensor]:
    """Function i on block i."""
    if len(functions) == 1:
        return lambda blocks: functions[0](blocks[0])[None]
    return lambda blocks: torch.stack([each(block) for each, block in zip(functions, blocks, strict=True)])
