"""The LightningModule: the squared-trace loss, SGD with momentum, and a `LambdaLR` schedule."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import pytorch_lightning as pl
from torch import Tensor
from torch.optim import SGD, Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from probetrace.estimators.checkpoint import LIGHTNING_KEY, content_of
from probetrace.estimators.estimator import Estimator
from probetrace.linalg.operators import Product
from probetrace.training.chunks import run_chunk
from probetrace.training.dataset import Batch, Chunk
from probetrace.training.descent import Descent
from probetrace.training.joint import JointResiduals, trains_jointly
from probetrace.training.levels import LevelResiduals, PilotBatch
from probetrace.training.residuals import Residuals, deviations_of
from probetrace.training.rows import RowResiduals, learns_rows
from probetrace.training.schedules import Factor, inverse_time

_PAPERS_SCHEDULE = inverse_time(0)


class TraceLearner(pl.LightningModule):
    """Trains an estimator on the mean of |estimate - trace|^2 over a mini-batch (Yoon, arXiv:1606.05560).

    It runs in any `Trainer`, with a `TraceData`. It logs `train/loss`, `validation/error` (the standard deviation of
    trace - estimate) and `validation/bias`. The model is calibrated when training ends, and in each checkpoint.

    Args:
        model: A `ProbeModule`, a `WalkModule`, or any other `Estimator` with parameters. A `WalkModule`'s network
            learns from single rows of exact diagonals, best with Adam at a rate of 0.01. A `lattice.LevelModule`
            takes a `LevelData`, and its loss is the noise that its levels leave.
        lr: SGD's rate. By default it is the median of the rates that minimise the loss in the first updates.
        momentum: SGD's. The step is rate x gradient + momentum x the step before.
        schedule: The factor on the rate in update t = 1, 2, ... By default it is 1 / (1 + 1e-5 t).
        centred: Whether to minimise the variance over the mini-batch, and leave the mean to calibration. By default
            it is, if there is more than one sample.
        searches: The number of updates whose rate is searched.
        optimizer: Makes another optimiser from the parameters, such as `partial(torch.optim.Adam, lr=0.01)`.
        scheduler: Makes another scheduler from the optimiser.

    Raises:
        DivergenceError: During training, if the loss blows up.
    """

    def __init__(
        self,
        model: Estimator,
        lr: float | None = None,
        momentum: float = 0.8,
        schedule: Factor = _PAPERS_SCHEDULE,
        *,
        centred: bool | None = None,
        searches: int | None = None,
        optimizer: Callable[[Iterable[Tensor]], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
    ) -> None:
        super().__init__()
        self.model, self.lr, self.momentum, self.schedule, self.centred = model, lr, momentum, schedule, centred
        self.make_optimizer, self.make_scheduler = optimizer, scheduler
        self.searches = (0 if lr or optimizer or scheduler else 100) if searches is None else searches

    def setup(self, stage: str) -> None:
        self.data: Any = self.trainer.datamodule  # type: ignore[attr-defined]
        self.automatic_optimization = not getattr(self.data, "chunk", None)

    def configure_optimizers(self) -> Any:
        weights = [each for each in self.model.parameters() if each.requires_grad]
        optimizer = self.make_optimizer(weights) if self.make_optimizer else SGD(weights, self.lr or 1, self.momentum)
        self.descent = descent = Descent(optimizer, self.searches, self.schedule)
        scheduler = (
            self.make_scheduler(optimizer)
            if self.make_scheduler
            else LambdaLR(optimizer, lambda t: descent.factor(t + 1))
        )
        self.scheduler = scheduler
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step", "monitor": "train/loss"},
        }

    def loss(self, batch: Batch) -> Tensor:
        """The squared-trace loss: the mean of |estimate - label|^2, or its variance.

        Args:
            batch: From `TraceData`.

        Returns:
            A differentiable scalar.
        """
        kind: Any = (
            LevelResiduals if isinstance(batch, PilotBatch) else RowResiduals if learns_rows(self.model) else Residuals
        )
        if trains_jointly(self.model) and not isinstance(batch.pool.operator(batch.indices[0]), Product):
            kind = JointResiduals
        self.residuals = kind(self.model, batch, batch.samples > 1 if self.centred is None else self.centred)
        loss = self.residuals.values.abs().square().sum() / batch.samples
        self.descent.watch(float(batch.total(loss)), batch)
        # Lightning averages the ranks' gradients, and their parts of a shared batch must add up.
        return loss * batch.ranks

    def training_step(self, batch: Batch | Chunk) -> Tensor | None:
        loss = run_chunk(self, batch) if isinstance(batch, Chunk) else self.loss(batch)
        self.log("train/loss", self.descent.loss, prog_bar=True, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        self.descent.prepare(self.residuals)

    def validation_step(self, batch: Batch) -> None:
        self.deviations = deviations_of(self.model, batch)
        figures = {
            f"{batch.block}/error": self.deviations.std(ddof=1),
            f"{batch.block}/bias": self.deviations.mean().real,
        }
        self.log_dict(figures, prog_bar=True, batch_size=1, sync_dist=True)

    def test_step(self, batch: Batch) -> None:
        self.validation_step(batch)

    def on_fit_end(self) -> None:
        self.data._calibrate(self.model)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[LIGHTNING_KEY] = content_of(self.data._calibrate(copy.deepcopy(self.model)))
