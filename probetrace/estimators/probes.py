"""`ProbeModule`: the learned vectors."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from probetrace.base.errors import InputError
from probetrace.base.grid import Grid
from probetrace.estimators.alignment import aligning_phases
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.estimator import Estimator, reading_of
from probetrace.linalg.arrays import as_dense, own_precision, plain
from probetrace.linalg.cost import Cost
from probetrace.linalg.operators import Operator


def quadratic_forms(vectors: Tensor, images: Tensor) -> Tensor:
    """p^H A p for each column p of `vectors`, given A p."""
    return (vectors.conj() * images).sum(-2)


class ProbeModule(Estimator):
    """Estimates tr(A) as the sum of p^H A p over the rows p of `probes`, plus a calibrated `bias`.

    After Yoon, arXiv:1606.05560. `error` is the calibrated error bar, and NaN before calibration.

    Args:
        probes: The Np x L start of the parameter `probes`.
        grid: The layout of the rows, which lets the probes be tiled.
        cell: The extents of the cell that the probes repeat, if it is smaller than the grid.
        template: A sparse matrix to whose phases each matrix is first aligned.

    Raises:
        InputError: If `probes` is not two-dimensional, or does not fit the grid.

    >>> ProbeModule(np.eye(3))(np.diag([1.0, 2.0, 4.0])).item()
    7.0
    """

    size: int
    template_places: Tensor | None
    template_values: Tensor | None

    def __init__(
        self, probes: Any, *, grid: Grid | None = None, cell: Sequence[int] | None = None, template: Any = None
    ) -> None:
        super().__init__()
        if type(self) is ProbeModule:
            # A checkpoint builds this class from its state, and the start can be large.
            self._arguments = (), {}
        values = plain(as_dense(probes)).clone(memory_format=torch.contiguous_format)
        if values.ndim != 2 or values.numel() == 0:
            raise InputError(f"probes must be an Np x L array, not of shape {tuple(values.shape)}")
        if grid is not None and grid.size != values.shape[1]:
            raise InputError(f"the probes have length {values.shape[1]}, but the grid has {grid.size} rows")
        self.probes = nn.Parameter(values)
        self.size, self.grid, self.cell = values.shape[1], grid, None if cell is None else tuple(cell)
        entries = None if template is None else sp.coo_matrix(template)
        places = None if entries is None else values.new_tensor(np.array(entries.coords), dtype=torch.long)
        self.register_buffer("template_places", places)
        self.register_buffer("template_values", None if entries is None else torch.tensor(entries.data, device="cpu"))
        self.to(values.device)

    @property
    def template(self) -> sp.csr_matrix | None:
        if self.template_places is None or self.template_values is None:
            return None
        values = self.template_values.to("cpu", torch.promote_types(self.template_values.dtype, torch.float64))
        return sp.csr_matrix((values.numpy(), self.template_places.cpu().numpy()), shape=(self.size, self.size))

    def terms(self, operator: Operator) -> Tensor:
        if operator.size != self.size:
            raise InputError(
                f"{operator.name} has size {operator.size}, but these probes were trained for size {self.size}"
            )
        columns = self._columns(operator)
        return quadratic_forms(columns, operator @ columns)

    def _columns(self, operator: Operator) -> Tensor:
        """The vectors that this operator is applied to."""
        columns = self.probes.to(torch.promote_types(self.probes.dtype, torch.float32)).T
        if (template := self.template) is None:
            return columns
        if (matrix := operator.graph()) is None:
            raise InputError(f"these probes align each matrix's phases, so {operator.name} cannot be matrix-free")
        phases = aligning_phases(matrix, template)
        if np.iscomplexobj(phases) and operator.has_parameters():
            raise InputError(
                f"these probes align complex phases, which depend on {operator.name} in a way that has no derivative "
                "here; detach the matrix, or train without probes.align"
            )
        return columns * torch.tensor(phases.conj(), device=columns.device)[:, None]

    def forms(self, operator: Any) -> Tensor:
        """p^H A p for each probe p.

        Args:
            operator: A, in any form that `as_operator` takes.

        Returns:
            A differentiable tensor of length Np.

        Raises:
            InputError: For a bad operator, or one of another size.
        """
        with own_precision():
            return self.terms(self._operator(operator))

    def estimate_from_forms(self, forms: Tensor, slack: float = 0.0) -> Estimate:
        """The estimate from solves that were done elsewhere.

        Args:
            forms: p^H A p for each probe p.
            slack: The error that those solves may have left in the sum.

        Returns:
            What `estimate` would.

        Raises:
            InputError: Unless there is one value for each probe.
        """
        values = plain(as_dense(forms)).cpu()
        if values.shape != self.probes.shape[:1]:
            raise InputError(f"there are {len(self.probes)} probes, but the forms have shape {tuple(values.shape)}")
        found = self._concluded(reading_of(values, Cost(solves=len(values), slack=slack)))
        self._warn_about(found)
        return found

    @torch.no_grad()
    def tile(self, shape: Sequence[int] | int) -> ProbeModule:
        """The same cell, repeated over a larger lattice. The bias grows as the volume, and the bar as its root.

        Args:
            shape: The lattice's extents, which are multiples of the cell's.

        Returns:
            A new module. It warns at each use until it is calibrated at its own size.

        Raises:
            InputError: If the shape does not fit, or the probes have no grid or have a template.
        """
        if self.grid is None or self.template is not None:
            cause = "their ensemble declared no grid" if self.grid is None else "they were trained with probes.align"
            raise InputError(f"these probes cannot be tiled: {cause}")
        large = self.grid.resized([shape] if isinstance(shape, int) else shape)
        cell, is_complex, device = self.cell or self.grid.shape, self.probes.is_complex(), self.probes.device
        rows = torch.tensor(large.cell_rows(cell), device=device)
        if large == self.grid:
            return copy.deepcopy(self)
        untwisted = self.probes * self.probes.new_tensor(self.grid.twist(cell, is_complex).conj())
        corner = untwisted.unflatten(1, (*self.grid.shape, -1))[(slice(None), *map(slice, cell))].flatten(1)
        twist = self.probes.new_tensor(large.twist(cell, is_complex, like=self.grid.shape))
        tiled = ProbeModule(corner[:, rows] * twist, grid=large, cell=cell)
        growth = large.size / self.grid.size
        tiled.bias, tiled.typical, tiled.reach = self.bias * growth, self.typical * growth, self.reach * growth
        tiled.error, tiled.scale, tiled.real_trace = (
            self.error * math.sqrt(growth),
            self.scale * 1,
            self.real_trace.clone(),
        )
        tiled.extrapolated.fill_(True)
        tiled.record = copy.deepcopy(self.record)
        return tiled

    def _describe(self) -> str:
        return "learned probes"

    def extra_repr(self) -> str:
        return (
            f"{len(self.probes)} probes of length {self.size}, {self.probes.dtype}, error bar {self.error.item():.3g}"
        )
