"""Runs Lightning's trainer on a set-up."""

import logging
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch.utils.data import DataLoader

from probetrace.base import distributed
from probetrace.base.interrupts import Interrupted
from probetrace.estimators import checkpoint
from probetrace.runs.setup import Setup
from probetrace.training.callbacks import Keeper, Monitor, validate
from probetrace.training.dataset import PoolDataset
from probetrace.training.module import TraceLearner

# A chunk moves about this many vector entries: long enough to hide Lightning's step, short enough to stop promptly.
_FUSED_ENTRIES, _PLAIN_ENTRIES = 2**24, 2**21


class _EventsOnly(TensorBoardLogger):
    def save(self) -> None:
        """No hparams.yaml: config.yaml holds the settings."""


def train(setup: Setup, folder: Path, resumed: dict[str, Any] | None) -> dict[str, Any]:
    """Trains to the end, keeping a checkpoint in the folder, and returns the final training state."""
    learner, training = TraceLearner(setup), setup.pool.problem.settings.training
    if resumed is not None:
        learner.restore(resumed)
    start = setup.progress.updates

    def save() -> None:
        checkpoint.save(setup.export(), folder / checkpoint.FILE_NAME, learner.training_state())

    entries = setup.pool.size * setup.pool.probes * training.batch * training.images
    length = (
        np.clip(_FUSED_ENTRIES // entries, 1, 4000) if learner.fused else np.clip(_PLAIN_ENTRIES // entries, 1, 200)
    )
    dataset = PoolDataset(setup.pool, start, training.updates, int(length), setup.validation.period)
    # purge_step hides what an interrupted run logged after its last checkpoint.
    logger = _EventsOnly(
        folder, "", "", default_hp_metric=False, purge_step=start + 1 if resumed else None, flush_secs=10
    )
    try:
        validate(learner, logger)
        distributed.on_first_rank(save)
        if start < training.updates and not setup.validation.out_of_patience:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric|lightning_utilities")
                loader = DataLoader(dataset, batch_size=None, collate_fn=lambda chunk: chunk)
                _trainer(setup, logger, Keeper(save, training.checkpoint_seconds)).fit(learner, loader)
    except Interrupted:
        distributed.on_first_rank(save)
        raise
    finally:
        logger.finalize("done")
    distributed.on_first_rank(save)
    return learner.training_state()


def _trainer(setup: Setup, logger: TensorBoardLogger, keeper: Keeper) -> pl.Trainer:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    device, ranks = setup.pool.problem.device, distributed.world_size()
    per_node = int(os.environ.get("LOCAL_WORLD_SIZE", ranks)) if ranks > 1 else 1
    return pl.Trainer(
        accelerator=device.type,
        devices=per_node,
        num_nodes=ranks // per_node,
        strategy=DDPStrategy() if ranks > 1 else "auto",
        # Named, so that Lightning does not take over a SLURM job's signals and ranks.
        plugins=[TorchElasticEnvironment() if ranks > 1 else LightningEnvironment()],
        max_epochs=1,
        logger=logger,
        callbacks=[Monitor(), keeper],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
    )
