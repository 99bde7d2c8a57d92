"""The inverse of a matrix as an operator."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from probetrace.base.errors import InputError, SolverError
from probetrace.linalg.arrays import SINGLE, own_precision, plain
from probetrace.linalg.cost import charge, slack_of, wants_slack
from probetrace.linalg.derivatives import Applied, solved_through
from probetrace.linalg.entries import Entries
from probetrace.linalg.matrices import UserMatrix, as_operator
from probetrace.linalg.null_space import Lifted, NullSpace
from probetrace.linalg.operators import Operator, Wrapper
from probetrace.linalg.shifts import Shifted
from probetrace.linalg.solvers.auto import Auto, SolverMethod, make_solver
from probetrace.linalg.solvers.solver import Attempt, Solver, System
from probetrace.linalg.stored import in_double

# The least relative residual that single precision can be expected to reach.
_SINGLE_REACH = 1e-6


class Inverse(Wrapper):
    """M^-1. Each application is a solve, which meets the solver's tolerance or raises `SolverError`.

    With `double`, a single-precision matrix is solved in double precision.
    """

    def __init__(self, inner: Operator, solver: Solver, double: bool = False) -> None:
        super().__init__(inner)
        self.solver, self.double = solver, double and inner.stored
        if self.double:
            self.dtype = torch.promote_types(self.dtype, torch.float64)
        #: Of the latest solve.
        self.iterations, self.residual = 0, 0.0
        self._latest: tuple[Operator, System] | None = None

    @property
    def hermitian(self) -> bool:  # type: ignore[override]
        return self.inner.hermitian

    @property
    def accuracy(self) -> float:
        return max(self.solver.tolerance(self.dtype), self.inner.accuracy)

    @property
    def choice(self) -> str:
        """The method of the latest solve and, if it was chosen automatically, why."""
        system = self.system()
        return (system.choice or "none yet") + (f", since {system.reason}" if system.reason else "")

    def expect(self, columns: int) -> None:
        self.system().expected = max(columns, self.system().expected)

    def __repr__(self) -> str:
        return f"the inverse of {self.name}, of size {self.size}; solver: {self.choice}"

    def system(self, matrix: Operator | None = None) -> System:
        """The matrix as it is now. Its factors are kept only for as long as it stays the same."""
        matrix = matrix or self.inner.fixed()
        if self._latest is None or self._latest[0] is not matrix:
            self._latest = matrix, System(in_double(matrix) if self.double else matrix)
        return self._latest[1]

    def around(self, inner: Operator) -> Inverse:
        return Inverse(inner, self.solver, self.double)

    def fixed(self, matrix: Operator | None = None) -> Inverse:
        matrix = matrix or self.inner.fixed()
        if matrix is self.inner:
            return self
        twin = self.around(matrix)
        twin._latest = matrix, self.system(matrix)
        return twin

    def apply(self, block: Tensor) -> Tensor:
        return self._solve_each([self], [block], adjoint=False)[0]

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self._solve_each([self], [block], adjoint=True)[0]

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        inner = self.inner
        if not inner.has_parameters():
            return super().traced(block, adjoint)
        if isinstance(inner, UserMatrix):
            entries, values = Entries.of(inner.source)
            return Applied.apply(block, values, InverseOfEntries(self, inner, entries), adjoint)
        fixed = self.fixed()
        return solved_through(
            lambda x: inner.traced(x, adjoint), lambda b: Applied.apply(b, None, fixed, adjoint), block
        )

    @classmethod
    def apply_each(cls, operators: Sequence[Any], blocks: Tensor, adjoint: bool = False) -> Tensor:
        shared = operators[0].solver, blocks.dtype, blocks.device, blocks.shape[1], True
        if any((each.solver, each.dtype, each.device, each.size, each.stored) != shared for each in operators):
            return torch.stack([each.act(block, adjoint) for each, block in zip(operators, blocks, strict=True)])
        with own_precision():
            return torch.stack(cls._solve_each(operators, plain(blocks).contiguous().unbind(), adjoint))

    @staticmethod
    def _solve_each(inverses: Sequence[Inverse], sources: Sequence[Tensor], adjoint: bool) -> list[Tensor]:
        systems = [each.system() for each in inverses]
        attempts = inverses[0].solver.attempt(systems, sources, adjoint)
        return [each.accept(systems[n], attempts[n], sources[n], adjoint) for n, each in enumerate(inverses)]

    def accept(self, system: System, attempt: Attempt, sources: Tensor, adjoint: bool) -> Tensor:
        if attempt.failure and not sources.isfinite().all():
            raise InputError(f"a right-hand side for {self.name} has NaN or infinite entries")
        if (
            attempt.failure
            and self.dtype in SINGLE
            and self.stored
            and (rtol := self.solver.tolerance(self.dtype)) >= _SINGLE_REACH
        ):
            wide = system.remembered("double", lambda: System(in_double(system.operator)))
            (attempt,) = replace(self.solver, rtol=rtol).attempt([wide], [sources.to(wide.operator.dtype)], adjoint)
        self.iterations, self.residual = attempt.iterations, attempt.residual
        if attempt.failure:
            raise SolverError(attempt.failure)
        x = attempt.x if attempt.x.dtype == sources.dtype else attempt.x.to(sources.dtype)
        slack = slack_of(max(attempt.residual, torch.finfo(x.dtype).eps), sources, x) if wants_slack() else 0
        charge(sources.shape[1], attempt.products, attempt.iterations, attempt.residual, slack)
        return x


class PseudoInverse(Operator):
    """M^+ = P G^-1 P, where P projects the null space out and G is M made regular."""

    def __init__(self, inner: Operator, null_space: NullSpace, solver: Solver) -> None:
        self.inner, self.null_space, self.solver = inner, null_space, solver
        self._latest: tuple[Operator, Inverse] | None = None
        self.size, self.device, self.name, self.stored = inner.size, inner.device, inner.name, inner.stored
        self.dtype, self.hermitian = self.regular.dtype, inner.hermitian

    @property
    def regular(self) -> Inverse:
        """G^-1, for the matrix as it is now."""
        matrix = self.inner.fixed()
        if self._latest is None or self._latest[0] is not matrix:
            self._latest = matrix, inverted(self.null_space.grounded(matrix)[0], self.solver)
        return self._latest[1]

    @property
    def accuracy(self) -> float:
        return self.regular.accuracy

    def fixed(self) -> Operator:
        self.expect(0)
        twin = copy.copy(self)
        twin.inner = self.inner.fixed()
        return twin

    def to(self, device: torch.device) -> Operator:
        return self if device == self.device else PseudoInverse(self.inner.to(device), self.null_space, self.solver)

    def graph(self) -> Any:
        return self.inner.graph()

    def expect(self, columns: int) -> None:
        self.regular.expect(columns)

    def apply(self, block: Tensor, adjoint: bool = False) -> Tensor:
        solved = self.regular.act(block - self.null_space.along(block), adjoint)
        return solved - self.null_space.along(solved)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.apply(block, adjoint=True)

    def charge(self, block: Tensor, result: Tensor) -> None:
        return None

    def has_parameters(self) -> bool:
        return self.inner.has_parameters()

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        if not self.has_parameters():
            return super().traced(block, adjoint)
        lifted = Lifted(self.inner, self.null_space, self.null_space.scale_of(self.inner.fixed()))
        solved = inverted(lifted, Auto(self.solver.rtol)).traced(block - self.null_space.along(block), adjoint)
        return solved - self.null_space.along(solved)


class InverseOfEntries(NamedTuple):
    """The inverse as a function of a torch matrix's values, for `Applied`."""

    inverse: Inverse
    matrix: UserMatrix
    entries: Entries

    def holding(self, values: Tensor) -> Operator:
        return self.inverse.fixed(self.matrix.holding(self.entries, values))


