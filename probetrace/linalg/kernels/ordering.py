"""The part of a sparse LU that depends on the pattern alone: a fill-reducing order, and where the fill falls."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from probetrace.linalg.kernels.csr import unsigned

# Beyond this mean square of the factor's row length, SuperLU's blocked elimination is the faster one.
_DENSEST = 150**2


class Plan(NamedTuple):
    """Row `order[i]` is eliminated i-th, and `position` is the inverse. The rest are strict triangles' patterns."""

    order: np.ndarray
    position: np.ndarray
    lower_starts: np.ndarray
    lower_columns: np.ndarray
    upper_starts: np.ndarray
    upper_columns: np.ndarray


def plan_for(matrix: sp.csr_matrix) -> Plan | None:
    """The plan for a matrix's pattern, found once. None if the factors would be too dense for it to pay."""
    return _plan(unsigned(matrix.indptr).tobytes(), unsigned(matrix.indices).tobytes())


@lru_cache(maxsize=4)
def _plan(start_bytes: bytes, column_bytes: bytes) -> Plan | None:
    starts, columns = (np.frombuffer(raw, np.uint32).astype(np.int64) for raw in (start_bytes, column_bytes))
    size = len(starts) - 1
    edges = sp.csr_matrix((np.ones(len(columns)), columns, starts), shape=(size, size))
    edges = edges + edges.T
    # SuperLU factors a stand-in that needs no pivoting and whose entries cannot cancel: a barely shifted Laplacian.
    stand_in = sp.diags(np.asarray(edges.sum(1)).ravel() + 1e-8) - edges
    factors = splu(stand_in.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    upper = sp.triu(factors.U, 1, format="csr")
    if np.mean(np.diff(upper.indptr).astype(float) ** 2) > _DENSEST:
        return None
    lower = upper.T.tocsr()
    parts = np.argsort(factors.perm_c), factors.perm_c, lower.indptr, lower.indices, upper.indptr, upper.indices
    return Plan(*map(unsigned, parts))
