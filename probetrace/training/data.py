"""The LightningDataModule: matrices in, and out come a stream of labelled mini-batches and the held-out blocks."""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from torch.utils.data import DataLoader

from probetrace.data.labels import Labeller, values_of
from probetrace.data.splits import split
from probetrace.data.user import as_ensemble
from probetrace.estimators.baselines.probing import require_count
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.target import Target, TargetKind
from probetrace.estimators.walks import WalkModule
from probetrace.evaluation.assessment import calibrate_on
from probetrace.training.dataset import Batch, PoolDataset
from probetrace.training.joint import start_weights
from probetrace.training.pool import Pool
from probetrace.training.residuals import is_plain_probes
from probetrace.training.rows import RowDataset, learns_rows


class TraceData(pl.LightningDataModule):
    """Splits matrices into a pool and blocks for validation, calibration and testing, and streams the pool.

    A label is made when its matrix is first drawn, and is then cached. An epoch is 100 updates, or the `Trainer`'s
    `val_check_interval` if that is a whole number.

    Args:
        matrices: A sequence of matrices, a pattern of file names, or an object with `__getitem__`.
        batch: The matrices in an update, on all ranks together.
        target: A `Target`, or its kind: "inverse", "logdet", "diagonal" or "matrix".
        vectors: Makes each label a Hutchinson estimate from so many vectors, as in the paper. By default labels are
            exact where that is cheap, and colourings elsewhere.
        cache: A file that keeps the labels between runs.
        seed: For the draws and the labels.
        chunk: Puts so many updates into one Lightning step, which is far quicker if they are small. `max_steps` and
            the `Trainer`'s treatment of gradients then do not apply, so stop it with `max_epochs`.

    Raises:
        InputError: For fewer than 8 distinct matrices, mixed sizes, or a bad matrix.
        SolverError: For a singular matrix.
    """

    def __init__(
        self,
        matrices: Any,
        batch: int = 32,
        *,
        target: Target | TargetKind = "inverse",
        vectors: int | None = None,
        cache: str | Path | None = None,
        seed: int = 0,
        chunk: int | None = None,
    ) -> None:
        super().__init__()
        for name, count in {"batch": batch, "vectors": vectors, "chunk": chunk}.items():
            require_count(name, 1 if count is None else count)
        self.batch, self.vectors, self.cache, self.seed, self.chunk = batch, vectors, cache, seed, chunk
        self.target = target if isinstance(target, Target) else Target(target)
        #: `fit` prepares its own pool, and calibrates the model that it exports.
        self.is_prepared = isinstance(matrices, Pool)
        self.ensemble = matrices.ensemble if self.is_prepared else as_ensemble(matrices)
        self.stream: Any = PoolDataset(matrices, batch, seed, chunk) if self.is_prepared else None
        #: Whether chunks may run compiled, and the error that is asked of held-out references.
        self.fused = True
        self.reference_error: float | None = None
        self._blocks: dict[str, Batch] = {}
        self._started: Any = None

    def setup(self, stage: str | None = None) -> None:
        model = None if self.trainer is None else getattr(self.trainer.lightning_module, "model", None)
        if self.stream is None:
            self.stream = PoolDataset(self._pool(model), self.batch, self.seed, self.chunk)
        elif self.stream.pool.dense and model is not None and not is_plain_probes(model):
            # Stored inverses serve for probes only.
            self.stream, self._blocks = PoolDataset(self._pool(model), self.batch, self.seed, self.chunk), {}
        self._start(model)
        if self.trainer is not None and not self.is_prepared:
            interval = self.trainer.val_check_interval
            steps = interval if isinstance(interval, int) and self.trainer.check_val_every_n_epoch else 1
            self.stream.epoch = -(-100 // steps) * steps * (self.chunk or 1)

    def _start(self, model: Any) -> None:
        """What a `WalkModule` needs from the pool before its first update."""
        if model is None or model is self._started:
            return
        self._started, pool = model, self.stream.pool
        if learns_rows(model):
            self.stream, self.chunk = RowDataset(pool, model, self.seed), None
            return
        if isinstance(self.stream, RowDataset):
            self.stream = PoolDataset(pool, self.batch, self.seed)
        if isinstance(model, WalkModule):
            start_weights(model, pool)

    def _pool(self, model: Any) -> Pool:
        if self.trainer is not None:
            self.ensemble.device = self.trainer.strategy.root_device
        self.ensemble.sizes_may_differ = getattr(model, "size_free", False)
        splits, plain = split(self.ensemble), model is not None and is_plain_probes(model)
        cache = None if self.cache is None else Path(self.cache).expanduser()
        labeller = Labeller(self.ensemble, self.target, cache, self.seed, len(model.probes) if plain else 8)
        labeller.check(splits.indices, splits.pool)
        method = labeller.choose("hutchinson" if self.vectors else "auto", self.vectors or 0, None, splits.pool)
        return Pool(labeller, splits, method, dense=None if plain and self.batch > 1 else False)

    def train_dataloader(self) -> DataLoader:
        return _loader(self.stream)

    def val_dataloader(self) -> DataLoader:
        return _loader([self._block("validation")])

    def test_dataloader(self) -> DataLoader:
        return _loader([self._block("test")])

    def _block(self, name: str) -> Batch:
        """A held-out block as one batch, with its references."""
        pool = self.stream.pool
        if name not in self._blocks:
            indices = getattr(pool.splits, name)
            references = pool.labels(pool.labeller.automatic(self.reference_error, indices), indices, "tracing")
            self._blocks[name] = Batch(pool, indices, values_of(references, pool.labeller.real), name)
        return self._blocks[name]

    def _calibrate(self, model: Estimator) -> Estimator:
        """Sets a model's bias and error bar from the calibration block, and returns it."""
        if not self.is_prepared:
            calibrate_on(model, self.stream.pool.labeller, self.stream.pool.splits)
        return model

    def state_dict(self) -> dict[str, Any]:
        return {"position": self.stream.position}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stream.position = state["position"]


def _loader(batches: Any) -> DataLoader:
    return DataLoader(batches, batch_size=None, collate_fn=_unchanged)


def _unchanged(batch: Any) -> Any:
    return batch
