"""A damped Gauss-Newton optimiser. The loss is a badly conditioned least-squares problem, which is what it is for."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from probetrace.runs.settings import Positive
from probetrace.training.objective import as_real


class GaussNewton(torch.optim.Optimizer):
    """Steps by `lr` times the solution of (J^T J + d) step = -J^T r on each mini-batch, for one parameter.

    d is `damping` times the size of the curvature that Gauss-Newton ignores, so it vanishes with the residuals and
    the step does not depend on the matrices' scale.
    """

    def __init__(self, params: Iterable[Tensor], lr: Positive = 1.0, damping: Positive = 1.0) -> None:
        super().__init__(params, {"lr": lr, "damping": damping})

    @torch.no_grad()
    def step(self, closure: Callable[[], tuple[Tensor, Tensor]] | Any = None) -> Any:
        """`closure` returns the residuals (n) and their Jacobian (n x weights). Returns their sum of squares."""
        (group,) = self.param_groups
        (weights,) = group["params"]
        residuals, jacobian = closure()
        jacobian = jacobian.double()
        # The same step follows from J J^T, which is the smaller system when samples are fewer than weights.
        wide = jacobian.shape[0] < jacobian.shape[1]
        gram = jacobian @ jacobian.T if wide else jacobian.T @ jacobian
        ignored = residuals.norm() * gram.trace().sqrt() / weights.norm()
        gram.diagonal().add_(group["damping"] * ignored + 1e-14 * gram.trace() + torch.finfo(gram.dtype).tiny)
        factor = torch.linalg.cholesky_ex(gram).L
        solved = torch.cholesky_solve((residuals if wide else jacobian.T @ residuals)[:, None], factor)[:, 0]
        step = jacobian.T @ solved if wide else solved
        as_real(weights).sub_(step.reshape(as_real(weights).shape), alpha=group["lr"])
        return residuals.square().sum()
