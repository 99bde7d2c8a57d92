"""Training updates a second, against a plain baseline: one Lightning step an update, with scipy's solves.

Both sides find their labels ready, and log to TensorBoard. Our side's time includes validation and checkpoints.
"""

import logging
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from scipy.sparse.linalg import bicgstab
from torch.utils.data import DataLoader

from probetrace.data.generated.ring import Ring
from probetrace.data.splits import split
from probetrace.runs.catalogue import open_ensemble, open_labeller
from probetrace.runs.config import make_config
from probetrace.runs.records import block_sizes
from probetrace.runs.setup import Setup

RTOL = 1e-8


class Plain(pl.LightningModule):
    def __init__(self, size: int, count: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.ring, self.probes = Ring(size), torch.nn.Parameter(torch.randn(count, size, dtype=torch.float64))

    def configure_optimizers(self) -> tuple[list, list]:
        optimizer = torch.optim.SGD([self.probes], lr=1e-6, momentum=0.8)
        return [optimizer], [torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: 1 / (1 + 1e-5 * t))]

    def on_train_start(self) -> None:
        self.started = time.perf_counter()

    def training_step(self, index: torch.Tensor) -> None:
        matrix, probes = self.ring[int(index)].matrix(), self.probes.detach().numpy()
        forward, backward = (
            np.array([bicgstab(m, p, rtol=RTOL)[0] for p in probes]) for m in (matrix, matrix.T.tocsr())
        )
        residual = np.vdot(probes, forward) - 0.709 * matrix.shape[0]
        self.probes.grad = torch.from_numpy(2 * residual * (forward + backward))
        self.optimizers().step()
        self.lr_schedulers().step()
        self.log("loss", residual**2)


def plain_seconds(size: int, count: int, updates: int, folder: Path) -> float:
    module = Plain(size, count)
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    pl.Trainer(accelerator="cpu", max_epochs=1, default_root_dir=folder, **quiet).fit(
        module, DataLoader(range(updates))
    )
    return (time.perf_counter() - module.started) / updates


def our_seconds(size: int, count: int, method: str, updates: int, folder: Path) -> float:
    values = {
        "ensemble": {"kind": "ring", "size": size},
        "probes": {"count": count},
        "pool": {"size": 200},
        "training": {"updates": updates, "validate_every": 100_000},
        "solver": {"method": method, "rtol": RTOL},
    }
    settings = make_config(values, "benchmark").settings
    ensemble = open_ensemble(settings, 1)
    splits = split(ensemble, block_sizes(settings))
    setup = Setup(settings, open_labeller(settings, ensemble, folder / f"{size}.sqlite"), splits)
    setup.pool.labels(setup.pool.method, splits.pool)
    start = time.perf_counter()
    setup.loop.run(folder / "last.ckpt", setup.export, settings.training.checkpoint_seconds, None)
    return (time.perf_counter() - start) / updates


if __name__ == "__main__":
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        for size, count, method, ours, plain in ((100, 8, "bicgstab", 100_000, 200), (1000, 16, "lu", 50_000, 80)):
            our_seconds(size, count, method, 200, Path(name))
            pairs = [
                (our_seconds(size, count, method, ours, Path(name)), plain_seconds(size, count, plain, Path(name)))
                for _ in range(3)
            ]
            ratio, seconds = statistics.median(b / a for a, b in pairs), statistics.median(a for a, _ in pairs)
            print(f"L={size}, {method}: {seconds * 1e6:.0f} us an update; {ratio:.0f}x the plain baseline")
