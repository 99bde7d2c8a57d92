"""The Wilson-Dirac operator, with an optional clover term."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.formats.limits import require_memory
from probetrace.lattice.dirac.clover import clover_blocks
from probetrace.lattice.dirac.even_odd import SchurComplement, Split, split
from probetrace.lattice.dirac.hopping import Hopping, OnSite, hopping_stencil, stencil_matrix
from probetrace.lattice.dirac.wilson_kernel import Stencil, Terms, wilson_bicgstab
from probetrace.lattice.fields.field import GaugeField
from probetrace.linalg.arrays import CPU
from probetrace.linalg.operators import Operator, Outline, Reduction

# Values and indices, twice over while the diagonal is added.
PEAK_BYTES_PER_ENTRY = 48


def wilson(field: GaugeField, kappa: float, *, csw: float = 0.0, boundary: Sequence[int] | None = None) -> Wilson:
    """D = A - kappa sum_mu [(1 - gamma_mu) U_mu(x) delta(x + mu) + (1 + gamma_mu) U_mu(x - mu)^H delta(x - mu)].

    A = 1 - kappa csw sum_{mu < nu} gamma_mu gamma_nu F_mu_nu is the clover term.

    Args:
        field: The links U.
        kappa: The hopping parameter.
        csw: The clover coefficient.
        boundary: A sign for each axis, which multiplies the links that leave its last slice. By default only time is
            antiperiodic.

    Returns:
        A matrix-free operator. Row (site * spins + spin) * colours + colour numbers the sites in C order.

    Raises:
        InputError: For a bad field, number or boundary.

    >>> wilson(GaugeField.from_angles(np.zeros((2, 4, 4))), 0.1).shape
    (32, 32)
    """
    if not isinstance(field, GaugeField):
        raise InputError(f"a Wilson operator needs a GaugeField, such as read_gauge gives, not {type(field).__name__}")
    for label, value in (("kappa", kappa), ("csw", csw)):
        if not math.isfinite(value):
            raise InputError(f"{field.name}: {label} must be a finite number, not {value}")
    d = len(field.shape)
    signs = (*[1] * (d - 1), -1) if boundary is None else tuple(boundary)
    if len(signs) != d or not all(sign in (1, -1) for sign in signs):
        raise InputError(f"{field.name}: boundary must be {d} signs, each 1 or -1, not {signs}")
    return Wilson(_Entries(field, float(kappa), float(csw), signs))


class _Entries:
    """Arrays made at first use, and shared by an operator, its adjoint and its copies on other devices."""

    def __init__(self, field: GaugeField, kappa: float, csw: float, boundary: tuple[int, ...]) -> None:
        self.field, self.kappa, self.csw, self.boundary = field, kappa, csw, boundary

    @cached_property
    def stencil(self) -> Stencil:
        return hopping_stencil(self.field.links, -self.kappa, self.boundary)

    @cached_property
    def clover(self) -> np.ndarray | None:
        return clover_blocks(self.field.links, self.kappa * self.csw) if self.csw else None

    @cached_property
    def even_odd(self) -> Split | None:
        return split(self.field.shape, self.stencil, self.clover)

    @cached_property
    def matrix(self) -> sp.csr_matrix:
        hopping = stencil_matrix(self.stencil)
        if self.clover is None:
            matrix = hopping + sp.identity(hopping.shape[0], format="csr")
        else:
            blocks = self.clover.reshape(-1, *self.clover.shape[-2:])
            matrix = hopping + sp.bsr_matrix((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
        matrix.sum_duplicates()
        return matrix


class Wilson(Operator):
    """What `wilson` returns. It is matrix-free until `matrix` or `graph` is called."""

    dtype = torch.complex128

    def __init__(self, entries: _Entries, device: torch.device = CPU, is_adjoint: bool = False) -> None:
        self._entries, self.device, self._is_adjoint = entries, device, is_adjoint
        self.field = field = entries.field
        self.spins = 2 ** (len(field.shape) // 2)
        self.size = math.prod(field.shape) * self.spins * field.colours
        self.name = f"the Wilson operator of {field.name} at kappa {entries.kappa:g}"

    @cached_property
    def _terms(self) -> tuple[OnSite, Hopping]:
        return OnSite(self._entries.clover, self.device), Hopping(self._entries.stencil, self.device, self._is_adjoint)

    @cached_property
    def _adjoint(self) -> Wilson:
        # D^H = gamma5 D gamma5, which is D with every gamma_mu negated.
        return Wilson(self._entries, self.device, not self._is_adjoint)

    @cached_property
    def _reduction(self) -> Reduction | None:
        if self._entries.even_odd is None:
            return None
        schur = SchurComplement(self._entries.even_odd, self.size // 2, self.name, self.device, self._is_adjoint)
        return Reduction(schur, schur.source, schur.solution)

    def apply(self, block: Tensor) -> Tensor:
        diagonal, hopping = self._terms
        return hopping(block).add_(diagonal(block))

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self._adjoint.apply(block)

    def adjoint(self) -> Operator:
        return self._adjoint

    def to(self, device: torch.device) -> Wilson:
        return self if device == self.device else Wilson(self._entries, torch.device(device), self._is_adjoint)

    def matrix(self) -> sp.csr_matrix:
        per_row = (4 * len(self.field.shape) + 2) * self.field.colours
        require_memory(self.size * per_row * PEAK_BYTES_PER_ENTRY, f"the sparse matrix of {self.name}")
        return self._entries.matrix.conj().T.tocsr() if self._is_adjoint else self._entries.matrix

    def outline(self) -> Outline:
        # The kernel, with its spin projection and even-odd order, is as quick as a matrix with half the entries.
        per_row = 2 * len(self.field.shape) * self.field.colours
        return Outline(self.size * per_row, lambda: 2 * self.size // max(self.field.shape))

    def reduction(self) -> Reduction | None:
        return self._reduction

    def kernel(self) -> Callable[..., None]:
        diagonal, hopping = self._terms
        return partial(
            wilson_bicgstab, Terms(diagonal.blocks, hopping.stencil, diagonal.blocks, hopping.stencil, False)
        )
