"""`ProbeModule`: the learned vectors, and the calibrated estimate that they give."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from probetrace.base.errors import InputError, ProbetraceWarning
from probetrace.base.grid import Grid
from probetrace.estimators.alignment import aligning_phases
from probetrace.estimators.estimate import Estimate
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.operators import as_tensor


class ProbeModule(nn.Module):
    """Estimates tr(A) as the sum of p^H A p over the rows p of `probes` (Np x L), plus a calibrated `bias`.

    `error` is the calibrated error bar, NaN before calibration. `grid` and `cell` let the probes be tiled.
    With a sparse `template`, each matrix's phases are first aligned to it. `record` says how they were trained.
    """

    bias: Tensor
    error: Tensor
    # For each p^H A p and for their sum: the mean that calibration saw, and the distance from it that is flagged.
    typical: Tensor
    reach: Tensor
    # Whether every trace is real, so that an imaginary part is only noise.
    real_trace: Tensor
    extrapolated: Tensor
    template_places: Tensor | None
    template_values: Tensor | None

    def __init__(
        self, probes: Any, *, grid: Grid | None = None, cell: Sequence[int] | None = None, template: Any = None
    ) -> None:
        super().__init__()
        values = as_tensor(probes).detach().resolve_conj().clone(memory_format=torch.contiguous_format)
        if values.ndim != 2 or values.numel() == 0:
            raise InputError(f"probes must be an Np x L array, not of shape {tuple(values.shape)}")
        if grid is not None and grid.size != values.shape[1]:
            raise InputError(f"the probes have length {values.shape[1]}, but the grid has {grid.size} rows")
        self.probes = nn.Parameter(values)
        self.grid, self.cell = grid, None if cell is None else tuple(cell)
        self.record: dict[str, Any] = {}
        self.register_buffer("bias", values.new_zeros(()))
        self.register_buffer("error", values.real.new_full((), math.nan))
        self.register_buffer("typical", values.new_zeros(len(values) + 1))
        self.register_buffer("reach", values.real.new_full((len(values) + 1,), math.inf))
        self.register_buffer("real_trace", values.new_zeros((), dtype=torch.bool))
        self.register_buffer("extrapolated", values.new_zeros((), dtype=torch.bool))
        entries = None if template is None else sp.coo_matrix(template)
        places = None if entries is None else values.new_tensor(np.array(entries.coords), dtype=torch.long)
        self.register_buffer("template_places", places)
        self.register_buffer("template_values", None if entries is None else values.new_tensor(entries.data))

    @property
    def template(self) -> sp.csr_matrix | None:
        if self.template_places is None or self.template_values is None:
            return None
        entries = self.template_values.cpu().numpy(), self.template_places.cpu().numpy()
        return sp.csr_matrix(entries, shape=(self.probes.shape[1],) * 2)

    def forms(self, operator: Any) -> Tensor:
        """p^H A p for each probe."""
        size = self.probes.shape[1]
        operator = as_operator(operator, size, device=self.probes.device)
        if operator.size != size:
            raise InputError(f"{operator.name} has size {operator.size}, but these probes were trained for size {size}")
        columns = self.probes.T
        if (template := self.template) is not None:
            if (matrix := operator.graph()) is None:
                raise InputError(f"these probes align each matrix's phases, so {operator.name} cannot be matrix-free")
            columns = columns * torch.tensor(aligning_phases(matrix, template).conj(), device=columns.device)[:, None]
        return (columns.conj() * (operator @ columns)).sum(0)

    def forward(self, operator: Any) -> Tensor:
        """The bias-corrected trace, differentiable in the probes and in a torch matrix."""
        return self._corrected(self.forms(operator))

    @torch.no_grad()
    def estimate(self, operator: Any) -> Estimate:
        """The bias-corrected trace with its error bar, and whether the operator looks like those of calibration."""
        return self.estimate_from_forms(self.forms(operator))

    def estimate_from_forms(self, forms: Tensor) -> Estimate:
        """The estimate from the values of p^H A p, for solves that were done elsewhere."""
        if self.error.isnan():
            warnings.warn(
                "these probes are not calibrated: they are biased and have no error bar", ProbetraceWarning, 2
            )
        familiar = ((torch.cat([forms, forms.sum()[None]]) - self.typical).abs() <= self.reach).all()
        return Estimate(self._corrected(forms).item(), self.error.item(), len(forms), bool(familiar))

    def _corrected(self, forms: Tensor) -> Tensor:
        if self.extrapolated:
            warnings.warn(
                "the bias of these tiled probes is extrapolated from a smaller lattice, and may be wrong by many "
                "error bars; calibrate them with `python -m probetrace.tile`",
                ProbetraceWarning,
                stacklevel=2,
            )
        total = forms.sum() + self.bias
        return total.real if self.real_trace else total

    @torch.no_grad()
    def tile(self, shape: Sequence[int] | int) -> ProbeModule:
        """Probes for a lattice whose extents are multiples of the cell. Calibrate them before trusting their bias."""
        if self.grid is None or self.template is not None:
            cause = "their ensemble declared no grid" if self.grid is None else "they were trained with probes.align"
            raise InputError(f"these probes cannot be tiled: {cause}")
        large = self.grid.resized([shape] if isinstance(shape, int) else shape)
        cell, is_complex, device = self.cell or self.grid.shape, self.probes.is_complex(), self.probes.device
        rows = torch.tensor(large.cell_rows(cell), device=device)
        untwisted = self.probes * self.probes.new_tensor(self.grid.twist(cell, is_complex).conj())
        corner = untwisted.unflatten(1, (*self.grid.shape, -1))[(slice(None), *map(slice, cell))].flatten(1)
        twist = self.probes.new_tensor(large.twist(cell, is_complex, like=self.grid.shape))
        tiled = ProbeModule(corner[:, rows] * twist, grid=large, cell=cell)
        growth = large.size / self.grid.size
        tiled.bias, tiled.typical, tiled.reach = self.bias * growth, self.typical * growth, self.reach * growth
        tiled.error = self.error * math.sqrt(growth)
        tiled.real_trace.copy_(self.real_trace)
        tiled.extrapolated.copy_(self.extrapolated | (large != self.grid))
        tiled.record = copy.deepcopy(self.record)
        return tiled

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> ProbeModule:
        """`.double()` and `.to(torch.float32)` set the precision of complex probes, and keep their imaginary parts."""

        def convert(tensor: Tensor) -> Tensor:
            if not (tensor.is_complex() or tensor.is_floating_point()):
                return fn(tensor)
            wanted = fn(tensor.real.new_empty(0))
            if tensor is self.error or tensor is self.reach:
                return tensor.to(wanted.device, wanted.dtype.to_real()) if wanted.is_complex() else fn(tensor)
            if not tensor.is_complex() or wanted.is_complex():
                return fn(tensor)
            return torch.view_as_complex(fn(torch.view_as_real(tensor)))

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Complex modules")
            return super()._apply(convert, recurse)

    def extra_repr(self) -> str:
        count, size = self.probes.shape
        return f"{count} probes of length {size}, {self.probes.dtype}, error bar {self.error.item():.3g}"
