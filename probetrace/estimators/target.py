"""What is wanted of each matrix."""

from dataclasses import dataclass, field
from typing import Literal, get_args

from probetrace.base.errors import InputError
from probetrace.linalg.inverse import Inverse, PseudoInverse, inverted
from probetrace.linalg.operators import Operator, Product
from probetrace.linalg.solvers.auto import Auto
from probetrace.linalg.solvers.solver import Solver
from probetrace.linalg.spectral.functions import Logarithm, MatrixFunction

TargetKind = Literal["inverse", "matrix", "diagonal", "logdet"]
#: Operators that are built from matrices, so that their own trace is what is wanted.
COMPOSED = Inverse, PseudoInverse, Product, MatrixFunction


@dataclass(frozen=True)
class Target:
    """tr A, where A is M^-1, log M or M itself; or the diagonal of M^-1.

    Args:
        kind: "inverse", "logdet", "matrix" or "diagonal".
        solver: What applies the inverse.
        real: Whether the traces are real although the matrices are complex. By default a few exact traces show it.
        times: An operator B, the same for all matrices. What is wanted is then tr(A B).

    Raises:
        InputError: For an unknown kind, or a diagonal with `times`.
    """

    kind: TargetKind = "inverse"
    solver: Solver = field(default_factory=Auto)
    real: bool | None = None
    times: Operator | None = None

    def __post_init__(self) -> None:
        if self.kind not in get_args(TargetKind):
            raise InputError(f"the target is {self.kind!r}, but must be one of {', '.join(get_args(TargetKind))}")
        if self.times is not None and self.kind == "diagonal":
            raise InputError("times cannot be combined with the target diagonal")

    def operator(self, matrix: Operator) -> Operator:
        """The A of a matrix.

        Args:
            matrix: M, from `as_operator`.

        Returns:
            The operator whose trace is wanted.
        """
        if self.kind == "logdet":
            matrix = Logarithm(matrix, self.solver.rtol, wraps=False)
        elif self.kind != "matrix":
            matrix = inverted(matrix, self.solver)
        return matrix if self.times is None else matrix @ self.times.to(matrix.device)
