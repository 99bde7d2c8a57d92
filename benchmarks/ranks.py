"""Labelling with two ranks against one, at one thread each. Start it with

    OMP_NUM_THREADS=1 torchrun --standalone --nproc-per-node 2 benchmarks/ranks.py

The control has each rank do half the work with no communication: the most that this machine's cores can give.
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
import torch.distributed as dist

from probetrace.base import distributed
from probetrace.data.labels import Labeller, Method
from probetrace.runs.catalogue import open_ensemble, open_labeller
from probetrace.runs.config import make_config

METHOD, LABELS, ROUNDS = Method("hutchinson", 1600), 384, 5


def timed(work: Callable[[], object]) -> float:
    dist.barrier()
    start = time.perf_counter()
    work()
    dist.barrier()
    return time.perf_counter() - start


def one_round(labeller: Labeller, indices: range) -> tuple[float, float]:
    def unshared(mine: range) -> None:
        for index in mine:
            labeller.make(METHOD, index)

    alone = timed(lambda: unshared(indices if distributed.rank() == 0 else range(0)))
    shared = timed(lambda: labeller.get(METHOD, indices, None))
    return alone / shared, alone / timed(lambda: unshared(indices[distributed.share(len(indices))]))


if __name__ == "__main__":
    torch.set_num_threads(1)
    settings = make_config(
        {"ensemble": {"kind": "ring", "size": 1000}, "solver": {"method": "lu"}}, "benchmark"
    ).settings
    with distributed.process_group(), tempfile.TemporaryDirectory() as folder:
        labeller = open_labeller(settings, open_ensemble(settings, 1), Path(folder) / "labels.sqlite")
        labeller.make(METHOD, 0)
        rounds = [one_round(labeller, range(n * LABELS, (n + 1) * LABELS)) for n in range(ROUNDS)]
        if distributed.rank() == 0:
            ours, control = map(statistics.median, zip(*rounds, strict=True))
            print(f"two ranks label {ours:.2f}x as fast as one; the control reaches {control:.2f}x")
