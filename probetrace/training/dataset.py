"""The stream of pool matrices with their labels. It is a function of (seed, update), so it resumes exactly."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch.utils.data import IterableDataset

from probetrace.base import seeds
from probetrace.linalg.operators import Operator
from probetrace.training.pool import Pool


@dataclass
class Chunk:
    """The data of consecutive updates: `indices` and `labels` have a row for each, and a column for each matrix."""

    start: int
    indices: np.ndarray
    labels: np.ndarray
    #: The fraction of the labels that did not have to be made.
    cache_hits: float
    pool: Pool

    def __len__(self) -> int:
        return len(self.indices)

    def matrices(self, step: int, part: slice) -> list[Operator]:
        """Fetched when they are needed, which bounds the memory."""
        return [self.pool.operator(index) for index in self.indices[step, part].tolist()]


class PoolDataset(IterableDataset):
    """Yields the updates from `start` to `stop` in chunks, none of which spans a multiple of `period`.

    A matrix's label is made when it is first picked up. Every rank sees the same chunks, and makes a share of them.
    """

    def __init__(self, pool: Pool, start: int, stop: int, length: int, period: int) -> None:
        self.pool, self.start, self.stop, self.length, self.period = pool, start, stop, length, period
        self._labels = np.full(len(pool.indices), np.nan, float if pool.real else complex)

    def _edges(self) -> Iterator[int]:
        edge = self.start
        while edge < self.stop:
            yield edge
            edge = min(edge + self.length, (edge // self.period + 1) * self.period)
        yield self.stop

    def __len__(self) -> int:
        # Without a length Lightning fetches a chunk ahead, and so makes labels that a stopped run never uses.
        return sum(1 for _ in self._edges()) - 1

    def __iter__(self) -> Iterator[Chunk]:
        return itertools.starmap(self.chunk, itertools.pairwise(self._edges()))

    def chunk(self, start: int, stop: int) -> Chunk:
        pool, settings = self.pool, self.pool.problem.settings
        batch = settings.training.batch
        draws = np.arange(start * batch, stop * batch)
        places = seeds.choices(settings.seed, "pool", draws, len(pool.indices)).reshape(-1, batch)
        new, made = np.unique(places[np.isnan(self._labels[places])]), pool.labeller.made
        if len(new):
            values = np.array([each.value for each in pool.labels(pool.method, (new + pool.indices.start).tolist())])
            self._labels[new] = values.real if pool.real else values
        hits = 1 - (pool.labeller.made - made) / places.size
        return Chunk(start, places + pool.indices.start, self._labels[places], hits, pool)
