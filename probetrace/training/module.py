"""The LightningModule: the squared-trace loss, its optimiser and its schedule. One step is a chunk of updates."""

import math
import statistics
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from probetrace.base import distributed, seeds
from probetrace.base.errors import DivergenceError
from probetrace.runs.optimizers import searches_rate
from probetrace.runs.setup import Setup
from probetrace.training.dataset import Chunk
from probetrace.training.fused import FusedUpdates
from probetrace.training.gauss_newton import GaussNewton
from probetrace.training.line_search import line_search
from probetrace.training.objective import Batch
from probetrace.training.schedules import make_factor, make_torch_scheduler


class TraceLearner(pl.LightningModule):
    """Trains `model`, a `ProbeModule`. By default: line search, then SGD with momentum under `LambdaLR`."""

    def __init__(self, setup: Setup) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.parts, self.model, self.progress = setup, setup.model, setup.progress
        self.settings = settings = setup.pool.problem.settings
        self.optimizer = setup.optimizer
        self.searches = settings.training.line_search if searches_rate(settings.optimizer) else 0
        self.factor = make_factor(settings.schedule, settings.training.updates)
        self.scheduler = (
            make_torch_scheduler(settings.schedule, self.optimizer)
            if self.factor is None
            else LambdaLR(self.optimizer, lambda done: float(self._multiplier(done + 1)))
        )
        self.fused = None if self.factor is None else FusedUpdates.offer(setup.pool, self.optimizer)

    def configure_optimizers(self) -> Any:
        return {"optimizer": self.optimizer, "lr_scheduler": self.scheduler}

    def transfer_batch_to_device(self, batch: Chunk, device: torch.device, dataloader_idx: int) -> Chunk:
        """The pool puts its operators on the device itself, and keeps them there."""
        return batch

    def training_step(self, chunk: Chunk, batch_idx: int) -> dict[str, Any]:
        step, loss, iterations = 0, 0.0, 0
        while step < len(chunk):
            done = 0
            if self.fused is not None and self.progress.updates >= self.searches:
                done, more_loss, more_iterations = self._fused_updates(self.fused, chunk, step)
            if not done:
                done, (more_loss, more_iterations) = 1, self._update(chunk, step)
            step, loss, iterations = step + done, loss + more_loss, iterations + more_iterations
        self._require_sane(0.0 if self.parts.weights.isfinite().all() else math.nan)
        self.progress.seen.numpy()[chunk.indices - chunk.pool.indices.start] = True
        return {"mean_loss": loss / step, "iterations": iterations / step, "cache_hits": chunk.cache_hits}

    def _update(self, chunk: Chunk, step: int) -> tuple[float, int]:
        batch, weights, progress = self._batch(chunk, step), self.parts.weights, self.progress
        losses: list[float] = []

        def note(loss: Any) -> None:
            losses.append(float(loss))
            self._require_sane(losses[-1])

        def gradient() -> Tensor:
            self.optimizer.zero_grad()
            loss = batch.loss(weights)
            loss.backward()
            weights.grad, loss = batch.total(weights.grad), batch.total(loss)  # type: ignore[arg-type]
            note(loss)
            return loss

        def linearisation() -> tuple[Tensor, Tensor]:
            residuals, jacobian = (batch.everywhere(batch.centre(each)) for each in batch.linearise(weights))
            note(residuals.square().sum() / batch.samples)
            return residuals.flatten(), jacobian.flatten(0, 1)

        if progress.updates < self.searches:
            loss, rate = line_search(batch, weights)
            note(loss)
            progress.searched_rates.append(rate)
            self.optimizer.param_groups[0]["lr"] = rate
            self.optimizer.step()
        else:
            closure: Any = linearisation if isinstance(self.optimizer, GaussNewton) else gradient
            self.optimizer.step(closure)
        self.scheduler.step(*(losses[:1] if isinstance(self.scheduler, ReduceLROnPlateau) else ()))
        progress.updates += 1
        progress.columns += int(batch.total(torch.tensor(batch.columns, device="cpu")))
        return losses[0], max(each.iterations for each in batch.operators)

    def _batch(self, chunk: Chunk, step: int) -> Batch:
        """A mini-batch is shared among the ranks. A smaller one is not: every rank then makes the same update."""
        matrices, images = self.settings.training.batch, self.settings.training.images
        shared = matrices >= distributed.world_size()
        part = distributed.share(matrices) if shared else slice(0, matrices)
        table, device = self.parts.symmetries, self.parts.weights.device
        if table is not None:
            draws = (chunk.start + step) * matrices * images + np.arange(part.start * images, part.stop * images)
            table = table[torch.tensor(seeds.choices(self.settings.seed, "symmetry", draws, len(table)), device=device)]
        return Batch(
            chunk.matrices(step, part),
            torch.tensor(chunk.labels[step, part], device=device),
            table,
            self.parts.tying,
            self.settings.training.centred,
            samples=matrices * images,
            offset=part.start * images,
            total=distributed.summed if shared else Tensor.detach,
        )

    def _fused_updates(self, fused: FusedUpdates, chunk: Chunk, step: int) -> tuple[int, float, int]:
        progress = self.progress
        rates = self.scheduler.base_lrs[0] * self._multiplier(progress.updates + 1 + np.arange(len(chunk) - step))
        samples = chunk.indices[step:, 0], chunk.labels[step:, 0], rates
        done, loss, iterations = fused.run(self.optimizer, *samples, progress.ceiling)
        progress.updates += done
        progress.columns += done * len(self.parts.weights) * (1 if fused.solver.hermitian else 2)
        self.align_schedule()
        return done, loss, iterations

    def _multiplier(self, update: Any) -> Any:
        """What `LambdaLR` multiplies by: the schedule's factor, times the median of any searched rates."""
        assert self.factor is not None
        return self.factor(update) * statistics.median(self.progress.searched_rates or [1.0])

    def align_schedule(self) -> None:
        """Moves `LambdaLR` to the update counter, after fused updates or a resume."""
        if self.factor is not None:
            self.scheduler.last_epoch = self.progress.updates
            rate = self.scheduler.base_lrs[0] * float(self._multiplier(self.progress.updates + 1))
            self.optimizer.param_groups[0]["lr"] = rate

    def _require_sane(self, loss: float) -> None:
        if not loss <= self.progress.ceiling:
            first = "Give a small optimizer.lr, or lower" if self.searches else "Lower optimizer.lr or"
            raise DivergenceError(
                f"training diverged at update {self.progress.updates + 1}: the loss reached {loss:.3g}. The last good "
                f"checkpoint is kept. {first} the momentum, let the schedule decay faster, or use a larger "
                "training.batch."
            )

    def training_state(self) -> dict[str, Any]:
        """What a resumed run needs."""
        return {
            "weights": self.parts.weights.detach().cpu(),
            "optimizer": self.optimizer.state_dict(),
            "scheduler": self.scheduler.state_dict(),
            "progress": vars(self.progress),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """The set-up has already taken the weights and the progress from this state."""
        self.optimizer.load_state_dict(state["optimizer"])
        self.scheduler.load_state_dict(state["scheduler"])
        self.align_schedule()
