"""For elimination row by row: a minimum-degree order, and where the fill falls."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from probetrace.linalg.kernels.csr import unsigned


class Plan(NamedTuple):
    """Row `order[i]` is eliminated i-th, and `position` is the inverse. The rest are strict triangles' patterns."""

    order: np.ndarray
    position: np.ndarray
    lower_starts: np.ndarray
    lower_columns: np.ndarray
    upper_starts: np.ndarray
    upper_columns: np.ndarray


def make_plan(graph: sp.csr_matrix) -> Plan:
    edges = graph.astype(float)
    # SuperLU factors a stand-in that needs no pivoting and whose entries cannot cancel: a barely shifted Laplacian.
    stand_in = sp.diags(np.asarray(edges.sum(1)).ravel() + 1e-8) - edges
    factors = splu(stand_in.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    upper = sp.triu(factors.U, 1, format="csr")
    lower = upper.T.tocsr()
    parts = np.argsort(factors.perm_c), factors.perm_c, lower.indptr, lower.indices, upper.indptr, upper.indices
    return Plan(*map(unsigned, parts))
