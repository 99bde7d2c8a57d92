"""BiCGSTAB as a solver: it preconditions the systems, and picks the compiled or the torch iteration."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.base.parallel import thread_map
from probetrace.linalg.arrays import CPU, SINGLE
from probetrace.linalg.kernels.shadow import shadow_residual
from probetrace.linalg.operators import Operator, Reduction
from probetrace.linalg.solvers.solver import Attempt, Solver, System, norm_ratio, over_columns
from probetrace.linalg.solvers.torch_bicgstab import iterate
from probetrace.linalg.stored import SparseOperator, block_diagonal

# Multiplications that a typical solve spends on one entry of its sources.
WORK_PER_ENTRY = 200


class Columns(NamedTuple):
    """Solutions, with a true relative residual and an iteration count for each."""

    x: Tensor
    residuals: np.ndarray
    iterations: np.ndarray


@dataclass(frozen=True)
class BiCGSTAB(Solver):
    max_iterations: int | None = None
    jacobi: bool = False
    compiled: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_iterations is not None and self.max_iterations < 1:
            raise InputError(f"max_iterations is {self.max_iterations}, but must be at least 1")

    def limit(self, size: int) -> int:
        return self.max_iterations or min(max(1000, 10 * size), 20_000)

    def attempt(self, systems: Sequence[System], sources: Sequence[Tensor], adjoint: bool) -> list[Attempt]:
        rtol = self.tolerance(sources[0].dtype)
        return [
            self.judged(*pair, rtol) for pair in zip(systems, self.run(systems, sources, adjoint, rtol), strict=True)
        ]

    def judged(self, system: System, found: Columns, rtol: float) -> Attempt:
        iterations, residual, failure = int(found.iterations.max()), float(found.residuals.max()), None
        if not residual <= rtol:
            failure = (
                f"BiCGSTAB did not converge on {system.operator.name}: {iterations} iterations leave a relative "
                f"residual of {residual:.1e}, above rtol {rtol:.1e}. The matrix may be singular or ill-conditioned. "
                f"Try {'double precision, ' * (found.x.dtype in SINGLE)}the lu method, a preconditioner, or a larger "
                "max_iterations or rtol."
            )
        return Attempt(found.x, iterations, 2 * int(found.iterations.sum()) + len(found.iterations), residual, failure)

    def run(self, systems: Sequence[System], sources: Sequence[Tensor], adjoint: bool, rtol: Any) -> list[Columns]:
        """`rtol` is a number, or one for each column."""
        tolerances = np.zeros((len(systems), sources[0].shape[1])) + rtol
        operators = [each.operator.adjoint() if adjoint else each.operator for each in systems]
        found = [jacobi_reduction(each) if self.jacobi else each.reduction() for each in operators]
        reductions = [each for each in found if each is not None]
        limit = self.limit(operators[0].size)
        if len(reductions) < len(operators):
            return _iterate_each(operators, sources, tolerances, limit, self.compiled)
        reduced = [reduction.source(b) for reduction, b in zip(reductions, sources, strict=True)]
        ratios = np.array([norm_ratio(small, b) for small, b in zip(reduced, sources, strict=True)])
        solved = _iterate_each(
            [each.operator for each in reductions], reduced, tolerances / ratios, limit, self.compiled
        )
        return [
            Columns(reduction.solution(b, each.x), each.residuals * ratio, each.iterations)
            for reduction, b, each, ratio in zip(reductions, sources, solved, ratios, strict=True)
        ]


def jacobi_reduction(operator: Operator) -> Reduction:
    """Precondition from the right with the diagonal, which leaves the residual as it is."""
    matrix = operator.matrix()
    if matrix is None:
        raise InputError(f"the Jacobi preconditioner needs the diagonal of {operator.name}, which is matrix-free")
    diagonal = matrix.diagonal()
    scales = 1 / np.where(diagonal == 0, 1, diagonal)
    scaled = sp.csr_matrix((matrix.data * scales[matrix.indices], matrix.indices, matrix.indptr), shape=matrix.shape)
    column = torch.tensor(scales[:, None], device=operator.device)
    return Reduction(SparseOperator(scaled, operator.name, operator.device), lambda b: b, lambda b, y: column * y)


def _iterate_each(
    operators: Sequence[Operator], sources: Sequence[Tensor], tolerances: np.ndarray, limit: int, compiled: bool
) -> list[Columns]:
    kernels = [operator.kernel() if compiled and operator.device == CPU else None for operator in operators]
    if None not in kernels:
        work = len(kernels) * sources[0].numel() * WORK_PER_ENTRY
        return thread_map(
            lambda i: _run_kernel(kernels[i], sources[i], tolerances[i], limit), range(len(kernels)), work
        )
    stacked = torch.stack(list(sources))
    goals = torch.tensor(tolerances, device=stacked.device)
    x, residuals, iterations = iterate(_joint_product(operators), stacked, goals, limit)
    return list(map(Columns, x, residuals.double().cpu().numpy(), iterations.cpu().numpy()))


def _run_kernel(solve: Any, sources: Tensor, tolerances: np.ndarray, limit: int) -> Columns:
    b = np.ascontiguousarray(sources.numpy())
    x, residuals, iterations = np.empty_like(b), np.empty(b.shape[1]), np.empty(b.shape[1], np.int64)
    shadow = shadow_residual(len(b))
    over_columns(
        lambda start, stop: solve(b, x, tolerances, residuals, iterations, start, stop, shadow, limit),
        b.shape[1],
        b.size * WORK_PER_ENTRY,
    )
    return Columns(torch.from_numpy(x), residuals, iterations)


def _joint_product(operators: Sequence[Any]) -> Callable[[Tensor], Tensor]:
    if all(isinstance(operator, SparseOperator) for operator in operators):
        matrix = block_diagonal(operators)
        return lambda blocks: (matrix @ blocks.flatten(0, 1)).reshape(blocks.shape)
    return lambda blocks: torch.stack([each.apply(block) for each, block in zip(operators, blocks, strict=True)])
