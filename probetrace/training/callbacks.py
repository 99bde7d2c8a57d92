"""What `fit` adds to the learner and its data: a history, TensorBoard, a progress bar, checkpoints and stopping."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
from torch.utils.tensorboard import SummaryWriter

from probetrace.base import distributed, interrupts
from probetrace.base.grid import Grid
from probetrace.base.storage import write_atomically
from probetrace.estimators.probes import ProbeModule
from probetrace.training.progress import Progress, weights_of

_WIDEST_PICTURE = 512


class History(pl.Callback):
    """Counts updates, notes each validation with the best weights, and stops when patience runs out."""

    def __init__(self, progress: Progress, patience: int | None) -> None:
        self.progress, self.patience = progress, patience

    def on_train_batch_end(self, trainer: pl.Trainer, learner: Any, *_: Any) -> None:
        self.progress.updates = learner.data.stream.position

    def on_validation_end(self, trainer: pl.Trainer, learner: Any) -> None:
        progress, deviations = self.progress, learner.deviations
        progress.history.append((progress.updates, float(deviations.std(ddof=1)), float(deviations.mean().real)))
        if progress.best_validation == len(progress.history) - 1:
            progress.best_weights = weights_of(learner.model)
        trainer.should_stop = progress.is_out_of(self.patience)


class Monitor(pl.Callback):
    """Shows what the learner logs against the number of updates, on a bar and, with a `writer`, in TensorBoard."""

    def __init__(self, progress: Progress, updates: int, writer: SummaryWriter | None, target: float | None) -> None:
        self.progress, self.updates, self.writer, self.target = progress, updates, writer, target
        if writer is not None:
            lines = ["validation/error", "validation/constant", "validation/target", "rivals/.*"]
            writer.add_custom_scalars(
                {"validation": {"the error beside the rivals' and the target": ["Multiline", lines]}}
            )
        self.bar: Any = None

    def on_train_start(self, trainer: pl.Trainer, learner: Any) -> None:
        self.bar = distributed.progress_bar("training", self.updates, " updates", initial=self.progress.updates)

    def on_train_batch_end(self, trainer: pl.Trainer, learner: Any, *_: Any) -> None:
        stream = learner.data.stream
        self.bar.set_postfix_str(f"validation error {self.progress.history[-1][1]:.3g}", refresh=False)
        self.bar.update(self.progress.updates - self.bar.n)
        self._write(
            {
                "train/loss": learner.descent.loss,
                "train/rate": learner.descent.group["lr"],
                "solver/iterations": stream.pool.iterations,
                "labels/cache_hit_fraction": stream.cache_hits,
                "labels/pool_fraction_used": stream.pool.seen.mean(),
            }
        )

    def on_validation_end(self, trainer: pl.Trainer, learner: Any) -> None:
        updates, error, bias = self.progress.history[-1]
        # The untrained model's figures would flatten every curve after them.
        if updates == 0 or self.writer is None:
            return
        # Shipped and earlier runs call them held_out, so both names are written.
        self._write(
            {"validation/error": error, "validation/bias": bias, "held_out/error": error, "held_out/bias": bias}
        )
        constant = learner.data._block("validation").labels.std(ddof=1)
        self._write({"validation/constant": constant} | ({"validation/target": self.target} if self.target else {}))
        if np.isfinite(learner.deviations).all():
            self.writer.add_histogram("held_out/deviations", learner.deviations.real, updates, bins=20)
            for module in (each for each in learner.model.modules() if isinstance(each, ProbeModule)):
                picture = probe_picture(module.probes.detach().cpu().numpy().real, learner.data.stream.pool.grid)
                self.writer.add_image("probes", picture, updates, dataformats="HWC")

    def _write(self, scalars: dict[str, Any]) -> None:
        for tag, value in scalars.items() if self.writer else ():
            self.writer.add_scalar(tag, value, self.progress.updates)  # type: ignore[union-attr]

    def close(self) -> None:
        for each in (self.bar, self.writer):
            if each is not None:
                each.close()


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
    """Restores a run, saves it periodically, and stops on a signal: all between steps, where nothing is half made."""

    def __init__(self, path: Path, snapshot: Callable[[], bytes], restore: Callable[[], None], seconds: float) -> None:
        self.path, self.snapshot, self.restore, self.seconds = path, snapshot, restore, seconds
        self.saved_at, self.pending = 0.0, b""

    def save(self) -> None:
        write_atomically(self.path, self.snapshot())

    def on_fit_start(self, trainer: pl.Trainer, learner: Any) -> None:
        self.restore()
        distributed.on_first_rank(self.save)
        self.saved_at = time.monotonic()

    def on_train_start(self, trainer: pl.Trainer, learner: Any) -> None:
        # Lightning has put its own SIGTERM handler in, which would exit 0 without saving.
        interrupts.listen()

    def on_train_batch_start(self, trainer: pl.Trainer, learner: Any, *_: Any) -> None:
        distributed.stop_if_interrupted()
        if distributed.rank() == 0 and time.monotonic() - self.saved_at >= self.seconds:
            self.pending = self.snapshot()

    def on_train_batch_end(self, trainer: pl.Trainer, learner: Any, *_: Any) -> None:
        # Only now has a loss shown that the weights of the snapshot had not diverged.
        if self.pending:
            write_atomically(self.path, self.pending)
            self.saved_at, self.pending = time.monotonic(), b""
