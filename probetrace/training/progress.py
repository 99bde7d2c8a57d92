"""Everything about a run's past that its future depends on, besides the weights, the optimiser and the pool."""

from dataclasses import dataclass, field
from typing import Any

from torch import nn


@dataclass
class Progress:
    """Tensors and primitives only, since it goes into the checkpoint."""

    updates: int = 0
    #: Solves spent on anything but labels and the pool's operators.
    other_solves: int = 0
    #: (update, error, bias) of each validation, and the weights with the least error.
    history: list[tuple[int, float, float]] = field(default_factory=list)
    best_weights: Any = None

    @property
    def best_validation(self) -> int:
        """Its place in the history."""
        return min(range(len(self.history)), key=lambda place: self.history[place][1])

    def is_out_of(self, patience: int | None) -> bool:
        return bool(patience and self.history and len(self.history) - self.best_validation > patience)


def weights_of(model: nn.Module) -> Any:
    """A copy of the one parameter, or a list of them."""
    copies = [each.detach().cpu().clone() for each in model.parameters()]
    return copies[0] if len(copies) == 1 else copies


def set_weights(model: nn.Module, weights: Any) -> None:
    for parameter, values in zip(model.parameters(), weights if isinstance(weights, list) else [weights], strict=True):
        # Fitted weights turn complex with the traces.
        parameter.data = parameter.data.to(values.dtype).copy_(values)
