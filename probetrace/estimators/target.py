"""What is wanted of each matrix."""

from dataclasses import dataclass, field
from typing import Literal, get_args

from probetrace.base.errors import InputError
from probetrace.linalg.inverse import inverted
from probetrace.linalg.operators import Operator
from probetrace.linalg.solvers.auto import Auto
from probetrace.linalg.solvers.solver import Solver

TargetKind = Literal["inverse", "matrix"]


@dataclass(frozen=True)
class Target:
    """tr A, where A is M^-1 or M itself.

    Args:
        kind: "inverse" or "matrix".
        solver: What applies the inverse.
        real: Whether the traces are real although the matrices are complex. By default a few exact traces show it.

    Raises:
        InputError: For an unknown kind.
    """

    kind: TargetKind = "inverse"
    solver: Solver = field(default_factory=Auto)
    real: bool | None = None

    def __post_init__(self) -> None:
        if self.kind not in get_args(TargetKind):
            raise InputError(f"the target is {self.kind!r}, but must be one of {', '.join(get_args(TargetKind))}")

    def operator(self, matrix: Operator) -> Operator:
        """The A of a matrix.

        Args:
            matrix: M, from `as_operator`.

        Returns:
            The operator whose trace is wanted.
        """
        return inverted(matrix, self.solver) if self.kind == "inverse" else matrix
