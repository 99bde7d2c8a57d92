"""Small matrices cut from large ones, for which exact labels are cheap."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from probetrace.base import seeds
from probetrace.data.ensemble import Ensemble


class Pieces(Ensemble):
    """Each holds the `rows` that are nearest to a random one, in whole sites of `block` rows."""

    thread_safe = seeded = True

    def __init__(self, whole: Ensemble, indices: Sequence[int], count: int, rows: int, block: int = 1) -> None:
        self.whole, self.indices, self.count, self.rows, self.block = whole, indices, count, rows, block
        self.thread_safe, self.device, self.real_trace = whole.thread_safe, whole.device, whole.real_trace
        self._piece = lru_cache(maxsize=None)(self._cut)

    def name(self, index: int) -> str:
        return f"a piece of {self.whole.name(self.indices[index % len(self.indices)])}"

    def __getitem__(self, index: int) -> sp.csr_matrix:
        return self._piece(index)

    def _cut(self, index: int) -> sp.csr_matrix:
        matrix: sp.csr_matrix = self.whole.matrix(self.indices[index % len(self.indices)]).matrix()
        size, start = matrix.shape[0], seeds.derived(0, "piece", index) % matrix.shape[0]
        links = sp.csr_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        near = breadth_first_order(links, start, return_predecessors=False)[: self.rows]
        # A small part of the graph is filled up with the rows that follow it.
        sites = np.concatenate([near, (start + np.arange(self.rows)) % size]) // self.block
        firsts = np.sort(np.unique(sites, return_index=True)[1])[: self.rows // self.block]
        rows = (np.sort(sites[firsts])[:, None] * self.block + np.arange(self.block)).ravel()
        band = matrix[rows]
        piece = band[:, rows]
        is_flow = not np.iscomplexobj(piece.data) and np.count_nonzero(piece.data > 0) == np.sum(piece.diagonal() > 0)
        lost, leak = (np.asarray(each).ravel() for each in (band.sum(1) - piece.sum(1), band.sum(1)))
        # The cut is a wall and no drain, so that rows beside it stay like the others. That needs a leak everywhere.
        return piece + sp.diags(lost) if is_flow and (leak > 1e-9 * piece.diagonal()).all() else piece
