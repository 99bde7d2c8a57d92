"""Training a row-wise network: each row of an exact diagonal is a label."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from probetrace.base import seeds
from probetrace.base.errors import InputError
from probetrace.data.splits import spread
from probetrace.estimators.network import Rows
from probetrace.estimators.walks import Features, WalkModule
from probetrace.evaluation.weights import set_steepest
from probetrace.linalg.operators import Product
from probetrace.linalg.walks.closed import closed_walks, growth_rate
from probetrace.training.dataset import Batch, PoolDataset
from probetrace.training.pool import Pool
from probetrace.training.residuals import Residuals, as_real

_ROWS_PER_UPDATE, _MOST_ROWS = 2048, 2**19
# A quarter of the pool gives its diagonals, within these bounds. The rest stays unseen, and can set the error bar.
_FEWEST_DIAGONALS, _MOST_DIAGONALS = 8, 32


def learns_rows(model: Any) -> bool:
    return isinstance(model, WalkModule) and model.network is not None


class RowBatch(Batch):
    """Every rank makes the same update. Errors count in `units`, which lie between absolute and relative."""

    def __init__(self, pool: Pool, rows: Rows, diagonal: Tensor, units: Tensor) -> None:
        super().__init__(pool, range(len(diagonal)), np.ones(1))
        self.rows, self.diagonal, self.units = rows, diagonal, units


class RowDataset(PoolDataset):
    """Yields rows drawn from a few pool matrices. A network that is new is first adapted to them."""

    def __init__(self, pool: Pool, model: WalkModule, seed: int) -> None:
        super().__init__(pool, _ROWS_PER_UPDATE, seed)
        network: Any = model.network
        if isinstance(pool.operator(pool.indices[0]), Product):
            raise InputError("a row-wise network learns the diagonal of a plain inverse, and not that of a product")
        places = spread(
            range(len(pool.indices)), int(np.clip(len(pool.indices) // 4, _FEWEST_DIAGONALS, _MOST_DIAGONALS))
        )
        pool.seen[places], indices, is_new = True, pool.indices[places].tolist(), not network.is_adapted
        parts, growths, device = [], [], model.weights.device
        for index, diagonal in zip(indices, pool.labeller.diagonals(indices), strict=True):
            split = model._splitting(pool.operator(index))
            walks = closed_walks(split, model.order, device)
            growths.append(Features(walks.sum(1), growth_rate(split, walks), split.name, split.hermitian))
            if not network.is_adapted:
                network.unit.fill_(walks[0].abs().mean())
            order = np.random.default_rng(seeds.derived(seed, "rows")).permutation(split.size)
            kept = torch.tensor(order[: _MOST_ROWS // len(indices)], device=device)
            whole = [
                *map(torch.cat, zip(*network.rows(split, walks), strict=True)),
                torch.tensor(diagonal, device=device),
            ]
            parts.append([each[kept] for each in whole])
        set_steepest(model, growths)
        *rows, self.diagonal = map(torch.cat, zip(*parts, strict=True))
        self.rows, self.units = Rows(*rows), (self.diagonal.abs() + self.diagonal.abs().mean()) / 2
        if is_new:
            network.adapt(self.rows, self.diagonal)

    def __iter__(self) -> Iterator[RowBatch]:
        for update in range(self.position, self.position + self._updates_left()):
            draws = np.arange(update * self.batch, (update + 1) * self.batch)
            chosen = torch.tensor(seeds.choices(self.seed, "rows", draws, len(self.units)), device=self.units.device)
            *rows, diagonal, units = (each.index_select(0, chosen) for each in (*self.rows, self.diagonal, self.units))
            batch = RowBatch(self.pool, Rows(*rows), diagonal, units)
            batch.update, self.position = update, update + 1
            yield batch


class RowResiduals(Residuals):
    model: Any
    batch: RowBatch

    def __init__(self, model: WalkModule, batch: RowBatch, centred: bool) -> None:
        self.model, self.batch, self.centred = model, batch, False
        self.weights = [each for each in model.parameters() if each.requires_grad]
        self.values = self._totals()

    def _totals(self) -> Tensor:
        return as_real((self.model.network(self.batch.rows) - self.batch.diagonal) / self.batch.units)

    def linearisation(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = self._totals().flatten()
            units = torch.eye(len(values), dtype=values.dtype, device=values.device)
            slopes = torch.autograd.grad(values, self.weights, units, is_grads_batched=True)
        return values.detach(), torch.cat([each.flatten(1) for each in slopes], dim=1)
