"""A damped Gauss-Newton optimiser. The loss is a badly conditioned least-squares problem, which is what it is for."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from probetrace.base.rules import Positive
from probetrace.linalg.arrays import own_precision
from probetrace.training.residuals import as_real


class GaussNewton(torch.optim.Optimizer):
    """Steps by `lr` times the solution of (J^T J + d) step = -J^T r on each mini-batch.

    d is `damping` times the size of the curvature that Gauss-Newton ignores, so it vanishes with the residuals and
    the step does not depend on the matrices' scale.
    """

    def __init__(self, params: Iterable[Tensor], lr: Positive = 1.0, damping: Positive = 1.0) -> None:
        super().__init__(params, {"lr": lr, "damping": damping})
        #: The residuals (n) and their Jacobian (n x weights), which the learner sets before each step.
        self.linearisation: tuple[Tensor, Tensor]

    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad(), own_precision():
            self._descend(*self.linearisation)
        return loss

    def _descend(self, residuals: Tensor, jacobian: Tensor) -> None:
        (group,) = self.param_groups
        weights = [as_real(each) for each in group["params"]]
        jacobian = jacobian.double()
        # The same step follows from J J^T, which is the smaller system when samples are fewer than weights.
        wide = jacobian.shape[0] < jacobian.shape[1]
        gram = jacobian @ jacobian.T if wide else jacobian.T @ jacobian
        ignored = residuals.norm() * gram.trace().sqrt() / (torch.stack([each.norm() for each in weights]).norm() or 1)
        gram.diagonal().add_(group["damping"] * ignored + 1e-14 * gram.trace() + torch.finfo(gram.dtype).tiny)
        factor = torch.linalg.cholesky_ex(gram).L
        solved = torch.cholesky_solve((residuals if wide else jacobian.T @ residuals)[:, None], factor)[:, 0]
        step = jacobian.T @ solved if wide else solved
        for each, part in zip(weights, step.split([each.numel() for each in weights]), strict=True):
            each.sub_(part.reshape(each.shape), alpha=group["lr"])
