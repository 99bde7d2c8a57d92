"""M + sigma I, for a number or a tensor sigma."""

import cmath
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.arrays import as_tensor, is_traced, untransformed
from probetrace.linalg.operators import Operator, Wrapper
from probetrace.linalg.stored import DenseOperator, SparseOperator


class Shifted(Wrapper):
    """Where M's entries are known its fixed form is a stored matrix, which every solver can take."""

    def __init__(self, inner: Operator, shift: Any) -> None:
        super().__init__(inner)
        self.shift = as_tensor(shift)
        if self.shift.numel() != 1 or not cmath.isfinite(self.shift.item()):
            raise InputError(f"shift is {shift!r}, but must be one finite number")
        self.dtype = inner.dtype.to_complex() if self.shift.is_complex() else inner.dtype
        self._latest: tuple[Operator, complex, Operator] | None = None

    @property
    def hermitian(self) -> bool:  # type: ignore[override]
        return not self.shift.is_complex() and self.inner.hermitian

    def around(self, inner: Operator) -> Operator:
        return Shifted(inner, self.shift)

    def fixed(self) -> Operator:
        inner, shift = self.inner.fixed(), self.shift.item()
        if self._latest is None or self._latest[0] is not inner or self._latest[1] != shift:
            with untransformed():
                self._latest = inner, shift, self._made(inner, shift)
        return self._latest[2]

    def _made(self, inner: Operator, shift: complex) -> Operator:
        if isinstance(inner, DenseOperator):
            identity = torch.eye(self.size, dtype=self.dtype, device=self.device)
            return DenseOperator(inner.entries + shift * identity, self.name, self.hermitian)
        if (matrix := inner.matrix()) is not None:
            shifted = sp.csr_matrix(matrix + shift * sp.eye(self.size, dtype=matrix.dtype))
            shifted.sum_duplicates()
            return SparseOperator(shifted, self.name, self.device)
        made = Shifted(inner, shift)
        made._latest = inner, shift, made
        return made

    def matrix(self) -> sp.csr_matrix | None:
        return None if (fixed := self.fixed()) is self else fixed.matrix()

    def graph(self) -> sp.csr_matrix | None:
        return self.matrix()

    def apply(self, block: Tensor) -> Tensor:
        return self.inner.act(block) + self.shift.item() * block

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.inner.act(block, adjoint=True) + self.shift.item().conjugate() * block

    def has_parameters(self) -> bool:
        return is_traced(self.shift) or self.inner.has_parameters()

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        shift = self.shift.reshape(()).to(block.device)
        return self.inner.traced(block, adjoint) + (shift.conj() if adjoint else shift) * block
