"""The operator and the gauge fixing that probes are trained for. A checkpoint records both."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from probetrace.base.grid import Grid
from probetrace.base.rules import Count, Fraction, Natural
from probetrace.lattice.dirac.gamma import gamma5, insertion
from probetrace.lattice.dirac.insertion import SpinInsertion
from probetrace.lattice.dirac.wilson import wilson
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.fields.landau import STARTS, TOLERANCE, landau_rotation
from probetrace.linalg.operators import Operator


@dataclass(kw_only=True)
class Action:
    """tr(gamma D^-1) for a Wilson-clover D, on fields in Landau gauge unless `landau` is false."""

    kappa: float
    csw: float = 0.0
    boundary: list[int] | None = None
    gamma: str = "1"
    landau: bool = True
    landau_starts: Count = STARTS
    landau_tolerance: Fraction = TOLERANCE
    landau_seed: Natural = 0

    @staticmethod
    def from_section(section: dict[str, Any]) -> "Action":
        return Action(**{each.name: section[each.name] for each in fields(Action) if each.name in section})

    @staticmethod
    def of_record(record: dict[str, Any]) -> "Action":
        """A plan notes whether its choice needs the gauge fixing that the configuration allowed."""
        action = Action.from_section(record["config"]["ensemble"])
        action.landau &= record.get("fixes_gauge", True)
        return action

    def signs(self, axes: int) -> tuple[int, ...]:
        return tuple(self.boundary or [1] * (axes - 1) + [-1])

    def grid_of(self, field: GaugeField) -> Grid:
        axes = len(field.shape)
        return Grid(field.shape, len(gamma5(axes)), self.signs(axes), field.colours)

    def rotation(self, field: GaugeField) -> np.ndarray:
        """The gauge transformation to the gauge of training, of shape (*shape, N, N)."""
        if not self.landau:
            return np.broadcast_to(np.eye(field.colours, dtype=complex), field.links.shape[1:])
        # The trace is invariant under U(N), which smooths a field in any centre sector, as SU(N) does not.
        options = {"seed": self.landau_seed, "starts": self.landau_starts, "tolerance": self.landau_tolerance}
        return landau_rotation(field, phases=True, **options)  # type: ignore[arg-type]

    def gauge_fixed(self, field: GaugeField) -> GaugeField:
        return field.transformed(self.rotation(field)) if self.landau else field

    def wilson(self, field: GaugeField) -> Operator:
        return wilson(field, self.kappa, csw=self.csw, boundary=self.boundary)

    def inserted(self, operator: Operator, grid: Grid) -> Operator:
        return (
            operator
            if self.gamma == "1"
            else SpinInsertion(insertion(self.gamma, len(grid.shape)), operator, grid.copies)
        )
