"""What happens between chunks: validation, TensorBoard, the progress bar, checkpoints and stopping."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pytorch_lightning as pl

from probetrace.base import distributed, interrupts
from probetrace.base.grid import Grid

_WIDEST_PICTURE = 512


class Monitor(pl.Callback):
    """Validates when it is due, and reports against the number of updates."""

    def on_train_start(self, trainer: pl.Trainer, learner: Any) -> None:
        updates = learner.settings.training.updates
        self.bar = distributed.progress_bar("training", updates, " updates", initial=learner.progress.updates)

    def on_train_batch_end(self, trainer: pl.Trainer, learner: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        scalars = {
            "train/loss": outputs["mean_loss"],
            "train/rate": learner.optimizer.param_groups[0]["lr"],
            "solver/iterations": outputs["iterations"],
            "labels/cache_hit_fraction": outputs["cache_hits"],
            "labels/pool_fraction_used": float(learner.progress.seen.numpy().mean()),
        }
        trainer.loggers[0].log_metrics(scalars, step=learner.progress.updates)
        validate(learner, trainer.loggers[0])
        self.bar.set_postfix_str(f"held-out error {learner.progress.history[-1][1]:.3g}", refresh=False)
        self.bar.update(len(batch))
        trainer.should_stop = learner.parts.validation.out_of_patience

    def on_train_end(self, trainer: pl.Trainer, learner: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: pl.Trainer, learner: Any, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


def validate(learner: Any, logger: Any) -> None:
    parts = learner.parts
    if not parts.validation.due:
        return
    deviations = parts.validation.run(learner.model.probes, parts.weights)
    updates, error, bias = learner.progress.history[-1]
    # The untrained probes' figures would flatten every curve after them.
    if updates == 0:
        return
    logger.log_metrics({"held_out/error": error, "held_out/bias": bias}, step=updates)
    if distributed.rank() == 0 and np.isfinite(deviations).all():
        logger.experiment.add_histogram("held_out/deviations", deviations.real, updates, bins=20)
        picture = probe_picture(learner.model.probes.detach().cpu().numpy().real, parts.pool.grid)
        logger.experiment.add_image("probes", picture, updates, dataformats="HWC")


def probe_picture(probes: np.ndarray, grid: Grid | None) -> np.ndarray:
    """Red for positive and blue for negative: a row for each probe or, on a grid, a tile of its first plane."""
    values = probes[:64] / max(abs(probes).max(), np.finfo(probes.dtype).tiny)
    if grid is not None and len(grid.shape) > 1:
        planes = values.reshape(len(values), *grid.shape[:2], -1)[:, :32, :32, 0]
        across = int(np.ceil(np.sqrt(len(planes))))
        tiles = np.pad(planes, ((0, -len(planes) % across), (0, 1), (0, 1)), constant_values=np.nan)
        values = np.block([list(tiles[start : start + across]) for start in range(0, len(tiles), across)])
    values = values[:, : _WIDEST_PICTURE // 4]
    colours = np.nan_to_num(np.stack([1 + values.clip(max=0), 1 - abs(values), 1 - values.clip(min=0)], -1), nan=0.4)
    zoom = _WIDEST_PICTURE // max(values.shape)
    return (255 * colours).astype(np.uint8).repeat(zoom, axis=0).repeat(zoom, axis=1)


class Keeper(pl.Callback):
    """Saves periodically, and stops on a signal. Both happen only between chunks, where no update is half made."""

    def __init__(self, save: Callable[[], None], seconds: float) -> None:
        self.save, self.seconds, self.saved_at = save, seconds, time.monotonic()

    def on_train_start(self, trainer: pl.Trainer, learner: Any) -> None:
        # Lightning has put its own SIGTERM handler in, which would exit 0 without saving.
        interrupts.listen()

    def on_train_batch_end(self, trainer: pl.Trainer, learner: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        distributed.stop_if_interrupted()
        if distributed.rank() == 0 and time.monotonic() - self.saved_at >= self.seconds:
            self.save()
            self.saved_at = time.monotonic()
