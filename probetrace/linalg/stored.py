"""Matrices whose entries we own. They never change, so what is worked out from them can be kept."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.linalg.arrays import CPU, SINGLE, TORCH_TYPES, plain
from probetrace.linalg.elimination.pattern import pattern_of
from probetrace.linalg.kernels.csr import as_csr, csr_bicgstab
from probetrace.linalg.operators import Operator, Outline


class SparseOperator(Operator):
    """A CSR matrix that is known to be well formed, with sorted indices and no duplicates."""

    def __init__(self, csr: sp.csr_matrix, name: str = Operator.name, device: torch.device = CPU) -> None:
        self.csr, self.name, self.device = csr, name, device
        self.size, self.dtype = csr.shape[0], TORCH_TYPES[csr.dtype.type]

    @cached_property
    def tensor(self) -> Tensor:
        return torch_csr(self.csr, self.device)

    @cached_property
    def _adjoint(self) -> SparseOperator:
        # Built once: a product with `tensor.mH` is many times slower.
        return SparseOperator(self.csr.T.conj(copy=False).tocsr(), self.name, self.device)

    @cached_property
    def hermitian(self) -> bool:  # type: ignore[override]
        parts = ("indptr", "indices", "data")
        return all(np.array_equal(getattr(self.csr, part), getattr(self._adjoint.csr, part)) for part in parts)

    def apply(self, block: Tensor) -> Tensor:
        return self.tensor @ block

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self._adjoint.apply(block)

    def adjoint(self) -> Operator:
        return self._adjoint

    def matrix(self) -> sp.csr_matrix:
        return self.csr

    def outline(self) -> Outline:
        return Outline(self.csr.nnz, lambda: pattern_of(self.csr).girth)

    def kernel(self) -> Callable[..., None]:
        return partial(csr_bicgstab, as_csr(self.csr))

    def to(self, device: torch.device) -> Operator:
        return self if device == self.device else SparseOperator(self.csr, self.name, device)


class DenseOperator(Operator):
    def __init__(self, entries: Tensor, name: str = Operator.name, hermitian: bool = False) -> None:
        self.entries, self.name, self.hermitian = plain(entries), name, hermitian
        self.size, self.dtype, self.device = len(entries), entries.dtype, entries.device

    def apply(self, block: Tensor) -> Tensor:
        return self.entries @ block

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.entries.mH @ block

    @cached_property
    def _csr(self) -> sp.csr_matrix:
        return sp.csr_matrix(self.entries.cpu().numpy())

    def matrix(self) -> sp.csr_matrix:
        return self._csr

    def outline(self) -> Outline:
        return Outline(self.size**2, lambda: self.size // 2)

    def to(self, device: torch.device) -> Operator:
        return self if device == self.device else DenseOperator(self.entries.to(device), self.name, self.hermitian)

    @classmethod
    def apply_each(cls, operators: Sequence[Any], blocks: Tensor, adjoint: bool = False) -> Tensor:
        # The matrix product has threads of its own.
        return torch.stack([operator.act(block, adjoint) for operator, block in zip(operators, blocks, strict=True)])


def in_double(operator: Operator) -> Operator:
    """A fixed single-precision matrix in double precision. Any other operator stays as it is."""
    if operator.dtype in SINGLE and isinstance(operator, DenseOperator):
        wide = torch.promote_types(operator.dtype, torch.float64)
        return DenseOperator(operator.entries.to(wide), operator.name, operator.hermitian)
    if operator.dtype in SINGLE and isinstance(operator, SparseOperator):
        return SparseOperator(
            operator.csr.astype(np.promote_types(operator.csr.dtype, float)), operator.name, operator.device
        )
    return operator


def block_diagonal(operators: Sequence[SparseOperator]) -> Tensor:
    """One CSR tensor for many matrices: torch has no batched CSR product on every device."""
    if len(operators) == 1:
        return operators[0].tensor
    return torch_csr(sp.block_diag([operator.csr for operator in operators], format="csr"), operators[0].device)


@cache
def silence_beta_notice() -> None:
    """torch warns once in a process that CSR is in beta, so one unseen warning spares users the rest."""
    with warnings.catch_warnings(action="ignore"):
        torch.ones(1, 1, device="cpu").to_sparse_csr()


def torch_csr(csr: sp.csr_matrix, device: torch.device) -> Tensor:
    silence_beta_notice()
    rows, columns, values = (torch.tensor(part, device=device) for part in (csr.indptr, csr.indices, csr.data))
    return torch.sparse_csr_tensor(rows, columns, values, csr.shape, device=device, check_invariants=False)
