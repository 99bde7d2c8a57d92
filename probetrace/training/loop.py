"""Runs a `TraceLearner` on a `TraceData` as `fit` does: for so many updates, in a way that resumes to the bit."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch.utils.tensorboard import SummaryWriter

from probetrace.base import distributed
from probetrace.base.interrupts import Interrupted
from probetrace.estimators.checkpoint import as_bytes
from probetrace.estimators.estimator import Estimator
from probetrace.training.callbacks import History, Keeper, Monitor
from probetrace.training.chunks import move_schedule
from probetrace.training.data import TraceData
from probetrace.training.learner import TraceLearner
from probetrace.training.progress import Progress, set_weights, weights_of


@dataclass
class Loop:
    """An epoch lasts from one validation to the next, `period` updates later."""

    learner: TraceLearner
    data: TraceData
    progress: Progress
    updates: int
    period: int
    patience: int | None = None
    #: The error that is wanted, if one is.
    target: float | None = None

    def state(self) -> dict[str, Any]:
        """What a resumed run needs."""
        pool = self.data.stream.pool
        return {
            "weights": weights_of(self.learner.model),
            "optimizer": self.learner.descent.optimizer.state_dict(),
            "scheduler": self.learner.scheduler.state_dict(),
            "progress": vars(self.progress) | {"seen": torch.from_numpy(pool.seen), "columns": pool.columns},
        }

    def run(self, path: Path, export: Callable[[], Estimator], seconds: float, resumed: dict[str, Any] | None) -> None:
        """Trains to the end. The checkpoint at `path` holds the exported model, and is at most about `seconds` old."""
        stream, progress = self.data.stream, self.progress
        if resumed is not None:
            set_weights(self.learner.model, resumed["weights"])
            vars(progress).update(
                {name: value for name, value in resumed["progress"].items() if name in vars(progress)}
            )
            stream.pool.seen, stream.pool.columns = resumed["progress"]["seen"].numpy(), resumed["progress"]["columns"]
        stream.position, stream.epoch, stream.stop = progress.updates, self.period, self.updates
        # purge_step hides what an interrupted run logged after its last checkpoint.
        purge = progress.updates + 1 if resumed else None
        writer = None if distributed.rank() else SummaryWriter(str(path.parent), purge_step=purge, flush_secs=10)
        monitor = Monitor(progress, self.updates, writer, self.target)
        keeper = Keeper(path, lambda: as_bytes(export(), self.state()), lambda: self._restore(resumed), seconds)
        callbacks = [History(progress, self.patience), monitor, keeper]
        try:
            with _quietly():
                self._trainer(callbacks).fit(self.learner, datamodule=self.data)
        except Interrupted:
            distributed.on_first_rank(keeper.save)
            raise
        finally:
            monitor.close()
        distributed.on_first_rank(keeper.save)

    def _restore(self, state: dict[str, Any] | None) -> None:
        if state is not None:
            descent = self.learner.descent
            descent.optimizer.load_state_dict(state["optimizer"])
            self.learner.scheduler.load_state_dict(state["scheduler"])
            # Checkpoints of format 1 keep these beside the progress.
            descent.group.update(
                {key: state["progress"][key] for key in ("searched_rates", "ceiling") if key in state["progress"]}
            )
            move_schedule(self.learner, self.progress.updates)

    def _trainer(self, callbacks: list[pl.Callback]) -> pl.Trainer:
        done, history = self.progress.updates, self.progress.history
        # Derived from the history, so that a run that stopped in a validation repeats it.
        due = (done % self.period == 0 or done == self.updates) and not (history and history[-1][0] == done)
        finished = done >= self.updates or self.progress.is_out_of(self.patience)
        device, ranks = self.data.ensemble.device, distributed.world_size()
        per_node = int(os.environ.get("LOCAL_WORLD_SIZE", ranks)) if ranks > 1 else 1
        return pl.Trainer(
            accelerator=device.type,
            devices=per_node,
            num_nodes=ranks // per_node,
            strategy=DDPStrategy(broadcast_buffers=False) if ranks > 1 else "auto",
            # Named, so that Lightning does not take over a SLURM job's signals and ranks.
            plugins=[TorchElasticEnvironment() if ranks > 1 else LightningEnvironment()],
            max_epochs=0 if finished else -(-self.updates // self.period) - done // self.period,
            reload_dataloaders_every_n_epochs=1,
            num_sanity_val_steps=int(due),
            callbacks=callbacks,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )


def run_alone(learner: TraceLearner, data: Any, folder: Path) -> Estimator:
    """One epoch on this rank's CPU, for a fit so small that sharing it would not pay. The caller calibrates."""
    data.calibrates = False
    with _quietly():
        pl.Trainer(
            accelerator="cpu",
            devices=1,
            plugins=[LightningEnvironment()],
            max_epochs=1,
            logger=TensorBoardLogger(folder, name="", version="", default_hp_metric=False),
            log_every_n_steps=1,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(learner, datamodule=data)
    data.calibrates = True
    return learner.model


@contextmanager
def _quietly() -> Iterator[None]:
    """Lightning's notices are about choices that the user did not make."""
    levels = {each: each.level for each in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric"))}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric|lightning_utilities|torch")
        try:
            for logger in levels:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)
