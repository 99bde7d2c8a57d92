"""Training the levels of a loop estimator. The loss is the root of the effort, which is variance times cost."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from probetrace.base import seeds
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.levels.module import EXACT_COLUMNS, LevelModule
from probetrace.lattice.levels.pilot import Pilot, choose_levels, exact_columns, level_weights, pilot_of
from probetrace.training.dataset import Batch
from probetrace.training.residuals import Residuals


class PilotBatch(Batch):
    """All the pilot sources at once. Every rank makes the same update."""

    def __init__(self, pilot: Pilot, update: int) -> None:
        super().__init__(None, [0], np.ones(1))  # type: ignore[arg-type]
        self.pilot, self.update = pilot, update


def level_noises(model: LevelModule, pilot: Pilot, coefficients: Tensor) -> Tensor:
    """A row for each level, whose square is the variance of a pass."""
    weights = level_weights(coefficients, len(model._degrees), pilot.degree)
    factors = np.array([pilot.factors[int(each)] for each in model.figures[: len(weights), 0].tolist()])
    return (weights.new_tensor(factors) @ weights[:, :, None])[:, :, 0]


class LevelResiduals(Residuals):
    """Each level's noise, weighted so that the squares add up to the sum of sqrt(variance x cost)."""

    model: Any
    batch: PilotBatch

    def __init__(self, model: LevelModule, batch: PilotBatch, centred: bool) -> None:
        self.model, self.batch, self.centred, self.weights = model, batch, False, [model.coefficients]
        self._free = torch.zeros_like(model.coefficients)
        self._free[0, exact_columns(int(model.layout[0]), bool(model.csw))] = 1
        for row, degree in enumerate(model._degrees, 1):
            self._free[row, EXACT_COLUMNS : EXACT_COLUMNS + degree + 1] = 1
        variances = level_noises(model, batch.pilot, model.coefficients.detach()).square().sum(1)
        colours, _, prices = model.figures[: len(variances)].T
        self._scales = (colours * prices / variances)[:, None] ** 0.25
        self.values = self._of(model.coefficients)

    def _of(self, coefficients: Tensor) -> Tensor:
        return (self._scales * level_noises(self.model, self.batch.pilot, coefficients * self._free)).reshape(-1, 1)

    def again(self) -> Tensor:
        return self._of(self.model.coefficients.detach())

    def linearisation(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            jacobian = torch.func.jacrev(self._of)(self.model.coefficients.detach())
        return self.values.detach().flatten(), jacobian.flatten(1)


class _Pilots(IterableDataset):
    def __init__(self, pilot: Pilot, updates: int) -> None:
        self.pilot, self.updates = pilot, updates

    def __iter__(self) -> Iterator[PilotBatch]:
        return (PilotBatch(self.pilot, update) for update in range(self.updates))


class LevelData(pl.LightningDataModule):
    """Draws pilot sources on one or more gauge fields, and chooses a `LevelModule`'s levels before training starts.

    When training ends, fresh sources measure each level's variance, from which its share of a budget follows.

    Args:
        fields: Gauge fields of one shape. One is enough.
        products: The budget for a field, in products with D, for which the levels are chosen.
        passes: Of the finest colouring, which has 32 sources in four dimensions.
        modes: The low modes of each parity that are deflated, if that pays.
        updates: In an epoch.
        seed: For the sources.
    """

    def __init__(
        self,
        fields: Sequence[GaugeField],
        products: float = 20_000,
        passes: int = 2,
        modes: int = 8,
        updates: int = 10,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.fields, self.products, self.passes, self.modes = list(fields), products, passes, modes
        self.updates, self.seed = updates, seed
        #: `fit` does that itself, on all ranks.
        self.calibrates = True
        self._pilot: Pilot | None = None
        self._fresh: Pilot | None = None

    def setup(self, stage: str | None = None) -> None:
        if self._pilot is None and self.trainer is not None:
            self._start(self.trainer.lightning_module.model)

    def _start(self, model: Any) -> None:
        self._pilot = choose_levels(model, self.fields, self.products, self.passes, self.modes, self.seed)

    def train_dataloader(self) -> DataLoader:
        assert self._pilot is not None
        return DataLoader(_Pilots(self._pilot, self.updates), batch_size=None, collate_fn=lambda batch: batch)

    def val_dataloader(self) -> list[DataLoader]:
        return []

    def _calibrate(self, model: LevelModule) -> LevelModule:
        assert self._pilot is not None
        if not self.calibrates:
            return model
        if self._fresh is None:
            seed, modes = seeds.derived(self.seed, "fresh"), int(model.layout[1])
            self._fresh = pilot_of(model, self.fields[::-1], 1, max(model._degrees, default=0), modes, seed)
        variances = level_noises(model, self._fresh, model.coefficients.detach()).square().sum(1)
        model.figures[: len(variances), 1] = variances
        return model
