"""Singular matrices whose null space is known, such as the Laplacian of a graph."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.arrays import as_dense, plain
from probetrace.linalg.kernels.shadow import shadow_residual
from probetrace.linalg.operators import Operator, Wrapper
from probetrace.linalg.stored import SparseOperator, in_double


class NullSpace:
    """An orthonormal `basis` Q with M Q = M^H Q = 0."""

    def __init__(self, vectors: Any, matrix: Operator) -> None:
        given = plain(as_dense(vectors)).cpu().numpy()
        given = given[:, None] if given.ndim == 1 else given
        if given.ndim != 2 or not 0 < given.shape[1] < len(given) == matrix.size or not np.isfinite(given).all():
            raise InputError(f"null_space must be a finite vector of length {matrix.size}, or a few of them as columns")
        self.rounding = np.finfo(given.dtype).eps
        self.basis = scipy.linalg.orth(given.astype(np.promote_types(given.dtype, float)))
        if self.basis.shape != given.shape or (np.iscomplexobj(given) and not matrix.dtype.is_complex):
            raise InputError("the columns of null_space must be independent, and real for a real matrix")
        self.scale_of(matrix.fixed())

    def scale_of(self, matrix: Operator) -> float:
        """A typical singular value of a matrix, after a check that this is its null space."""
        noise = shadow_residual(matrix.size)[: matrix.size, None]
        scale = float(matrix.act(torch.from_numpy(noise.copy())).norm() / np.linalg.norm(noise)) or 1.0
        for adjoint in (False, True) if matrix.stored else (False,):
            left = float(matrix.act(torch.from_numpy(self.basis), adjoint).norm()) / scale
            if not left <= max(1e-10, 30 * matrix.accuracy, 30 * self.rounding):
                owner = f"the adjoint of {matrix.name}" if adjoint else matrix.name
                raise InputError(f"null_space is not null for {owner}: its image has a relative size of {left:.2g}")
        return scale

    def along(self, block: Tensor) -> Tensor:
        """Q Q^H times the block."""
        basis = torch.tensor(self.basis, device=block.device)
        basis = basis.to(block.dtype.to_complex() if basis.is_complex() else block.dtype)
        return basis @ (basis.mH @ block.to(basis.dtype))

    def grounded(self, matrix: Operator) -> tuple[Operator, float]:
        """A regular G with P G^-1 P = M^+, for P = 1 - Q Q^H; and log det G less the log of M's other eigenvalues.

        A stored matrix stays sparse, since only as many diagonal entries are raised as there are null vectors.
        """
        scale, count = self.scale_of(matrix), self.basis.shape[1]
        if (entries := in_double(matrix).matrix()) is None:
            return Lifted(matrix, self, scale), count * math.log(scale)
        rows = scipy.linalg.qr(self.basis.conj().T, mode="r", pivoting=True)[1][:count]
        raised = sp.csr_matrix(entries + sp.csr_matrix((np.full(count, scale), (rows, rows)), entries.shape))
        raised.sum_duplicates()
        excess = count * math.log(scale) + 2 * np.linalg.slogdet(self.basis[rows])[1]
        return SparseOperator(raised, matrix.name, matrix.device), excess


class Lifted(Wrapper):
    """M + height Q Q^H, in which the zero eigenvalues have become `height`."""

    def __init__(self, inner: Operator, null_space: NullSpace, height: float = 1.0) -> None:
        super().__init__(inner)
        self.null_space, self.height, self.hermitian = null_space, height, inner.hermitian

    def around(self, inner: Operator) -> Operator:
        return Lifted(inner, self.null_space, self.height)

    def apply(self, block: Tensor) -> Tensor:
        return self.inner.act(block) + self.height * self.null_space.along(block)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.inner.act(block, adjoint=True) + self.height * self.null_space.along(block)

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        return self.inner.traced(block, adjoint) + self.height * self.null_space.along(block)
