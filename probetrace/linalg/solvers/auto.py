"""The solver that chooses among the others, and solvers by name."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor

from probetrace.base.errors import InputError, ProbetraceWarning
from probetrace.base.parallel import thread_map
from probetrace.linalg.arrays import CPU
from probetrace.linalg.solvers.bicgstab import BiCGSTAB
from probetrace.linalg.solvers.cg import CG
from probetrace.linalg.solvers.direct import Direct, Factorisation, factorisation
from probetrace.linalg.solvers.iterative import WORK_PER_ENTRY, Iterative
from probetrace.linalg.solvers.prices import (
    diagonal_of,
    direct_seconds,
    fewest_products,
    is_definite,
    least_direct_seconds,
    multigrid_seconds,
    product_seconds,
)
from probetrace.linalg.solvers.solver import Attempt, Solver, System
from probetrace.linalg.stored import DenseOperator, SparseOperator

SolverMethod = Literal["auto", "bicgstab", "torch", "lu", "cg"]
_METHODS = get_args(SolverMethod)
# Up to this many entries a pattern's analysis costs too little to be put off; up to this size dense LU is quickest.
_SMALL_PATTERN, _SMALL_DENSE = 20_000, 2000
# A diagonal that varies by more than this factor is worth scaling by.
_UNEVEN = 3
# Factors that cost so few products need no second thought; multigrid that takes more cycles has failed.
_CHEAP, _CYCLES = 20, 200


@dataclass(frozen=True)
class Auto(Solver):
    """Solves M x = b in the way that it expects to be quickest. `inverse(M).choice` says which, and why.

    It prices a factorisation from M's pattern and the number of right-hand sides. Unless that is cheap it starts an
    iteration, CG if M is Hermitian with a positive diagonal and else BiCGSTAB, and measures how fast it converges. It
    turns to the factorisation, or to multigrid, once the rest of the iteration would cost more.

    Args:
        rtol: The true relative residual to reach: by default 1e-8, or 1e-5 in single precision.
        max_iterations: For the iteration.
        preconditioner: For the iteration, which is then always tried first. By default the diagonal, where it helps.

    Raises:
        InputError: For an argument out of range.
    """

    max_iterations: int | None = None
    preconditioner: Any = None

    def __post_init__(self) -> None:
        if self.rtol is not None or self.max_iterations is not None or self.preconditioner is not None:
            # It refuses what is out of range.
            BiCGSTAB(self.rtol, self.max_iterations, self.preconditioner)

    def attempt(self, systems: Sequence[System], sources: Sequence[Tensor], adjoint: bool) -> list[Attempt]:
        if sources[0].device == CPU:
            work = len(systems) * sources[0].numel() * WORK_PER_ENTRY
            return thread_map(lambda n: self._attempt(systems[n], sources[n], adjoint), range(len(systems)), work)
        # A GPU takes all the systems at once, and only failures go to the CPU.
        attempts = BiCGSTAB(self.rtol, self.max_iterations, self.preconditioner).attempt(systems, sources, adjoint)
        return [self._rescued(systems[n], sources[n], adjoint, each) for n, each in enumerate(attempts)]

    def _attempt(self, system: System, b: Tensor, adjoint: bool) -> Attempt:
        operator = system.operator
        if Factorisation in system.kept and factorisation(system).is_made:
            return self._direct(system, b, adjoint, system.reason or "its factors were at hand")
        if isinstance(operator, DenseOperator) and operator.size <= _SMALL_DENSE and self.preconditioner is None:
            return self._direct(system, b, adjoint, "the matrix is dense and small")
        if self.preconditioner is None and operator.outline().entries:
            return self._by_price(system, b, adjoint)
        system.reason = (
            "the matrix's entries are not known" if self.preconditioner is None else "a preconditioner was given"
        )
        return self._rescued(system, b, adjoint, iteration_for(system, self).attempt([system], [b], adjoint)[0])

    def _by_price(self, system: System, b: Tensor, adjoint: bool) -> Attempt:
        """The iteration runs against a guess of the factors' price first, which spares it the analysis if it wins."""
        operator, columns, spent = system.operator, max(system.expected, b.shape[1]), 0
        product, multigrid = product_seconds(system, columns), multigrid_seconds(system, columns)
        is_small = isinstance(operator, SparseOperator) and operator.csr.nnz <= _SMALL_PATTERN
        least = 0.0
        for pricing in [direct_seconds] if is_small else [least_direct_seconds, direct_seconds]:
            direct = pricing(system, columns)
            price = min(direct, multigrid) / product
            if price <= _CHEAP or price <= (least := max(least, fewest_products(system, self.tolerance(b.dtype)))):
                continue
            iteration, least = iteration_for(system, self), 1.5 * price
            steps = max(int(price / iteration._products_per_iteration), 1) if math.isfinite(price) else 0
            (attempt,) = iteration.attempt([system], [b], adjoint, steps)
            spent += attempt.products
            if attempt.failure is None or not steps:
                rival = f"cost about {steps} or more" if steps else "not fit in memory"
                system.reason = f"it took {attempt.iterations} iterations, and factors would {rival}"
                return self._rescued(system, b, adjoint, attempt._replace(products=spent))
        reason = f"for {columns} right-hand sides it costs {price:.0f} products each, and plain iteration more"
        if multigrid < direct:
            system.reason = reason
            attempt = self._rescued(
                system, b, adjoint, CG(self.rtol, _CYCLES, "amg").attempt([system], [b], adjoint)[0]
            )
        else:
            attempt = self._direct(system, b, adjoint, reason)
        return attempt._replace(products=attempt.products + spent)

    def _direct(self, system: System, b: Tensor, adjoint: bool, reason: str) -> Attempt:
        system.reason = reason
        return Direct(self.rtol).attempt([system], [b], adjoint)[0]

    def _rescued(self, system: System, b: Tensor, adjoint: bool, attempt: Attempt) -> Attempt:
        if attempt.failure is None or not b.isfinite().all() or system.operator.matrix() is None:
            return attempt
        if np.isfinite(direct_seconds(system, 1)):
            return self._direct(system, b, adjoint, f"{system.choice} did not converge")
        if system.choice.startswith(CG.__name__):
            return BiCGSTAB(self.rtol, self.max_iterations, "jacobi").attempt([system], [b], adjoint)[0]
        return attempt


