"""The direct solver: factors in double precision, made at first use and kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.base.lazy import lazy
from probetrace.base.parallel import thread_map
from probetrace.formats.limits import require_memory
from probetrace.linalg.elimination.pattern import HERMITIAN, pattern_of
from probetrace.linalg.elimination.rowwise import REFINEMENTS, Factors, lu_columns, pivoted_factors, planned_factors
from probetrace.linalg.elimination.supernodal import Forecast, Supernodal, forecast
from probetrace.linalg.kernels.csr import as_csr
from probetrace.linalg.operators import Operator
from probetrace.linalg.solvers.solver import Attempt, Solver, System, norm_ratio, norms, over_columns
from probetrace.linalg.stored import SparseOperator, in_double

# A solution that refinement still moves by this fraction belongs to a matrix that is singular in double precision.
_NO_DIGITS = 0.03
# Pivoting may fill the factors this many times more, and they are held twice.
_PIVOTING_BYTES = 6


@dataclass(frozen=True)
class Direct(Solver):
    """Solves M x = b by sparse LU on the CPU. The order of elimination is found once for all matrices of a pattern.

    Args:
        rtol: The relative residual that refinement aims for. Where rounding alone leaves more, as for an
            ill-conditioned matrix, the solve is judged by its estimated error, which then enters the error bar.

    Raises:
        InputError: For an argument out of range.
    """

    def attempt(self, systems: Sequence[System], sources: Sequence[Tensor], adjoint: bool) -> list[Attempt]:
        def solve(n: int) -> Attempt:
            attempt = factorisation(systems[n]).attempt(sources[n], self.tolerance(sources[n].dtype), adjoint)
            systems[n].choice = "Direct with pivoting" if factorisation(systems[n]).pivoted else "Direct"
            return attempt

        return thread_map(solve, range(len(systems)), len(systems) * sources[0].numel() * 50)


class Factorisation:
    """Elimination in the pattern's own order first, which is quickest; with free pivoting once that has failed."""

    def __init__(self, operator: Operator) -> None:
        matrix = operator.matrix()
        if matrix is None:
            raise InputError(f"the LU solver needs the entries of {operator.name}, which is matrix-free; use BiCGSTAB")
        self.system = in_double(SparseOperator(matrix, operator.name))
        self.matrix: sp.csr_matrix = self.system.matrix()
        self.pattern, self.pivoted = pattern_of(matrix), False

    @lazy
    def symmetry(self) -> int:
        return self.pattern.symmetry(self.matrix.data)

    @lazy
    def forecast(self) -> Forecast:
        return forecast(self.pattern, self.symmetry, np.iscomplexobj(self.matrix.data))

    @lazy
    def supernodal(self) -> Supernodal:
        return Supernodal(self.matrix, self.pattern, self.symmetry, self.system.name)

    @lazy
    def factors(self) -> Factors | Supernodal | None:
        return planned_factors(self.pattern.plan, as_csr(self.matrix)) if self.pattern.is_thin else self.supernodal

    @property
    def is_made(self) -> bool:
        return "factors" in vars(self)

    def attempt(self, sources: Tensor, rtol: float, adjoint: bool) -> Attempt:
        b = np.ascontiguousarray(sources.cpu().numpy(), self.matrix.dtype)
        x, error = self._solve(b, rtol, adjoint)
        if not (self.pivoted or error <= rtol or self._is_backward_stable(b, x, adjoint)):
            self._pivot()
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

    def verified(self, sources: Tensor) -> Attempt:
        """A solve after which the factors are accurate in themselves, and not only through refinement."""
        b = np.ascontiguousarray(sources.numpy(), self.matrix.dtype)
        if not (self.pivoted or self._is_backward_stable(b, self._solve(b, np.inf, False)[0], False, 1e-11)):
            self._pivot()
        return self.attempt(torch.from_numpy(b), 1e-9, False)

    def _pivot(self) -> None:
        require_memory(_PIVOTING_BYTES * self.forecast.kept_bytes, f"factorising {self.system.name} with pivoting")
        vars(self).pop("supernodal", None)
        vars(self).update(factors=pivoted_factors(self.matrix), pivoted=True)

    def _matrix(self, adjoint: bool) -> sp.csr_matrix:
        return self.system.adjoint().matrix() if adjoint and self.symmetry != HERMITIAN else self.matrix

    def _solve(self, b: np.ndarray, rtol: float, adjoint: bool) -> tuple[np.ndarray, float]:
        """The solutions, and their largest relative residual."""
        factors, matrix = self.factors, self._matrix(adjoint)
        if factors is None or (isinstance(factors, Supernodal) and factors.is_broken):
            return np.full_like(b, np.nan), np.inf
        if isinstance(factors, Supernodal):
            return _refined(factors, matrix, b, rtol, adjoint)
        x, residuals, parts = np.empty_like(b), np.empty(b.shape[1]), as_csr(matrix)
        over_columns(
            lambda start, stop: lu_columns(factors, adjoint, parts, b, x, rtol, residuals, start, stop),
            b.shape[1],
            b.shape[1] * (len(factors.lower.values) + len(factors.upper.values)),
        )
        return x, float(residuals.max())

    def _is_backward_stable(self, b: np.ndarray, x: np.ndarray, adjoint: bool, limit: float = 1e-14) -> bool:
        """Whether x solves a system that differs from ours by rounding, entry by entry. No pivoting can do better."""
        matrix = self._matrix(adjoint)
        with np.errstate(all="ignore"):
            return bool(np.isfinite(x).all() and (abs(b - matrix @ x) <= limit * (abs(matrix) @ abs(x) + abs(b))).all())

    def _forward_error(self, b: np.ndarray, x: np.ndarray, adjoint: bool) -> float:
        """Rounding x alone leaves a large residual if M is ill-conditioned or its rows differ in their units. One
        more step of refinement then shows x's own error."""
        step = self._solve(b - self._matrix(adjoint) @ x, np.inf, adjoint)[0]
        moved, whole = (norms(torch.from_numpy(each)) for each in (step, x))
        return float(np.max(moved / np.where(whole > 0, whole, 1)))


def _refined(
    factors: Supernodal, matrix: sp.csr_matrix, b: np.ndarray, rtol: float, adjoint: bool
) -> tuple[np.ndarray, float]:
    x = factors.solve(b, adjoint)
    for left in range(REFINEMENTS, 0, -1):
        if not np.isfinite(x).all():
            return x, np.inf
        remainder = b - matrix @ x
        residual = float(np.max(norm_ratio(torch.from_numpy(remainder), torch.from_numpy(b), empty=0.0)))
        if residual <= rtol or left == 1:
            break
        x += factors.solve(remainder, adjoint)
    return x, residual


def factorisation(system: System) -> Factorisation:
    return system.remembered(Factorisation, lambda: Factorisation(system.operator))
