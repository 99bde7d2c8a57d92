"""Many updates in one Lightning step, for recipes in which a step would cost more than an update."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from probetrace.training.dataset import Chunk
from probetrace.training.fused import FusedUpdates


def run_chunk(learner: Any, chunk: Chunk) -> Any:
    """Makes the updates that Lightning would, and leaves their mean loss in the learner's `descent`."""
    descent, step, total = learner.descent, 0, 0.0
    if not hasattr(learner, "fused"):
        learner.fused = FusedUpdates.offer(learner, chunk.stream) if learner.data.fused else None
    while step < len(chunk.indices):
        done = 0
        if learner.fused is not None and not descent.is_searching and "ceiling" in descent.group:
            done, loss = _fused_updates(learner, chunk, step)
        if not done:
            done, loss = 1, _update(learner, chunk, step)
        step, total = step + done, total + loss
    is_finite = all(each.isfinite().all() for each in descent.group["params"])
    descent.watch(total / step if is_finite else np.nan, chunk.batch(step - 1))


def _update(learner: Any, chunk: Chunk, step: int) -> float:
    descent, batch = learner.descent, chunk.batch(step)

    def closure() -> Tensor:
        descent.optimizer.zero_grad()
        loss = learner.loss(batch)
        loss.backward()
        descent.prepare(learner.residuals)
        return loss

    loss = descent.optimizer.step(closure).item()
    learner.scheduler.step(*([loss] if isinstance(learner.scheduler, ReduceLROnPlateau) else []))
    return loss


def _fused_updates(learner: Any, chunk: Chunk, step: int) -> tuple[int, float]:
    descent, pool, first = learner.descent, chunk.stream.pool, chunk.start + step
    rates = learner.scheduler.base_lrs[0] * descent.factor(first + 1 + np.arange(len(chunk.indices) - step))
    samples = chunk.indices[step:, 0], chunk.labels[step:, 0], rates
    done, loss, iterations = learner.fused.run(descent.optimizer, *samples, descent.group["ceiling"])
    pool.columns += done * len(learner.model.probes) * (1 if learner.fused.hermitian else 2)
    pool.iterations = iterations // max(done, 1)
    move_schedule(learner, first + done)
    return done, loss


def move_schedule(learner: Any, updates: int) -> None:
    """Brings `LambdaLR` to a number of updates, after fused ones or a resume."""
    if learner.make_scheduler is None:
        learner.scheduler.last_epoch = updates
        learner.descent.group["lr"] = learner.scheduler.base_lrs[0] * learner.descent.factor(updates + 1)
