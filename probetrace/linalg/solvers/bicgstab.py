"""BiCGSTAB as a solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.linalg.operators import Operator, Reduction
from probetrace.linalg.solvers.iterative import Columns, Iterative, run_in_torch, run_kernels
from probetrace.linalg.solvers.preconditioners import entries_for, inverse_diagonal, prepared
from probetrace.linalg.solvers.solver import System, norm_ratio
from probetrace.linalg.solvers.torch_iterations import bicgstab_cycle
from probetrace.linalg.stored import SparseOperator


@dataclass(frozen=True)
class BiCGSTAB(Iterative):
    """Solves M x = b for any square M, with two products an iteration (van der Vorst, 1992).

    Args:
        rtol: The true relative residual to reach: by default 1e-8, or 1e-5 in single precision.
        max_iterations: By default 10 L, from 1,000 to 20,000.
        preconditioner: "jacobi", "amg", or a matrix or function that is close to M^-1.
        compiled: False runs the torch iteration, which every GPU does, on the CPU too.

    Raises:
        InputError: For an argument out of range.
    """

    _products_per_iteration = 2

    def run(
        self,
        systems: Sequence[System],
        sources: Sequence[Tensor],
        adjoint: bool,
        tolerances: np.ndarray,
        limits: tuple[int, int],
    ) -> list[Columns]:
        operators = [each.operator.adjoint() if adjoint else each.operator for each in systems]
        found = [self._reduction(*pair, adjoint) for pair in zip(systems, operators, strict=True)]
        reductions = [each for each in found if each is not None]
        if len(reductions) < len(operators):
            return self._iterate(operators, sources, tolerances, limits)
        reduced = [reduction.source(b) for reduction, b in zip(reductions, sources, strict=True)]
        ratios = np.array(
            [
                np.ones(b.shape[1]) if small is b else norm_ratio(small, b)
                for small, b in zip(reduced, sources, strict=True)
            ]
        )
        solved = self._iterate([each.operator for each in reductions], reduced, tolerances / ratios, limits)
        return [
            each._replace(x=reduction.solution(b, each.x), residuals=each.residuals * ratio)
            for reduction, b, each, ratio in zip(reductions, sources, solved, ratios, strict=True)
        ]

    def _reduction(self, system: System, operator: Operator, adjoint: bool) -> Reduction | None:
        """Preconditioning is from the right, which leaves the residual as it is."""
        if self.preconditioner is None:
            return operator.reduction()
        if self.is_diagonal:
            return _scaled(operator)
        helper = system.remembered(
            ("preconditioner", adjoint), lambda: prepared(self.preconditioner, operator, adjoint)
        )
        return Reduction(_Preconditioned(operator, helper), lambda b: b, lambda b, y: helper(y))

    def _iterate(
        self, operators: Sequence[Operator], sources: Sequence[Tensor], tolerances: np.ndarray, limits: tuple[int, int]
    ) -> list[Columns]:
        if self.uses_kernels(operators) and None not in (kernels := [each.kernel() for each in operators]):
            return run_kernels(kernels, sources, tolerances, limits)
        return run_in_torch(bicgstab_cycle, operators, sources, tolerances, limits[0])


def _scaled(operator: Operator) -> Reduction:
    matrix, scales = entries_for("jacobi", operator), inverse_diagonal(operator)
    scaled = sp.csr_matrix((matrix.data * scales[matrix.indices], matrix.indices, matrix.indptr), shape=matrix.shape)
    column = torch.tensor(scales[:, None], device=operator.device)
    return Reduction(SparseOperator(scaled, operator.name, operator.device), lambda b: b, lambda b, y: column * y)


class _Preconditioned(Operator):
    def __init__(self, operator: Operator, helper: Callable[[Tensor], Tensor]) -> None:
        self.operator, self.helper = operator, helper
        self.size, self.dtype, self.device = operator.size, operator.dtype, operator.device

    def apply(self, block: Tensor) -> Tensor:
        return self.operator.apply(self.helper(block))
