"""A spin matrix times an operator, for tr(Gamma D^-1)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.operators import Operator, apply_together


class SpinInsertion(Operator):
    """Gamma A, for an operator A whose rows are numbered (site * spins + spin) * colours + colour."""

    def __init__(self, gamma_matrix: ArrayLike, operator: Operator, colours: int) -> None:
        self.gamma = np.array(gamma_matrix, np.complex128)
        self.operator, self.colours = operator, colours
        square = self.gamma.ndim == 2 and 0 < len(self.gamma) == self.gamma.shape[1]
        if not square or colours < 1 or operator.size % (len(self.gamma) * colours):
            raise InputError(
                f"a spin matrix of shape {self.gamma.shape} with {colours} colours does not fit {operator.name}, "
                f"of size {operator.size}"
            )
        self.size, self.dtype, self.device = operator.size, operator.dtype.to_complex(), operator.device
        self.name, self.cost = operator.name, operator.cost
        self._tensor = torch.tensor(self.gamma, dtype=self.dtype, device=self.device)

    def _rotate(self, block: Tensor, adjoint: bool) -> Tensor:
        dtype = torch.promote_types(self.dtype, block.dtype)
        gamma = (self._tensor.mH if adjoint else self._tensor).to(block.device, dtype)
        spinors = block.to(dtype).reshape(self.size // (len(gamma) * self.colours), len(gamma), -1)
        return (gamma @ spinors).reshape(block.shape)

    def apply(self, block: Tensor) -> Tensor:
        return self._rotate(self.operator.act(block), adjoint=False)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.operator.act(self._rotate(block, adjoint=True), adjoint=True)

    @classmethod
    def apply_each(cls, operators: Sequence[Any], blocks: Tensor, adjoint: bool = False) -> Tensor:
        """The inner operators are applied together, so that their solves can share threads or a device."""

        def rotate_each(blocks: Tensor) -> Tensor:
            return torch.stack([each._rotate(block, adjoint) for each, block in zip(operators, blocks, strict=True)])

        inner = [each.operator for each in operators]
        if adjoint:
            return apply_together(inner, rotate_each(blocks.detach()), adjoint=True)
        return rotate_each(apply_together(inner, blocks))

    def to(self, device: torch.device) -> Operator:
        moved = self.operator.to(device)
        return self if moved is self.operator else SpinInsertion(self.gamma, moved, self.colours)

    def graph(self) -> sp.csr_matrix | None:
        return self.operator.graph()
