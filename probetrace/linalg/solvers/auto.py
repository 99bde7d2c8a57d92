"""The solver that chooses among the others, and solvers by name."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from torch import Tensor

from probetrace.base.errors import InputError, ProbetraceWarning
from probetrace.linalg.solvers.bicgstab import BiCGSTAB
from probetrace.linalg.solvers.direct import Direct, Factorisation
from probetrace.linalg.solvers.solver import Attempt, Solver, System

SolverMethod = Literal["auto", "bicgstab", "torch", "lu"]
# Beyond this size the factors may not fit in memory.
_LARGEST_FALLBACK = 50_000


@dataclass(frozen=True)
class Auto(BiCGSTAB):
    """BiCGSTAB, then LU if that fails."""

    def attempt(self, systems: Sequence[System], sources: Sequence[Tensor], adjoint: bool) -> list[Attempt]:
        direct = Direct(self.rtol)
        if any(Factorisation in each.kept for each in systems):
            return direct.attempt(systems, sources, adjoint)
        attempts = super().attempt(systems, sources, adjoint)
        for n, (system, b) in enumerate(zip(systems, sources, strict=True)):
            if attempts[n].failure and len(b) <= _LARGEST_FALLBACK and system.operator.matrix() is not None:
                (attempts[n],) = direct.attempt([system], [b], adjoint)
        return attempts


def make_solver(
    method: SolverMethod = "auto", rtol: float | None = None, max_iterations: int | None = None, jacobi: bool = False
) -> Solver:
    if method not in get_args(SolverMethod):
        raise InputError(f"method is {method!r}, but must be one of {', '.join(get_args(SolverMethod))}")
    if method != "lu":
        return (Auto if method == "auto" else BiCGSTAB)(rtol, max_iterations, jacobi, compiled=method != "torch")
    if jacobi:
        warnings.warn("jacobi has no effect on the lu method, which scales the matrix itself", ProbetraceWarning, 3)
    return Direct(rtol)