def iteration_for(system: System, auto: Auto) -> Iterative:
    """The iteration that `auto` would try on this system."""
    helper = auto.preconditioner
    if helper is None and isinstance(system.operator, SparseOperator):
        sizes = abs(diagonal_of(system))
        helper = "jacobi" if 0 < _UNEVEN * sizes.min() < sizes.max() else None
    suits_cg = is_definite(system) and (helper is None or isinstance(helper, str))
    return (CG if suits_cg else BiCGSTAB)(auto.rtol, auto.max_iterations, helper)


def make_solver(
    method: SolverMethod = "auto",
    rtol: float | None = None,
    max_iterations: int | None = None,
    jacobi: bool = False,
    preconditioner: Any = None,
) -> Solver:
    if method not in _METHODS:
        raise InputError(f"method is {method!r}, but must be one of {', '.join(_METHODS)}")
    if jacobi and preconditioner is not None:
        raise InputError("jacobi is a preconditioner too; give only one of the two")
    if method == "lu":
        if preconditioner is not None:
            raise InputError("the lu method takes no preconditioner")
        if jacobi:
            warnings.warn("jacobi has no effect on the lu method, which scales the matrix itself", ProbetraceWarning, 3)
        return Direct(rtol)
    options = rtol, max_iterations, "jacobi" if jacobi else preconditioner
    return (
        Auto(*options)
        if method == "auto"
        else CG(*options)
        if method == "cg"
        else BiCGSTAB(*options, method != "torch")
    )
