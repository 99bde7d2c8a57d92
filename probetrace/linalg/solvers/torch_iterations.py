"""BiCGSTAB and conjugate gradients in plain torch, for any device: many columns of many matrices at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from probetrace.linalg.kernels.shadow import SHADOW_OFFSETS, SMALLEST_COSINE, STALE_RESTARTS, shadow_residual
from probetrace.linalg.solvers.solver import column_norms

#: The host asks the device whether it has finished only this often; finished columns are masked meanwhile.
STEPS_BETWEEN_CHECKS = 8


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left.conj() * right).sum(-2, keepdim=True)


def _square(block: Tensor) -> Tensor:
    return _dot(block, block).real


def iterate(
    cycle: Callable[..., Tensor], multiply: Callable[[Tensor], Tensor], sources: Tensor, tolerances: Tensor, limit: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Solutions for sources of shape (n, L, k), with true relative residuals and iteration counts of shape (n, k)."""
    size = sources.shape[-2]
    norms = column_norms(sources)
    b = sources / norms.where(norms != 0, 1)
    goal = tolerances[:, None, :].to(norms.dtype) ** 2
    shadows = torch.tensor(shadow_residual(size), dtype=b.dtype, device=b.device)
    x, r = torch.zeros_like(b), b
    steps = torch.zeros_like(norms, dtype=torch.int64)
    stale, best = torch.zeros_like(steps), torch.full_like(norms, torch.inf)
    offset = 0
    while True:
        square = _square(r)
        stale += ~(square < best / 4)
        best = torch.minimum(best, square)
        active = (square > goal) & square.isfinite() & (steps < limit) & (stale < STALE_RESTARTS)
        if not active.any():
            return x * norms, square.sqrt()[:, 0], steps[:, 0]
        x = cycle(multiply, x, r, shadows[offset : offset + size, None], goal, active, steps, limit)
        # The recurrence drifts, so only the true residual can end the solve.
        r = b - multiply(x)
        offset = (offset + 1) % SHADOW_OFFSETS


def bicgstab_cycle(
    multiply: Callable[[Tensor], Tensor],
    x: Tensor,
    r: Tensor,
    shadow: Tensor,
    goal: Tensor,
    active: Tensor,
    steps: Tensor,
    limit: int,
) -> Tensor:
    """Iterate until each column has converged, broken down or used its steps. Counts them in `steps`."""
    breakdown = torch.finfo(goal.dtype).eps ** 2 * 100 / len(shadow)
    p, rho = r, _dot(shadow, r)
    while True:
        for _ in range(STEPS_BETWEEN_CHECKS):
            v = multiply(p)
            overlap = _dot(shadow, v)
            steps += active
            active = active & (overlap != 0)
            alpha = torch.where(active, rho / overlap, 0)
            s = r - alpha * v
            t = multiply(s)
            ss, tt = _square(s), _square(t)
            omega, shortest = _dot(t, s) / tt, SMALLEST_COSINE * (ss / tt).sqrt()
            omega = torch.where(omega.abs() < shortest, shortest.copysign(omega.real), omega)
            omega = torch.where(active & (tt > 0) & (ss > goal), omega, 0)
            x = x + alpha * p + omega * s
            r = s - omega * t
            overlap, rr = _dot(shadow, r), _square(r)
            healthy = (omega != 0) & (rho != 0) & (overlap.abs() ** 2 > breakdown * rr)
            active = active & healthy & (rr > goal) & (steps < limit)
            p = r + torch.where(active, overlap / rho * (alpha / omega), 0) * (p - omega * v)
            rho = overlap
        if not active.any():
            return x


def cg_cycle(
    precondition: Callable[[Tensor], Tensor] | None,
    multiply: Callable[[Tensor], Tensor],
    x: Tensor,
    r: Tensor,
    shadow: Tensor,
    goal: Tensor,
    active: Tensor,
    steps: Tensor,
    limit: int,
) -> Tensor:
    p = r if precondition is None else precondition(r)
    rho = _dot(r, p).real
    while True:
        for _ in range(STEPS_BETWEEN_CHECKS):
            v = multiply(p)
            curvature = _dot(p, v).real
            steps += active
            active = active & (curvature > 0)
            alpha = torch.where(active, rho / curvature, 0)
            x, r = x.addcmul(alpha, p), r.addcmul(alpha, v, value=-1)
            z, rr = r if precondition is None else precondition(r), _square(r)
            active, overlap = active & (rr > goal) & (steps < limit), rr if precondition is None else _dot(r, z).real
            p, rho = z.addcmul(torch.where(active, overlap / rho, 0), p), overlap
        if not active.any():
            return x
