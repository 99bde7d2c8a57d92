"""The stream of pool matrices with their labels. It is a function of (seed, update), so it resumes exactly."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from probetrace.base import distributed, seeds
from probetrace.data.labels import values_of
from probetrace.data.symmetry import SymmetryTable
from probetrace.training.pool import Pool


class Batch:
    """This rank's matrices of one update, or a whole held-out block. Each symmetry image of a matrix is one sample."""

    def __init__(self, pool: Pool, indices: Sequence[int], labels: np.ndarray, block: str = "pool") -> None:
        self.pool, self.indices, self.labels, self.block = pool, indices, labels, block
        self.symmetries: SymmetryTable | None = None
        #: The ranks that share the update, the samples on all of them, and the place of this rank's among those.
        self.ranks, self.samples, self.offset = 1, len(indices), 0
        self.update = 0

    def total(self, values: Tensor) -> Tensor:
        """The sum over the ranks that share the update."""
        return distributed.summed(values) if self.ranks > 1 else values.detach()

    def everywhere(self, values: Tensor) -> Tensor:
        """The samples of all ranks."""
        if self.ranks == 1:
            return values
        padded = values.new_zeros(self.samples, *values.shape[1:])
        padded[self.offset : self.offset + len(values)] = values
        return self.total(padded)


class Chunk:
    """The data of consecutive updates: `indices` and `labels` have a row for each, and a column for each matrix."""

    def __init__(self, stream: PoolDataset, start: int, indices: np.ndarray, labels: np.ndarray) -> None:
        self.stream, self.start, self.indices, self.labels = stream, start, indices, labels

    def batch(self, step: int, shared: bool = False) -> Batch:
        stream, matrices = self.stream, self.indices.shape[1]
        part = distributed.share(matrices) if shared else slice(0, matrices)
        batch = Batch(stream.pool, self.indices[step, part].tolist(), self.labels[step, part])
        batch.ranks, batch.update = distributed.world_size() if shared else 1, self.start + step
        batch.samples, batch.offset = matrices * stream.images, part.start * stream.images
        if (table := stream.symmetries) is not None:
            draws = batch.update * batch.samples + np.arange(batch.offset, part.stop * stream.images)
            chosen = seeds.choices(stream.seed, "symmetry", draws, len(table))
            batch.symmetries = table[torch.tensor(chosen, device=table.sources.device)]
        return batch


class PoolDataset(IterableDataset):
    """Yields mini-batches drawn from the pool, or with `chunk` that many updates at a time.

    A matrix's label is made when it is first picked up. Every rank draws the same matrices, and takes its share.
    """

    def __init__(self, pool: Pool, batch: int, seed: int, chunk: int | None = None) -> None:
        self.pool, self.batch, self.seed, self.chunk = pool, batch, seed, chunk
        self.symmetries: SymmetryTable | None = None
        self.images = 1
        #: The next update, and the updates in an epoch. With a `stop`, epochs end at its multiples and at the stop.
        self.position, self.epoch = 0, 100
        self.stop: int | None = None
        #: The fraction of the latest labels that did not have to be made.
        self.cache_hits = 1.0
        self._labels = np.full(len(pool.indices), np.nan, float if pool.labeller.real else complex)

    def _updates_left(self) -> int:
        return (
            self.epoch if self.stop is None else min(self.epoch - self.position % self.epoch, self.stop - self.position)
        )

    def __len__(self) -> int:
        return -(-self._updates_left() // (self.chunk or 1))

    def __iter__(self) -> Iterator[Batch | Chunk]:
        end = self.position + self._updates_left()
        while self.position < end:
            chunk = self.drawn(self.position, min(self.position + (self.chunk or 1), end))
            self.position += len(chunk.indices)
            # A mini-batch is shared among the ranks. A smaller one is not: every rank then makes the same update.
            yield chunk if self.chunk else chunk.batch(0, shared=self.batch >= distributed.world_size())

    def drawn(self, start: int, stop: int) -> Chunk:
        pool, draws = self.pool, np.arange(start * self.batch, stop * self.batch)
        places = seeds.choices(self.seed, "pool", draws, len(pool.indices)).reshape(-1, self.batch)
        new, made = np.unique(places[np.isnan(self._labels[places])]), pool.labeller.made
        if len(new):
            self._labels[new] = values_of(pool.labels(pool.method, pool.indices[new].tolist()), pool.labeller.real)
        self.cache_hits = 1 - (pool.labeller.made - made) / places.size
        pool.seen[places] = True
        return Chunk(self, start, pool.indices[places], self._labels[places])
