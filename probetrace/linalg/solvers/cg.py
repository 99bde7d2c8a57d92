"""Conjugate gradients as a solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from probetrace.linalg.kernels.cg import WeightedCsr, csr_cg
from probetrace.linalg.kernels.csr import as_csr
from probetrace.linalg.solvers.iterative import Columns, Iterative, each_of, run_in_torch, run_kernels
from probetrace.linalg.solvers.preconditioners import inverse_diagonal, prepared
from probetrace.linalg.solvers.solver import System
from probetrace.linalg.solvers.torch_iterations import cg_cycle
from probetrace.linalg.stored import SparseOperator


@dataclass(frozen=True)
class CG(Iterative):
    """Solves M x = b for a Hermitian positive definite M, with one product an iteration (Hestenes and Stiefel, 1952).

    Args:
        rtol: The true relative residual to reach: by default 1e-8, or 1e-5 in single precision.
        max_iterations: By default 10 L, from 1,000 to 20,000.
        preconditioner: "jacobi", "amg", or a Hermitian positive definite matrix or function that is close to M^-1.
        compiled: False runs the torch iteration, which every GPU does, on the CPU too.

    Raises:
        InputError: For an argument out of range.
    """

    _products_per_iteration = 1

    def run(
        self,
        systems: Sequence[System],
        sources: Sequence[Tensor],
        adjoint: bool,
        tolerances: np.ndarray,
        limits: tuple[int, int],
    ) -> list[Columns]:
        # A function that is solved by this method has been called Hermitian, and need not have an adjoint.
        operators = [each.operator for each in systems]
        operators = [each.adjoint() if adjoint and each.stored and not each.hermitian else each for each in operators]
        if (
            self.is_diagonal
            and self.uses_kernels(operators)
            and all(isinstance(each, SparseOperator) for each in operators)
        ):
            return run_kernels([self._kernel(each) for each in operators], sources, tolerances, limits)
        precondition = None if self.preconditioner is None else each_of([self._helper(each) for each in systems])
        return run_in_torch(partial(cg_cycle, precondition), operators, sources, tolerances, limits[0])

    def _kernel(self, operator: Any) -> Any:
        real = operator.csr.data.real.dtype
        weights = np.ones(operator.size, real) if self.preconditioner is None else abs(inverse_diagonal(operator))
        return partial(csr_cg, WeightedCsr(*as_csr(operator.csr), weights.astype(real)))

    def _helper(self, system: System) -> Any:
        return system.remembered(
            ("preconditioner", False), lambda: prepared(self.preconditioner, system.operator, False)
        )
