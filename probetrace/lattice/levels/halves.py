"""The sites of one parity. Their block of D^-1 is the inverse of the Schur complement S, and loops need no other."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.lattice.dirac.even_odd import SchurComplement, split
from probetrace.lattice.dirac.gamma import gamma5
from probetrace.lattice.dirac.wilson import Wilson
from probetrace.lattice.dirac.wilson_kernel import Terms, polynomial_columns
from probetrace.lattice.levels.closed import opposites, plane_waves
from probetrace.linalg.arrays import CPU
from probetrace.linalg.cost import charge
from probetrace.linalg.inverse import inverted
from probetrace.linalg.solvers.bicgstab import BiCGSTAB
from probetrace.linalg.solvers.solver import over_columns

# Beyond this sum of |coefficients|, single precision's rounding would show in the noise.
_SINGLE_UP_TO = 1e4


class Basis(NamedTuple):
    """Polynomials in S with v_(k+1) = ((S - centre) v_k - memory v_(k-1)) / scale. By default, the powers of 1 - S."""

    centre: float = 1.0
    memory: float = 0.0
    scale: float = -1.0


def colour_counts(d: int) -> tuple[int, int, int]:
    """Hierarchical colourings, each a refinement of the one before. In the last, a colour's sites are 4 steps apart."""
    return 2, 2**d, 2 ** (d + 1)


class Half:
    def __init__(self, wilson: Wilson, parity: int, momenta: np.ndarray) -> None:
        self.wilson, self.parity, self.momenta, self.device = wilson, parity, momenta, wilson.device
        self.shape, self.size = wilson.field.shape, wilson.size // 2
        self.schur = self._schur(wilson._entries.clover)
        self.sites = self.schur.even.cpu().numpy()
        self.places = np.array(np.unravel_index(self.sites, self.shape))
        self.spinor = wilson.spins, wilson.field.colours
        self.chirality = gamma5(len(self.shape)).diagonal().real
        by_slice = np.argsort(self.places[-1], kind="stable")
        self._by_slice = torch.tensor(by_slice, device=self.device)
        self._waves = torch.tensor(plane_waves(momenta, self.shape, self.places[:-1, by_slice].T), device=self.device)

    def _schur(self, clover: np.ndarray | None) -> SchurComplement:
        parts = split(self.shape, self.wilson._entries.stencil, clover, self.parity)
        if parts is None:
            raise InputError(f"loops need even extents and a regular clover term, which {self.wilson.name} lacks")
        return SchurComplement(parts, self.size, self.wilson.name, self.device, adjoint=False)

    @cached_property
    def plain(self) -> SchurComplement:
        """Without the clover term."""
        return self.schur if self.clover_inverses is None else self._schur(None)

    @cached_property
    def clover_inverses(self) -> np.ndarray | None:
        clover = self.wilson._entries.clover
        return None if clover is None else np.linalg.inv(clover[self.sites])

    def colours(self, count: int) -> np.ndarray:
        """Each site's, from 0 to count / 2 - 1."""
        corner = 2 ** np.arange(len(self.shape) - 1) @ (self.places[1:] % 2)
        return (corner + (self.places // 2).sum(0) % 2 * 2 ** (len(self.shape) - 1)) % (count // 2)

    def solve(self, block: Tensor, rtol: float) -> Tensor:
        return inverted(self.schur, BiCGSTAB(rtol)).act(block)

    def polynomial(
        self, block: Tensor, weights: np.ndarray, basis: Basis, plain: bool = False, compiled: bool = True
    ) -> Tensor:
        """The sum of weight k times v_k(S), applied to each column by Clenshaw's recurrence."""
        schur, weights = self.plain if plain else self.schur, np.trim_zeros(weights, "b")
        if len(weights) < 2:
            return block * float(weights.sum())
        if not compiled or self.device != CPU:
            latest, before = weights[-1] * block, torch.zeros_like(block)
            for weight in weights[-2::-1]:
                stepped = (schur.act(latest) - basis.centre * latest - basis.memory * before) / basis.scale
                latest, before = weight * block + stepped, latest
            return latest
        charge(products=block.shape[1] * (len(weights) - 1))
        terms: Terms = schur.single_terms if abs(weights).sum() < _SINGLE_UP_TO else schur.terms
        sources = np.ascontiguousarray(block.numpy(), terms.diagonal.dtype)
        factors, results = np.array([1, -basis.centre, -basis.memory]) / basis.scale, np.empty_like(sources)
        numbers = [each.astype(sources.real.dtype) for each in (weights, factors)]
        over_columns(
            lambda start, stop: polynomial_columns(terms, *numbers, sources, results, start, stop),
            block.shape[1],
            30 * sources.size * len(weights),
        )
        return torch.from_numpy(results)

    def loops(self, images: Tensor, sources: Tensor) -> np.ndarray:
        """The sums of y z^H over colours and each slice's sites, of shape (columns, momenta, T, spins, spins)."""
        left, right = (
            each.to(images.dtype)
            .reshape(len(self.sites), *self.spinor, -1)
            .permute(3, 1, 0, 2)
            .index_select(2, self._by_slice)
            for each in (images, sources)
        )

        def by_slice(spinors: Tensor) -> Tensor:
            return spinors.reshape(len(spinors), self.spinor[0], self.shape[-1], -1).transpose(1, 2)

        waves = self._waves.to(images.dtype)[:, :, None]
        pairs = zip(self.momenta, waves, strict=True)
        found = torch.stack([by_slice(left * wave if p.any() else left) @ by_slice(right).mH for p, wave in pairs], 1)
        loops = found.cpu().numpy().astype(complex)
        # D^H = gamma5 D gamma5 gives a second estimate for nothing.
        mirrored = loops[:, opposites(self.momenta)].conj().swapaxes(-1, -2) * np.outer(self.chirality, self.chirality)
        return (loops + mirrored) / 2

    def low_modes(self, count: int, generator: np.random.Generator) -> Tensor:
        """Orthonormal columns near those that S^-1 stretches most. They need not be exact."""
        modes = torch.tensor(generator.normal(size=(self.size, count)) + 0j, device=self.device)
        signs = modes.new_tensor(np.tile(self.chirality.repeat(self.spinor[1]), len(self.sites)))[:, None]
        for _ in range(2):
            modes = torch.linalg.qr(signs * self.solve(modes, 0.01)).Q.contiguous()
        return modes
