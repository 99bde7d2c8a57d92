"""Approximate inverses that shorten an iteration: the diagonal, algebraic multigrid, or the user's own."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.operators import Operator
from probetrace.linalg.stored import torch_csr

NAMES = ("jacobi", "amg")


def entries_for(name: str, operator: Operator) -> sp.csr_matrix:
    if (matrix := operator.matrix()) is None:
        raise InputError(f"the {name} preconditioner needs the entries of {operator.name}, which is matrix-free")
    return matrix


def inverse_diagonal(operator: Operator) -> np.ndarray:
    diagonal = entries_for("jacobi", operator).diagonal()
    return 1 / np.where(diagonal == 0, 1, diagonal)


class Multigrid:
    """One V-cycle on pyamg's hierarchy, in torch, for a whole block. It is Hermitian if the matrix is."""

    def __init__(self, operator: Operator) -> None:
        import pyamg

        matrix, device = entries_for("amg", operator), operator.device
        wide = sp.csr_matrix(matrix, dtype=np.promote_types(matrix.dtype, float), copy=True)
        with warnings.catch_warnings(action="ignore"):
            if np.iscomplexobj(matrix.data):
                # Local weights, since the default ones come from a random vector.
                symmetry, smoothing = (
                    "hermitian" if operator.hermitian else "nonsymmetric",
                    ("jacobi", {"weighting": "local"}),
                )
                hierarchy = pyamg.smoothed_aggregation_solver(wide, symmetry=symmetry, smooth=smoothing, max_coarse=200)
            else:
                hierarchy = pyamg.ruge_stuben_solver(wide, max_coarse=200, max_levels=25)
        self.levels = []
        for level in hierarchy.levels:
            entries, diagonal = sp.csr_matrix(level.A), level.A.diagonal()
            # Damped by the rows' sums, with which a sweep cannot diverge on a positive definite matrix.
            sums = np.asarray(abs(entries).sum(axis=1)).ravel()
            weights = 1.6 * np.where(diagonal == 0, 1, np.sign(diagonal).conj()) / np.where(sums > 0, sums, 1)
            parts = [entries, *([level.R, level.P] if hasattr(level, "P") else [])]
            tensors = [torch_csr(sp.csr_matrix(each, dtype=matrix.dtype).sorted_indices(), device) for each in parts]
            self.levels.append((torch.tensor(weights.astype(matrix.dtype)[:, None], device=device), *tensors))
        # A hierarchy that stops early, for lack of strong couplings, ends in a sweep and not in an inverse.
        coarsest = np.linalg.pinv(entries.toarray()).astype(matrix.dtype) if len(diagonal) <= 1000 else None
        self.coarsest = None if coarsest is None else torch.tensor(coarsest, device=device)

    def __call__(self, block: Tensor, depth: int = 0) -> Tensor:
        weights, matrix, *transfers = self.levels[depth]
        if not transfers:
            return weights * block if self.coarsest is None else self.coarsest @ block
        x = weights * block
        x += transfers[1] @ self(transfers[0] @ torch.addmm(block, matrix, x, alpha=-1), depth + 1)
        return x.addcmul_(weights, torch.addmm(block, matrix, x, alpha=-1))


def prepared(preconditioner: Any, operator: Operator, adjoint: bool) -> Any:
    """A function that is close to the inverse of `operator`, which with `adjoint` is the matrix's adjoint."""
    if isinstance(preconditioner, str) and preconditioner == "amg":
        return Multigrid(operator)
    if isinstance(preconditioner, str):
        return torch.tensor(inverse_diagonal(operator)[:, None], device=operator.device).mul
    given = as_operator(preconditioner, operator.size, device=operator.device, name="the preconditioner").fixed()
    trial = torch.ones(operator.size, 1, dtype=operator.dtype, device=operator.device)
    if given.act(trial).is_complex() and not operator.dtype.is_complex:
        raise InputError(f"the preconditioner is complex, but {operator.name} is real")
    try:
        given.act(trial, adjoint)
    except InputError:
        # Without its adjoint the solve takes longer, and is still checked by its residual.
        adjoint = False
    return lambda block: given.act(block, adjoint).to(block.dtype)
