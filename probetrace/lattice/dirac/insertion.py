"""A spin matrix times an operator, for tr(Gamma D^-1)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.operators import Operator, Wrapper, apply_together


class SpinInsertion(Wrapper):
    """Gamma A, for an operator A whose rows are numbered (site * spins + spin) * colours + colour."""

    def __init__(self, gamma_matrix: ArrayLike, operator: Operator, colours: int) -> None:
        super().__init__(operator)
        self.gamma, self.colours = np.array(gamma_matrix, np.complex128), colours
        square = self.gamma.ndim == 2 and 0 < len(self.gamma) == self.gamma.shape[1]
        if not square or colours < 1 or operator.size % (len(self.gamma) * colours):
            raise InputError(
                f"a spin matrix of shape {self.gamma.shape} with {colours} colours does not fit {operator.name}, "
                f"of size {operator.size}"
            )
        self.dtype = operator.dtype.to_complex()
        self._tensor = torch.tensor(self.gamma, dtype=self.dtype, device=self.device)

    def _rotate(self, block: Tensor, adjoint: bool) -> Tensor:
        dtype = torch.promote_types(self.dtype, block.dtype)
        gamma = (self._tensor.mH if adjoint else self._tensor).to(block.device, dtype)
        spinors = block.to(dtype).reshape(self.size // (len(gamma) * self.colours), len(gamma), -1)
        return (gamma @ spinors).reshape(block.shape)

    def apply(self, block: Tensor) -> Tensor:
        return self._rotate(self.inner.act(block), adjoint=False)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.inner.act(self._rotate(block, adjoint=True), adjoint=True)

    @classmethod
    def apply_each(cls, operators: Sequence[Any], blocks: Tensor, adjoint: bool = False) -> Tensor:
        """The inner operators are applied together, so that their solves can share threads or a device."""

        def rotate_each(blocks: Tensor) -> Tensor:
            return torch.stack([each._rotate(block, adjoint) for each, block in zip(operators, blocks, strict=True)])

        inner = [each.inner for each in operators]
        if adjoint:
            return apply_together(inner, rotate_each(blocks.detach()), adjoint=True)
        return rotate_each(apply_together(inner, blocks))

    def around(self, inner: Operator) -> Operator:
        return SpinInsertion(self.gamma, inner, self.colours)

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        if adjoint:
            return self.inner.traced(self._rotate(block, adjoint), adjoint)
        return self._rotate(self.inner.traced(block), adjoint)
