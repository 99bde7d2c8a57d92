"""Everything about a run's past that its future depends on, besides the weights and the optimiser."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass
class Progress:
    """Tensors and primitives only, since it goes into the checkpoint."""

    #: Which pool matrices have been picked up.
    seen: Tensor
    updates: int = 0
    searched_rates: list[float] = field(default_factory=list)
    #: Columns that went through pool operators, and solves spent on anything but those and labels.
    columns: int = 0
    other_solves: int = 0
    #: A loss above this is divergence.
    ceiling: float = float("inf")
    #: (update, error, bias) of each validation, and the weights with the least error.
    history: list[tuple[int, float, float]] = field(default_factory=list)
    best_weights: Tensor | None = None

    @property
    def best_validation(self) -> int:
        """Its place in the history."""
        return min(range(len(self.history)), key=lambda place: self.history[place][1])
