"""What applying operators costs, and how far their inexactness can move a result. Operators charge any open meter."""

import threading
import time
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Cost:
    """Columns solved for, columns multiplied by a matrix, the worst solve's figures, and the time.

    `slack` is the error that tolerances and rounding may leave in the sum of b^H A b over all columns b.
    """

    solves: int = 0
    products: int = 0
    iterations: int = 0
    residual: float = 0.0
    seconds: float = 0.0
    slack: float = 0.0
    wants_slack: bool = True
    of_inverse: bool = False

    @property
    def applications(self) -> int:
        """Of the operator whose trace is wanted: solves for an inverse, and products for any other."""
        return self.solves if self.of_inverse else self.solves or self.products


_open: ContextVar[tuple[Cost, ...]] = ContextVar("meters", default=())
_lock = threading.Lock()


class metered:
    """Counts all that happens in a `with` block. Without `slack` no norms are taken, which saves a little time."""

    def __init__(self, slack: bool = True) -> None:
        self.cost = Cost(wants_slack=slack)

    def __enter__(self) -> Cost:
        self.token, self.start = _open.set((*_open.get(), self.cost)), time.perf_counter()
        return self.cost

    def __exit__(self, *_: object) -> None:
        self.cost.seconds = time.perf_counter() - self.start
        _open.reset(self.token)


def charge(solves: int = 0, products: int = 0, iterations: int = 0, residual: float = 0.0, slack: float = 0.0) -> None:
    for cost in _open.get():
        with _lock:
            cost.solves, cost.products, cost.slack = cost.solves + solves, cost.products + products, cost.slack + slack
            cost.iterations, cost.residual = max(cost.iterations, iterations), max(cost.residual, residual)


def slack_of(accuracy: float, block: Tensor, result: Tensor) -> float:
    """Half the bound on b^H dx, for results x with this relative accuracy. The worst case is then two error bars."""
    return accuracy / 2 * _norm(block) * _norm(result)


def wants_slack() -> bool:
    return any(cost.wants_slack for cost in _open.get())


def _norm(block: Tensor) -> float:
    flat = block.reshape(-1)
    norm = torch.vdot(flat, flat).item().real ** 0.5
    if 1e-15 < norm < 1e15 or not (largest := flat.abs().max().item()):
        return norm
    return largest * torch.linalg.vector_norm(flat / largest).item()
