"""The direct solver: LU factors in double precision, made at first use and kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.kernels.csr import as_csr
from probetrace.linalg.kernels.lu import Factors, lu_columns, pivoted_factors, planned_factors
from probetrace.linalg.kernels.ordering import plan_for
from probetrace.linalg.operators import Operator
from probetrace.linalg.solvers.solver import Attempt, Solver, System, norms, over_columns
from probetrace.linalg.stored import SparseOperator, in_double

# A solution that refinement still moves by this fraction belongs to a matrix that is singular in double precision.
_NO_DIGITS = 0.03


@dataclass(frozen=True)
class Direct(Solver):
    def attempt(self, systems: Sequence[System], sources: Sequence[Tensor], adjoint: bool) -> list[Attempt]:
        return [
            factorisation(system).attempt(b, self.tolerance(b.dtype), adjoint)
            for system, b in zip(systems, sources, strict=True)
        ]


class Factorisation:
    """Elimination without pivoting first, since it is the quickest; with pivoting once that has failed."""

    def __init__(self, operator: Operator) -> None:
        matrix = operator.matrix()
        if matrix is None:
            raise InputError(f"the LU solver needs the entries of {operator.name}, which is matrix-free; use BiCGSTAB")
        self.system = in_double(SparseOperator(matrix, operator.name))
        self.matrix: sp.csr_matrix = self.system.matrix()
        plan = plan_for(matrix)
        self.pivoted = plan is None
        self.factors: Factors | None = (
            planned_factors(plan, as_csr(self.matrix)) if plan else pivoted_factors(self.matrix)
        )

    def attempt(self, sources: Tensor, rtol: float, adjoint: bool) -> Attempt:
        b = np.ascontiguousarray(sources.cpu().numpy(), self.matrix.dtype)
        x, error = self._solve(b, rtol, adjoint)
        if not self.pivoted and not error <= rtol:
            self.pivoted, self.factors = True, pivoted_factors(self.matrix)
            x, error = self._solve(b, rtol, adjoint)
        failure = None
        if not error <= rtol:
            residual, error = error, self._forward_error(b, x, adjoint) if np.isfinite(error) else error
            if not error <= _NO_DIGITS:
                failure = (
                    f"{self.system.name} is singular, or too nearly so for double precision: LU leaves a relative "
                    f"residual of {residual:.1e}, and refinement does not converge. Check the matrix, or try a shift."
                )
        return Attempt(torch.from_numpy(x).to(sources.device, sources.dtype), 0, b.shape[1], error, failure)

    def _solve(self, b: np.ndarray, rtol: float, adjoint: bool) -> tuple[np.ndarray, float]:
        """The solutions, and their largest relative residual."""
        x, residuals = np.empty_like(b), np.full(b.shape[1], np.inf)
        factors, matrix = self.factors, as_csr((self.system.adjoint() if adjoint else self.system).matrix())
        if factors is not None:
            over_columns(
                lambda start, stop: lu_columns(factors, adjoint, matrix, b, x, rtol, residuals, start, stop),
                b.shape[1],
                b.shape[1] * (len(factors.lower.values) + len(factors.upper.values)),
            )
        return x, float(residuals.max())

    def _forward_error(self, b: np.ndarray, x: np.ndarray, adjoint: bool) -> float:
        """Rounding x alone leaves a large residual if M is ill-conditioned or its rows differ in their units. Such a
        solve is sound if its backward error is small, and one more step of refinement then shows x's own error."""
        matrix = (self.system.adjoint() if adjoint else self.system).matrix()
        step = self._solve(b - matrix @ x, np.inf, adjoint)[0]
        moved, whole = (norms(torch.from_numpy(each)) for each in (step, x))
        return float(np.max(moved / np.where(whole > 0, whole, 1)))


def factorisation(system: System) -> Factorisation:
    return system.remembered(Factorisation, lambda: Factorisation(system.operator))
