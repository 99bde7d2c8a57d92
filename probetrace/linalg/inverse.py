"""The inverse of a matrix as an operator, and `bicgstab` for a single solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError, SolverError
from probetrace.linalg.matrices import as_operator, in_double
from probetrace.linalg.operators import CPU, Operator, StoredOperator, as_tensor, zero_with_gradient
from probetrace.linalg.solvers.direct import Factorisation
from probetrace.linalg.solvers.iterative import Attempt, attempt_each, norm_ratio
from probetrace.runs.settings import SolverMethod

# "auto" turns to LU after a failure only up to this size, beyond which the factors may not fit in memory.
_LARGEST_FALLBACK = 50_000
_SINGLE_REACH = 1e-6
_METHODS = get_args(SolverMethod)


@dataclass(frozen=True)
class Solution:
    """`x`, with the largest iteration count and the largest true relative residual of any column."""

    x: Any
    iterations: int
    residual: float


class Inverse(StoredOperator):
    """M^-1. Each application is a solve, which meets the tolerance or raises `SolverError`."""

    def __init__(
        self, system: Operator, method: SolverMethod, rtol: float | None, max_iterations: int | None, jacobi: bool
    ) -> None:
        if method not in _METHODS:
            raise InputError(f"method is {method!r}, but must be one of {', '.join(_METHODS)}")
        if rtol is not None and not 0 < rtol < 1:
            raise InputError(f"rtol is {rtol}, but must lie between 0 and 1")
        if max_iterations is not None and max_iterations < 1:
            raise InputError(f"max_iterations is {max_iterations}, but must be at least 1")
        self.system, self.method, self.jacobi = system, method, jacobi
        self.size, self.dtype, self.device, self.name = system.size, system.dtype, system.device, system.name
        self.single = system.dtype in (torch.float32, torch.complex64)
        self.rtol = rtol or (1e-5 if self.single else 1e-8)
        self.max_iterations = max_iterations or min(max(1000, 10 * self.size), 20_000)
        #: Of the latest solve.
        self.iterations, self.residual = 0, 0.0
        self._factorisation: Factorisation | None = None

    @property
    def hermitian(self) -> bool:  # type: ignore[override]
        return self.system.hermitian

    def graph(self) -> sp.csr_matrix | None:
        return self.system.graph()

    def to(self, device: torch.device) -> Operator:
        moved = self.system.to(device)
        return (
            self if moved is self.system else Inverse(moved, self.method, self.rtol, self.max_iterations, self.jacobi)
        )

    def apply(self, block: Tensor) -> Tensor:
        return self._solve_each([self], [block], adjoint=False)[0]

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self._solve_each([self], [block], adjoint=True)[0]

    def attach(self, block: Tensor, result: Tensor) -> Tensor:
        if self.system.leaf is not None:
            # d(M^-1 b) = M^-1 (db - dM x)
            block = block - zero_with_gradient(self.system.leaf, result)
        return super().attach(block, result)

    @classmethod
    def apply_each(cls, operators: Sequence[Any], blocks: Tensor, adjoint: bool = False) -> Tensor:
        alike = all(each.dtype == blocks.dtype and each.device == blocks.device for each in operators)
        if not alike:
            return torch.stack([each.act(block, adjoint) for each, block in zip(operators, blocks, strict=True)])
        return torch.stack(cls._solve_each(operators, blocks.detach().resolve_conj().contiguous().unbind(), adjoint))

    @staticmethod
    def _solve_each(inverses: Sequence[Inverse], sources: Sequence[Tensor], adjoint: bool) -> list[Tensor]:
        """Solve together, with the first one's settings, all the systems that are not solved directly."""
        lead = inverses[0]
        iterative = [i for i, each in enumerate(inverses) if each.method != "lu" and each._factorisation is None]
        attempts: dict[int, Attempt] = {}
        if iterative:
            systems = [inverses[i].system.adjoint() if adjoint else inverses[i].system for i in iterative]
            settings = lead.rtol, lead.max_iterations, lead.jacobi, lead.method != "torch"
            attempts.update(
                zip(iterative, attempt_each(systems, [sources[i] for i in iterative], *settings), strict=True)
            )
        return [each._finish(attempts.get(i), sources[i], adjoint) for i, each in enumerate(inverses)]

    def _finish(self, attempt: Attempt | None, sources: Tensor, adjoint: bool) -> Tensor:
        if attempt is None or (self.method == "auto" and self._should_fall_back(attempt, sources)):
            self._factorisation = self._factorisation or Factorisation(self.system)
            attempt = self._factorisation.attempt(sources, self.rtol, adjoint)
        self.judge(attempt, sources)
        return attempt.x

    def _should_fall_back(self, attempt: Attempt, sources: Tensor) -> bool:
        failed, small = not attempt.worst()[1] <= self.rtol, self.size <= _LARGEST_FALLBACK
        return failed and small and bool(sources.isfinite().all()) and self.system.matrix() is not None

    def judge(self, attempt: Attempt, sources: Tensor) -> None:
        self.iterations, self.residual = attempt.worst()
        if self.residual <= self.rtol:
            return
        if not sources.isfinite().all():
            raise InputError(f"a right-hand side for {self.name} has NaN or infinite entries")
        reached = f"a relative residual of {self.residual:.1e}, above rtol {self.rtol:.1e}"
        precision = "double precision, " if self.single else ""
        if self._factorisation is not None:
            raise SolverError(
                f"{self.name} is singular, or too nearly so: LU leaves {reached}. "
                f"Check the matrix; if it is only ill-conditioned, try {precision}a larger rtol."
            )
        raise SolverError(
            f"BiCGSTAB did not converge on {self.name}: {self.iterations} iterations leave {reached}. The matrix may "
            f"be singular or ill-conditioned. Try {precision}the lu method, jacobi, a larger max_iterations or rtol."
        )


