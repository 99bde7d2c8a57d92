"""Probes that repeat a cell, so that they can be tiled over a larger lattice."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from probetrace.base.errors import InputError, SettingError
from probetrace.base.grid import Grid


class CellTying(nn.Module):
    """A torch parametrisation: the cell's values are trained, and the Np x L probes follow from them."""

    rows: Tensor
    twist: Tensor

    def __init__(self, grid: Grid | None, cell: Sequence[int], dtype: torch.dtype) -> None:
        super().__init__()
        if grid is None:
            raise SettingError("probes.cell", "needs a grid: give geometry.shape")
        try:
            rows = grid.cell_rows(cell)
        except InputError as failure:
            raise SettingError("probes.cell", f"does not fit: {failure}") from None
        self.cell_grid = Grid(tuple(cell), grid.components)
        self.register_buffer("rows", torch.from_numpy(rows), persistent=False)
        self.register_buffer("twist", torch.from_numpy(grid.twist(cell, dtype.is_complex)).to(dtype), persistent=False)

    def forward(self, cell: Tensor) -> Tensor:
        return cell[:, self.rows] * self.twist

    def right_inverse(self, probes: Tensor) -> Tensor:
        return self.fold(probes.T[None])[0].T.contiguous() * (self.cell_grid.size / len(self.rows))

    def fold(self, blocks: Tensor) -> Tensor:
        """The adjoint of the repetition, on blocks of shape (n, L, Np)."""
        # A gather and a sum, since index_add is not reproducible on a GPU.
        gathered = (blocks * self.twist.conj()[:, None]).index_select(1, self.rows.argsort(stable=True))
        return gathered.unflatten(1, (self.cell_grid.size, -1)).sum(2)
