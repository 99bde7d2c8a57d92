"""What training needs to know of a family of matrices."""

from abc import ABC, abstractmethod
from typing import Any

from probetrace.base.grid import Grid
from probetrace.data.symmetry import Symmetry
from probetrace.linalg.operators import Operator


class Ensemble(ABC):
    """Matrices of one size. `ensemble[index]` must give the same matrix each time, in any form that is an operator."""

    #: The number of matrices, or None if there is no end to them.
    count: int | None = None
    #: Needed only if the matrices are plain functions.
    size: int | None = None
    grid: Grid | None = None
    #: Whether the wanted trace is real although the matrices are complex.
    real_trace: bool = False
    #: Whether several threads may make and apply matrices at once.
    thread_safe: bool = False
    #: Whether `symmetries` are known to hold, so that they need no check against the data.
    proven_symmetries: bool = False

    @abstractmethod
    def __getitem__(self, index: int) -> Any: ...

    def symmetries(self) -> list[Symmetry]:
        """Generators of transformations S under which S M S^-1 is as likely as M."""
        return []

    def observable(self, operator: Operator) -> Operator:
        """The operator whose trace is wanted, given the matrix or its inverse."""
        return operator

    def name(self, index: int) -> str:
        """For messages."""
        return f"matrix {index}"

    def identify(self, index: int) -> tuple[str, str]:
        """A key for the label cache that survives moving the data, and a digest that changes with the matrix."""
        return str(index), ""

    def preparation_seconds(self, index: int) -> float:
        """The time for work that learned probes need on each matrix and baselines do not, such as gauge fixing."""
        return 0.0
