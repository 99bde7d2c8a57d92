"""A torch matrix as one differentiable tensor of values, and the places where they stand."""

from typing import NamedTuple

import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.arrays import plain


class Entries(NamedTuple):
    """`places` has a row of row numbers and one of column numbers, or is None for a dense matrix."""

    size: int
    places: Tensor | None

    @staticmethod
    def of(matrix: Tensor) -> tuple["Entries", Tensor]:
        if matrix.layout == torch.strided:
            return Entries(matrix.shape[0], None), matrix
        if matrix.layout == torch.sparse_csr:
            places = torch.stack([torch.repeat_interleave(matrix.crow_indices().diff()), matrix.col_indices()])
        else:
            matrix = matrix.to_sparse_coo().coalesce()
            places = matrix.indices()
        values = matrix.values()
        if values.requires_grad:
            values.register_hook(_first_order_only)
        return Entries(matrix.shape[0], places.long()), values

    def matrix(self, values: Tensor) -> Tensor | sp.coo_matrix:
        """Without derivatives."""
        if self.places is None:
            return plain(values)
        return sp.coo_matrix((plain(values).cpu().numpy(), self.places.cpu().numpy()), shape=(self.size, self.size))

    def product(self, values: Tensor, block: Tensor, adjoint: bool) -> Tensor:
        """On the block's device, to which the values travel."""
        dtype = torch.promote_types(values.dtype, block.dtype)
        values, block = values.to(block.device, dtype), block.to(dtype)
        if self.places is None:
            return (values.mH if adjoint else values) @ block
        rows, columns = (self.places.flip(0) if adjoint else self.places).to(block.device)
        terms = (values.conj() if adjoint else values)[:, None] * block[columns]
        return terms.new_zeros(block.shape).index_add(0, rows, terms)

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """The entries of left right^H at our places."""
        if self.places is None:
            return left @ right.mH
        rows, columns = self.places.to(left.device)
        return (left[rows] * right[columns].conj()).sum(1)


def _first_order_only(gradient: Tensor) -> None:
    if torch.is_grad_enabled():
        raise InputError("torch silently drops second derivatives of sparse tensors; pass a dense tensor or a function")
