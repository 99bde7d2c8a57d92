"""Even-odd preconditioning: a Wilson system reduced to its even sites."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from probetrace.lattice.dirac.hopping import Hopping, OnSite
from probetrace.lattice.dirac.wilson_kernel import Stencil, Terms, wilson_bicgstab
from probetrace.linalg.operators import Operator

# Eliminating the odd sites through a nearly singular clover block would lose digits that no residual shows.
LARGEST_INVERSE_ENTRY = 1e3


class Split(NamedTuple):
    """The parts of D = A - kappa H between even and odd sites. A is None where it is the identity."""

    even: np.ndarray
    odd: np.ndarray
    even_blocks: np.ndarray | None  # A_ee
    odd_inverses: np.ndarray | None  # A_oo^-1
    to_even: Stencil  # -kappa H_eo
    to_odd: Stencil  # +kappa H_oe


def split(shape: tuple[int, ...], stencil: Stencil, blocks: np.ndarray | None, parity: int = 0) -> Split | None:
    """The parts, unless an odd extent joins sites of one parity or the odd sites cannot be eliminated.

    With `parity` 1, the odd sites take the part of the even ones.
    """
    if any(extent % 2 for extent in shape):
        return None
    even, odd = _parities(shape)[:: 1 - 2 * parity]
    try:
        inverses = None if blocks is None else np.linalg.inv(blocks[odd])
    except np.linalg.LinAlgError:
        return None
    if inverses is not None and not np.abs(inverses).max() < LARGEST_INVERSE_ENTRY:
        return None

    def rows(sites: np.ndarray, sign: int) -> Stencil:
        entries = stencil.links.shape[1]
        links = sign * stencil.links.reshape(len(stencil.neighbours), -1)[sites]
        # Sites 2n and 2n + 1 differ in parity, so a site's number within its parity is half its number.
        return stencil._replace(neighbours=stencil.neighbours[sites] // 2, links=links.reshape(-1, entries))

    return Split(even, odd, None if blocks is None else blocks[even], inverses, rows(even, 1), rows(odd, -1))


@lru_cache(maxsize=16)
def _parities(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    parity = np.indices(shape).sum(0).ravel() % 2
    return np.flatnonzero(parity == 0), np.flatnonzero(parity == 1)


class SchurComplement(Operator):
    """A_ee - kappa^2 H_eo A_oo^-1 H_oe, with the maps to and from the full system."""

    dtype = torch.complex128

    def __init__(self, parts: Split, size: int, name: str, device: torch.device, adjoint: bool) -> None:
        self.size, self.name, self.device = size, name, device
        self.even, self.odd = (torch.as_tensor(sites, device=device) for sites in (parts.even, parts.odd))
        self.diagonal, self.odd_inverse = OnSite(parts.even_blocks, device), OnSite(parts.odd_inverses, device)
        self.to_even, self.to_odd = Hopping(parts.to_even, device, adjoint), Hopping(parts.to_odd, device, adjoint)

    def apply(self, block: Tensor) -> Tensor:
        return self.to_even(self.odd_inverse(self.to_odd(block))).add_(self.diagonal(block))

    @property
    def terms(self) -> Terms:
        return Terms(self.diagonal.blocks, self.to_even.stencil, self.odd_inverse.blocks, self.to_odd.stencil, True)

    @cached_property
    def single_terms(self) -> Terms:
        diagonal, outer, middle, inner, _ = self.terms
        outer, inner = (
            each._replace(links=each.links.astype(np.complex64), phases=each.phases.astype(np.complex64))
            for each in (outer, inner)
        )
        return Terms(diagonal.astype(np.complex64), outer, middle.astype(np.complex64), inner, True)

    def kernel(self) -> Callable[..., None]:
        return partial(wilson_bicgstab, self.terms)

    def source(self, b: Tensor) -> Tensor:
        return self._part(b, self.even).sub_(self.to_even(self.odd_inverse(self._part(b, self.odd))))

    def solution(self, b: Tensor, on_even: Tensor) -> Tensor:
        on_odd = self.odd_inverse(self.to_odd(on_even).add_(self._part(b, self.odd)))
        x = b.new_empty(b.shape)
        for sites, values in ((self.even, on_even), (self.odd, on_odd)):
            x.view(2 * len(sites), -1).index_copy_(0, sites, values.reshape(len(sites), -1))
        return x

    def _part(self, block: Tensor, sites: Tensor) -> Tensor:
        return block.reshape(2 * len(sites), -1).index_select(0, sites).view(self.size, -1)