def inverse(
    matrix: Any,
    rtol: float | None = None,
    *,
    method: SolverMethod = "auto",
    max_iterations: int | None = None,
    jacobi: bool = False,
    size: int | None = None,
) -> Inverse:
    """M^-1 as an operator, to a relative residual of `rtol` (1e-8, or 1e-5 in single precision).

    `method` is "bicgstab" (compiled on the CPU, torch elsewhere), "torch", "lu", or "auto": BiCGSTAB, then LU if
    that fails. `size` is for a matrix that is given as a function. A single-precision matrix is solved in double
    precision if `rtol` needs it.
    """
    system = as_operator(matrix, size)
    return Inverse(in_double(system) if rtol and rtol < _SINGLE_REACH else system, method, rtol, max_iterations, jacobi)


def bicgstab(
    matrix: Any,
    sources: Any,
    rtol: float | None = None,
    *,
    x0: Any = None,
    max_iterations: int | None = None,
    jacobi: bool = False,
    compiled: bool = True,
) -> Solution:
    """Solve M x = b for each column of `sources`, or raise `SolverError`.

    `sources` has shape (L,) or (L, k); with a list of n matrices it has shape (n, L, k). `x` has the same shape, and
    is an array or a differentiable tensor as `sources` is. `compiled=False` runs the torch iteration on the CPU too.
    """
    b = as_tensor(sources)
    method: SolverMethod = "bicgstab" if compiled else "torch"
    many = b.ndim == 3
    if not 1 <= b.ndim <= 3 or (many and (not isinstance(matrix, list | tuple) or len(matrix) != len(b))):
        raise InputError(
            f"sources of shape {tuple(b.shape)} must be (L,), (L, k), or (n, L, k) for a list of n matrices"
        )
    blocks = list(b) if many else [b if b.ndim == 2 else b[:, None]]
    inverses = []
    for number, each in enumerate(matrix if many else [matrix]):
        system = as_operator(each, blocks[0].shape[0], name=f"matrix {number}" if many else Operator.name)
        system = in_double(system) if b.dtype in (torch.float64, torch.complex128) else system
        inverses.append(
            Inverse(system if b.device == CPU else system.to(b.device), method, rtol, max_iterations, jacobi)
        )
    if b.numel() == 0:
        results = blocks
    elif x0 is not None:
        guess = as_tensor(x0).detach()
        if guess.shape != b.shape:
            raise InputError(f"x0 has shape {tuple(guess.shape)}, but the sources have {tuple(b.shape)}")
        results = list(map(_improve, inverses, blocks, guess.reshape(len(blocks), *blocks[0].shape)))
    elif many and all(each.size == b.shape[1] for each in inverses):
        results = list(Inverse.apply_each(inverses, b))
    else:
        results = [each.act(block) for each, block in zip(inverses, blocks, strict=True)]
    if isinstance(sources, Tensor) and (b.requires_grad or any(each.system.leaf is not None for each in inverses)):
        results = list(map(Inverse.attach, inverses, blocks, results))
    x = torch.stack(results) if many else results[0] if b.ndim == 2 else results[0][:, 0]
    return Solution(
        x if isinstance(sources, Tensor) else x.numpy(),
        max(each.iterations for each in inverses),
        max(each.residual for each in inverses),
    )


def _improve(solver: Inverse, sources: Tensor, guess: Tensor) -> Tensor:
    """Solve for the correction to a guess, to the tolerance that the original sources ask for."""
    system, sources = solver.system, sources.detach()
    if (sources.is_complex() or guess.is_complex()) and not system.dtype.is_complex:
        split = [
            torch.view_as_real(each.to(system.dtype.to_complex()).resolve_conj()).flatten(1)
            for each in (sources, guess)
        ]
        return torch.view_as_complex(_improve(solver, *split).unflatten(1, (-1, 2)).contiguous())
    b, guess = (each.to(system.device, system.dtype) for each in (sources, guess))
    guess = guess * (b != 0).any(0)
    remainder = b - system.act(guess)
    tolerances = solver.rtol / norm_ratio(remainder, b)
    step = attempt_each(
        [system], [remainder], tolerances, solver.max_iterations, solver.jacobi, solver.method != "torch"
    )[0]
    x = guess + step.x
    left = b - system.act(x)
    residuals = np.where((left == 0).all(0).cpu().numpy(), 0, norm_ratio(left, b))
    solver.judge(Attempt(x, residuals if x.isfinite().all() else residuals * np.nan, step.iterations), remainder)
    return x.to(sources.device)
