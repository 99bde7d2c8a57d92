"""What depends only on where a matrix has entries. It is worked out at first use, and shared by a whole ensemble."""

import threading
from collections import deque
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from probetrace.linalg.arrays import same
from probetrace.linalg.elimination.analysis import Analysis
from probetrace.linalg.elimination.plan import Plan, make_plan
from probetrace.linalg.walks.links import Links

GENERAL, SYMMETRIC, HERMITIAN = range(3)
# Up to this mean square of the factor's column length, elimination row by row beats dense fronts.
_THIN = 30**2


class Pattern:
    def __init__(self, starts: np.ndarray, columns: np.ndarray) -> None:
        self.starts, self.columns, self.size = starts.copy(), columns.copy(), len(starts) - 1

    def _holding(self, values: np.ndarray) -> sp.csr_matrix:
        return sp.csr_matrix((values, self.columns, self.starts), shape=(self.size, self.size))

    @cached_property
    def graph(self) -> sp.csr_matrix:
        """Symmetric, and without the diagonal."""
        edges = self._holding(np.repeat(np.arange(self.size), np.diff(self.starts)) != self.columns)
        graph = sp.csr_matrix(edges + edges.T)
        graph.eliminate_zeros()
        return graph

    @cached_property
    def _mirror(self) -> np.ndarray | None:
        """For each entry the number of its transpose, if every one has one."""
        transposed = self._holding(np.arange(len(self.columns), dtype=self.starts.dtype)).T.tocsr()
        return transposed.data if self.fits(transposed) else None

    def fits(self, matrix: sp.csr_matrix) -> bool:
        return same(self.starts, matrix.indptr) and same(self.columns, matrix.indices)

    def symmetry(self, values: np.ndarray) -> int:
        """A real symmetric matrix counts as Hermitian."""
        if self._mirror is None:
            return GENERAL
        mirrored = values.take(self._mirror)
        if not np.count_nonzero(values != mirrored.conj()):
            return HERMITIAN
        return GENERAL if np.count_nonzero(values != mirrored) else SYMMETRIC

    @cached_property
    def girth(self) -> int:
        """The most rows at one distance from a far corner: a quick guess of the largest separator."""
        parts = connected_components(self.graph, connection="strong")[1]
        corner = np.argmax(parts == np.bincount(parts).argmax())
        for _ in range(2):
            distances = np.nan_to_num(dijkstra(self.graph, indices=corner, unweighted=True), posinf=0).astype(int)
            corner = distances.argmax()
        return int(np.bincount(distances)[1:].max(initial=1))

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.starts, self.columns, self.graph)

    @property
    def is_thin(self) -> bool:
        return self.analysis.scalar_work <= _THIN * self.size

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.graph)

    @cached_property
    def links(self) -> Links:
        return Links(self.starts, self.columns)


_recent: deque[Pattern] = deque(maxlen=4)
_lock = threading.Lock()


def pattern_of(matrix: sp.csr_matrix) -> Pattern:
    """The same object for every matrix with these very places, for as long as it is among the latest few."""
    with _lock:
        found = next((each for each in _recent if each.fits(matrix)), None)
        if found is None:
            found = Pattern(matrix.indptr, matrix.indices)
        else:
            _recent.remove(found)
        _recent.appendleft(found)
    return found
