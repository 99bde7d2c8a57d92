"""One matrix's LU factors, made at first use and kept."""

import numpy as np
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.kernels.csr import as_csr
from probetrace.linalg.kernels.lu import Factors, lu_columns, pivoted_factors, planned_factors
from probetrace.linalg.matrices import SparseOperator
from probetrace.linalg.operators import Operator
from probetrace.linalg.solvers.iterative import Attempt, over_columns
from probetrace.linalg.solvers.ordering import plan_for


class Factorisation:
    def __init__(self, operator: Operator) -> None:
        matrix = operator.matrix()
        if matrix is None:
            raise InputError(f"the LU solver needs the entries of {operator.name}, which is matrix-free; use BiCGSTAB")
        self.system = SparseOperator(matrix)
        plan = plan_for(matrix)
        self.pivoted = plan is None
        self.factors: Factors | None = planned_factors(plan, as_csr(matrix)) if plan else pivoted_factors(matrix)

    def attempt(self, sources: Tensor, rtol: float, adjoint: bool) -> Attempt:
        b = np.ascontiguousarray(sources.cpu().numpy())
        x, residuals = np.empty_like(b), np.full(b.shape[1], np.inf)
        factors, matrix = self.factors, as_csr((self.system.adjoint() if adjoint else self.system).matrix())
        if factors is not None:
            over_columns(
                lambda start, stop: lu_columns(factors, adjoint, matrix, b, x, rtol, residuals, start, stop),
                b.shape[1],
                b.shape[1] * (len(factors.lower.values) + len(factors.upper.values)),
            )
        if not self.pivoted and not residuals.max() <= rtol:
            self.pivoted, self.factors = True, pivoted_factors(self.system.csr)
            return self.attempt(sources, rtol, adjoint)
        return Attempt(torch.from_numpy(x).to(sources.device), residuals, np.zeros(b.shape[1], np.int64))
