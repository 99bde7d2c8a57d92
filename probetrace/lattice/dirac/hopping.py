"""The two kinds of term in a Wilson operator, on any device: hops between sites, and blocks on each site."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.lattice.dirac.gamma import gamma_matrices, upper_right_blocks
from probetrace.lattice.dirac.wilson_kernel import Stencil, hop_columns
from probetrace.lattice.fields.geometry import dagger, neighbours
from probetrace.linalg.solvers.solver import over_columns

COMPILED_DEVICES = ("cpu",)
# Multiplications for each entry of a result, roughly.
WORK_PER_ENTRY = 16


def hopping_stencil(links: np.ndarray, factor: float, boundary: tuple[int, ...]) -> Stencil:
    """factor * sum_mu [(1 - gamma_mu) U_mu(x) delta(x + mu) + (1 + gamma_mu) U_mu(x - mu)^H delta(x - mu)]."""
    d, shape, colours = len(links), links.shape[1:-2], links.shape[-1]
    hops = np.empty((*shape, d, 2, colours, colours), np.complex128)
    for mu, sign in enumerate(boundary):
        link = factor * links[mu]
        link.swapaxes(0, mu)[-1] *= sign
        hops[..., mu, 0, :, :], hops[..., mu, 1, :, :] = link, dagger(np.roll(link, 1, mu))
    blocks = upper_right_blocks(d)
    return Stencil(
        neighbours=np.ascontiguousarray(np.transpose(neighbours(shape))).reshape(-1, 2 * d),
        links=hops.reshape(-1, colours**2),
        partners=blocks.shape[-1] + np.abs(blocks).argmax(-1),
        phases=blocks.sum(-1),
    )


def stencil_matrix(stencil: Stencil) -> sp.csr_matrix:
    """A stencil's entries, from the full projectors rather than their halves."""
    sites, hops = stencil.neighbours.shape
    gamma = gamma_matrices(hops // 2)
    spins, colours = gamma.shape[-1], round(stencil.links.shape[1] ** 0.5)
    projectors = np.stack([np.eye(spins) - gamma, np.eye(spins) + gamma], axis=1).reshape(hops, spins, spins)
    projectors = projectors.swapaxes(0, 1)
    joined = np.nonzero(projectors)[-1].reshape(spins, hops, 2)
    factors = np.take_along_axis(projectors, joined, axis=-1)
    # Axes: site, spin and colour of the row; then hop, joined spin and colour of the column.
    values = np.einsum("shk,xhij->xsihkj", factors, stencil.links.reshape(sites, hops, colours, colours), order="C")
    spinors = stencil.neighbours[:, None, None, :, None] * spins + joined[:, None]
    columns = np.broadcast_to(spinors[..., None] * colours + np.arange(colours), values.shape)
    size = sites * spins * colours
    starts = np.arange(size + 1) * (hops * 2 * colours)
    matrix = sp.csr_matrix((values.ravel(), columns.flatten(), starts), shape=(size, size))
    matrix.sum_duplicates()
    return matrix


class Hopping:
    """A stencil as a function of an L x k tensor. `adjoint` reverses the gamma matrices, as gamma5 H gamma5 does."""

    def __init__(self, stencil: Stencil, device: torch.device, adjoint: bool) -> None:
        self.stencil = stencil._replace(phases=-stencil.phases) if adjoint else stencil
        self.device = device

    def __call__(self, block: Tensor) -> Tensor:
        if self.device.type not in COMPILED_DEVICES:
            return self._with_torch(block)
        sources = np.ascontiguousarray(block.numpy(force=True))
        results = np.empty_like(sources)
        if sources.size:
            product = partial(hop_columns, self.stencil, sources, results)
            over_columns(product, sources.shape[1], sources.size * WORK_PER_ENTRY)
        return torch.from_numpy(results)

    @cached_property
    def _tensors(self) -> list[Tensor]:
        return [torch.tensor(part, device=self.device) for part in self.stencil]

    def _with_torch(self, block: Tensor) -> Tensor:
        sites_of, links, partners, phases = self._tensors
        (sites, hops), half, colours = sites_of.shape, partners.shape[1], round(links.shape[1] ** 0.5)
        links = links.view(sites, hops, 1, colours, colours)
        spinors = block.reshape(sites, 2 * half, colours, block.shape[1])
        result = torch.zeros_like(spinors)
        for mu in range(hops // 2):
            phase = phases[mu, :, None, None]
            upper, lower = spinors[:, :half], phase * spinors.index_select(1, partners[mu])
            ahead = links[:, 2 * mu] @ (upper - lower).index_select(0, sites_of[:, 2 * mu])
            behind = links[:, 2 * mu + 1] @ (upper + lower).index_select(0, sites_of[:, 2 * mu + 1])
            result[:, :half] += ahead + behind
            result.index_add_(1, partners[mu], phase.conj() * (behind - ahead))
        return result.reshape(block.shape)


class OnSite:
    """A block-diagonal matrix as a function of an L x k tensor. No blocks means the identity."""

    def __init__(self, blocks: np.ndarray | None, device: torch.device) -> None:
        self.blocks = np.empty((0, 0, 0), np.complex128) if blocks is None else blocks.reshape(-1, *blocks.shape[-2:])
        self.tensor = None if blocks is None else torch.as_tensor(self.blocks, device=device)

    def __call__(self, block: Tensor) -> Tensor:
        if self.tensor is None:
            return block
        return (self.tensor @ block.reshape(*self.tensor.shape[:2], block.shape[1])).reshape(block.shape)
