"""What goes with an optimiser's step: the searched rate, the paper's momentum, and a watch for divergence."""

import statistics
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Polynomial

from probetrace.base.errors import DivergenceError
from probetrace.training.dataset import Batch
from probetrace.training.gauss_newton import GaussNewton
from probetrace.training.residuals import Residuals
from probetrace.training.schedules import Factor

# Where the loss is flat any rate is as good, but the momentum is rescaled by ratios of rates.
_FLAT_RATE = 1e-30
# A loss this many times the first one, or the traces' own square, has diverged.
_DIVERGENCE = 1e6
# On mini-batches a searched rate is held below this times loss / |gradient|^2 (Loizou et al., arXiv:2002.10542).
_POLYAK = 0.5


class Descent:
    """Its state lives in the optimiser's first parameter group, and so in every checkpoint."""

    def __init__(self, optimizer: torch.optim.Optimizer, searches: int, schedule: Factor) -> None:
        self.optimizer, self.searches, self.schedule = optimizer, searches, schedule
        #: The latest loss, over all ranks.
        self.loss = 0.0

    @property
    def group(self) -> dict[str, Any]:
        return self.optimizer.param_groups[0]

    @property
    def is_searching(self) -> bool:
        return len(self.group.get("searched_rates", ())) < self.searches

    def factor(self, update: Any) -> Any:
        """What `LambdaLR` multiplies by: the schedule's factor, times the median of any searched rates."""
        factor = self.schedule(update) * statistics.median(self.group.get("searched_rates") or [1.0])
        return factor if np.ndim(update) else float(factor)

    def watch(self, loss: float, batch: Batch) -> None:
        if "ceiling" not in self.group:
            labels = float(batch.total(torch.tensor(np.mean(abs(batch.labels) ** 2), device="cpu")))
            self.group["ceiling"] = _DIVERGENCE * max(loss, labels)
        self.loss = loss
        if not loss <= self.group["ceiling"]:
            first = "Give a small optimizer.lr, or lower" if self.searches else "Lower optimizer.lr or"
            raise DivergenceError(
                f"training diverged at update {batch.update + 1}: the loss reached {loss:.3g}. The last good "
                f"checkpoint is kept. {first} the momentum, let the schedule decay faster, or use a larger batch."
            )

    @torch.no_grad()
    def prepare(self, residuals: Residuals) -> None:
        """Between the gradient and the step."""
        optimizer, group = self.optimizer, self.group
        if isinstance(optimizer, GaussNewton):
            optimizer.linearisation = residuals.linearisation()
        if self.is_searching:
            group["lr"] = line_search(residuals)
            group["searched_rates"] = [*group.get("searched_rates", ()), group["lr"]]
        if self.searches and residuals.batch.samples > 1 and (slope := _squared_gradient(residuals)):
            # A rate that suits one mini-batch, with momentum on top, would keep the noise of all of them alive.
            group["lr"] = min(group["lr"], _POLYAK * self.loss / slope) or _FLAT_RATE
        if isinstance(optimizer, torch.optim.SGD) and group["lr"] > 0:
            # The paper's step is rate x gradient + momentum x the step before. torch puts the rate on both terms.
            for state in optimizer.state.values():
                if state.get("momentum_buffer") is not None:
                    state["momentum_buffer"].mul_(group["previous_lr"] / group["lr"])
            group["previous_lr"] = group["lr"]


def _squared_gradient(residuals: Residuals) -> float:
    return sum(float(each.grad.abs().square().sum()) for each in residuals.weights if each.grad is not None)


def line_search(residuals: Residuals) -> float:
    """The rate that minimises the loss along its gradient, if the residuals are quadratic there, as the probes' are."""
    moving = [(each, each.detach().clone(), each.grad) for each in residuals.weights if each.grad is not None]
    here = residuals.batch.everywhere(residuals.values.detach())
    slope = _squared_gradient(residuals)
    if not 0 < slope < np.inf:
        return _FLAT_RATE
    # The best rate is at most twice this, if the residuals are linear.
    trial, sides = float(here.square().sum()) / len(here) / slope, []
    for sign in (1, -1):
        for weights, start, gradient in moving:
            weights.copy_(start - sign * trial * gradient)
        sides.append(residuals.again())
    for weights, start, _ in moving:
        weights.copy_(start)
    terms = torch.stack([here, (sides[0] - sides[1]) / 2, (sides[0] + sides[1]) / 2 - here])
    return trial * first_minimum(terms.flatten(1).cpu().numpy()) or _FLAT_RATE


def first_minimum(coefficients: np.ndarray) -> float:
    """The smallest positive minimum of the sum of squares of the quadratics in the columns, or 0 if there is none."""
    gram = coefficients @ coefficients.T
    if not (np.isfinite(gram).all() and gram[0, 1] < 0):
        return 0.0
    # In units of the linear problem's solution, the roots are well scaled.
    unit = -gram[0, 1] / gram[1, 1]
    gram = gram * np.outer(*[unit ** np.arange(3)] * 2) / gram[0, 0]
    loss = Polynomial([np.fliplr(gram).diagonal(2 - power).sum() for power in range(5)])
    roots = loss.deriv().trim(1e-30).roots().astype(complex).tolist()
    return float(
        unit * min((root.real for root in roots if root.real > 0 and abs(root.imag) <= 1e-7 * root.real), default=1)
    )