def inverse_within(operator: Operator) -> Inverse | None:
    """The inverse that an operator is, or is built around."""
    while isinstance(operator, Wrapper) and not isinstance(operator, Inverse) and operator.is_linear:
        operator = operator.inner
    return operator if isinstance(operator, Inverse) else None


def inverted(matrix: Operator, solver: Solver) -> Inverse:
    """The one way to an inverse."""
    return Inverse(matrix, solver, double=solver.tolerance(matrix.dtype) < _SINGLE_REACH)


def inverse(
    matrix: Any,
    rtol: float | None = None,
    *,
    method: SolverMethod = "auto",
    max_iterations: int | None = None,
    jacobi: bool = False,
    size: int | None = None,
    preconditioner: Any = None,
    shift: Any = None,
    solver: Solver | None = None,
    null_space: Any = None,
) -> Any:
    """(M + shift I)^-1 as an operator: `inverse(M) @ b` solves M x = b. It follows changes made to M in place.

    Derivatives reach b and a torch M to any order, and a shift or the parameters of a function to second order.

    Args:
        matrix: M, in any form that `as_operator` takes.
        rtol: The relative residual |b - M x| / |b| of every solve: by default 1e-8, or 1e-5 in single precision. A
            single-precision matrix is solved in double precision where that is needed.
        method: "auto", "bicgstab", "cg", "lu" for the direct solver, or "torch" for BiCGSTAB without its kernel.
        max_iterations: By default 10 L, from 1,000 to 20,000.
        jacobi: Whether to precondition with the diagonal.
        size: L, if M is a function.
        preconditioner: "jacobi", "amg", or a matrix or function that is close to the inverse.
        shift: A real or complex number, or a tensor that holds one.
        solver: An `Auto`, `BiCGSTAB`, `CG` or `Direct`, in place of the five arguments that describe one.
        null_space: A vector, or columns, that span the null space of both M and M^H, as the constant vector does for
            the Laplacian of a connected graph. The result is then the pseudo-inverse.

    Returns:
        An operator. After a solve, its `choice` names the method.

    Raises:
        InputError: For a bad matrix or argument.
        SolverError: When it is applied, if a solve fails.

    >>> inverse([[2.0, 0.0], [0.0, 4.0]]) @ [1.0, 1.0]
    array([0.5 , 0.25])
    """
    described = make_solver(method, rtol, max_iterations, jacobi, preconditioner)
    if solver is not None and not (isinstance(solver, Solver) and preconditioner is None and described == Auto()):
        raise InputError("solver must be a solver object, which holds its own method, tolerances and preconditioner")
    operator = as_operator(matrix, size)
    operator = operator if shift is None else Shifted(operator, shift)
    if null_space is not None:
        return PseudoInverse(operator, NullSpace(null_space, operator), solver or described)
    return inverted(operator, solver or described)
