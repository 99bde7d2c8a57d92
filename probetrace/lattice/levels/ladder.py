"""D^-1 = E + (P_1 - E) + (P_2 - P_1) + ... + (D^-1 - P_n): an exact part, and levels that each draw their own noise."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from probetrace.base.errors import InputError, ProbetraceWarning
from probetrace.lattice.dirac.wilson import Wilson
from probetrace.lattice.levels.closed import closed_loops, plane_waves
from probetrace.lattice.levels.halves import Basis, Half
from probetrace.linalg.cost import charge, metered
from probetrace.linalg.kernels.lanes import WIDTH

_Z4 = np.array([1, 1j, -1, -1j], np.complex64)
# The most entries in a block of sources, unless that is less than one for each lane.
_BLOCK_ENTRIES = 2**22


class Level(NamedTuple):
    """`apply` takes sources on one parity. `variance` is of a pass over all colours; `price` is of a source."""

    apply: Callable[..., Tensor]
    colours: int
    variance: float = 1.0
    price: float = 1.0
    #: The parts into which the spin and the colour index are split, each with sources of its own.
    dilution: tuple[int, int] = (1, 1)

    @property
    def sources(self) -> int:
        return self.colours * math.prod(self.dilution)

    @property
    def stride(self) -> int:
        """The passes that fill the kernel's lanes."""
        return max(2 * WIDTH // self.sources, 1)

    @property
    def fewest(self) -> int:
        return max(self.stride, 2)


class Exact(NamedTuple):
    """E = `clover` x A^-1 + the sum of `hops[j]` x (kappa H)^2j."""

    hops: np.ndarray
    clover: float = 0.0

    def apply(self, half: Half, block: Tensor) -> Tensor:
        result = half.polynomial(block, self.hops, Basis(), plain=True)
        if self.clover and (blocks := half.clover_inverses) is not None:
            inverses = torch.tensor(blocks, device=block.device).to(block.dtype)
            result = result + self.clover * (inverses @ block.reshape(*blocks.shape[:3], -1)).reshape(block.shape)
        return result

    def loops(self, wilson: Wilson, momenta: np.ndarray) -> np.ndarray:
        gauge, entries, order = wilson.field, wilson._entries, 2 * len(self.hops) - 2
        waves, spins = plane_waves(momenta, gauge.shape), np.eye(wilson.spins)
        found = closed_loops(gauge, entries.boundary, order, momenta, wilson.device)
        total = np.tensordot(self.hops[1:] * entries.kappa ** np.arange(2.0, order + 1, 2), found, 1)
        total += self.hops[0] * gauge.colours * waves.sum(1)[:, None, None, None] * spins
        if self.clover and entries.clover is not None:
            half = wilson.spins // 2
            blocks = np.linalg.inv(entries.clover).reshape(
                -1, gauge.shape[-1], 2, half, gauge.colours, half, gauge.colours
            )
            local = np.einsum("xthacbc,hk->xthakb", blocks, np.eye(2)).reshape(len(blocks), -1)
            total += self.clover * (waves @ local).reshape(total.shape)
        return total


class Ladder(NamedTuple):
    """`modes` low modes of each parity are treated exactly, and projected out of the sources."""

    exact: Exact
    levels: Sequence[Level]
    modes: int = 0


@dataclass(frozen=True)
class Loops:
    """`value[t, a, b]` is the sum of D^-1[(x, a, c), (x, b, c)] over the colours c and the sites x of time slice t.

    Args:
        value: Of shape (T, spins, spins). With momenta there is a first axis for them, and a factor exp(-i p x).
        error: The standard deviation of each entry. For these complex numbers it is a modulus.
        products: All the work, in products with D.
        seconds: The time taken.
        scatter: Rows of that shape whose squares add up to the variance, of the entries or of any sum of them.
    """

    value: np.ndarray
    error: np.ndarray
    products: int
    seconds: float
    scatter: np.ndarray = field(repr=False)

    def projected(self, gamma: Any) -> tuple[np.ndarray, np.ndarray]:
        """The loop with a spin matrix: the trace of gamma times `value[t]`.

        Args:
            gamma: A spins x spins array, or a stack of them, whose axis then comes last in the results.

        Returns:
            The value and its error on each slice. The error allows for the correlation of the entries.

        Raises:
            InputError: For another shape.
        """
        if np.shape(gamma)[-2:] != self.value.shape[-2:]:
            raise InputError(f"gamma has shape {np.shape(gamma)}, but must end in {self.value.shape[-2:]}")
        value, scatter = (np.tensordot(each, gamma, ((-2, -1), (-1, -2))) for each in (self.value, self.scatter))
        return value, np.linalg.norm(scatter, axis=0)


def noise(half: Half, level: Level, kinds: np.ndarray, generator: np.random.Generator) -> Tensor:
    """A Z4 source for each of the `kinds`, which number a level's colours and diluted parts."""
    spin, colour, site = np.unravel_index(kinds, (*level.dilution, level.colours // 2))
    block = _Z4.take(np.frombuffer(generator.bytes(half.size * len(kinds)), np.uint8) & 3)
    block = block.reshape(len(half.sites), *half.spinor, len(kinds))
    if level.colours > 2:
        block *= (half.colours(level.colours)[:, None] == site)[:, None, None]
    if level.dilution != (1, 1):
        spins, colours = (
            np.arange(size)[:, None] % parts for size, parts in zip(half.spinor, level.dilution, strict=True)
        )
        block *= (spins == spin)[:, None] & (colours == colour)
    return torch.from_numpy(block.reshape(half.size, -1)).to(half.device)


def projected_out(block: Tensor, modes: Tensor | None) -> Tensor:
    if modes is None:
        return block
    charge(products=math.ceil(block.shape[1] * modes.shape[1] / 12))
    return block - modes @ (modes.mH @ block.to(modes.dtype))


def sampled(
    half: Half,
    level: Level,
    kinds: np.ndarray,
    passes: int,
    generator: np.random.Generator,
    modes: Tensor | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The sum over the kinds of their mean loops, and rows whose squares add up to its variance."""
    width = WIDTH * int(np.clip(_BLOCK_ENTRIES // (WIDTH * half.size), 1, torch.get_num_threads()))
    width, columns, parts = max(width, 2**16 // half.size // WIDTH * WIDTH), np.tile(kinds, passes), []
    for first in range(0, len(columns), width):
        sources = noise(half, level, columns[first : first + width], generator)
        parts.append(half.loops(level.apply(half, projected_out(sources, modes)), sources))
    samples = np.concatenate(parts).reshape(passes, len(kinds), *parts[0].shape[1:])
    scatter = (samples - samples.mean(0)) / math.sqrt(passes * max(passes - 1, 1))
    return samples.mean(0).sum(0), scatter.reshape(-1, *samples.shape[2:])


def allocated(levels: Sequence[Level], products: float) -> np.ndarray:
    """The passes of each level, in proportion to sqrt(variance / cost) but not below the fewest. Not yet whole."""
    costs, fewest, shares = np.array([(each.sources * each.price, each.fewest, each.variance) for each in levels]).T
    shares, free = np.sqrt((shares + 1e-300) / costs), np.ones(len(levels), bool)
    while free.any():
        passes = np.where(
            free, shares * (products - costs[~free] @ fewest[~free]) / (costs * shares)[free].sum(), fewest
        )
        if (passes >= fewest).all():
            return passes
        free &= passes >= fewest
    return fewest


def climbed(
    ladder: Ladder, wilson: Wilson, momenta: np.ndarray, products: float, generator: np.random.Generator
) -> Loops:
    """The dearest level goes first, so that the others can take what it leaves of the budget."""
    with torch.no_grad(), metered(slack=False) as cost:
        halves, value, scatters = (
            [Half(wilson, parity, momenta) for parity in (0, 1)],
            ladder.exact.loops(wilson, momenta),
            [],
        )
        modes = [half.low_modes(ladder.modes, generator) if ladder.modes else None for half in halves]
        for (half, basis), level in itertools.product(zip(halves, modes, strict=True), ladder.levels):
            if basis is not None:
                value += half.loops(level.apply(half, basis), basis).sum(0)
        for count in range(len(ladder.levels), 0, -1):
            level, passes = ladder.levels[count - 1], allocated(ladder.levels[:count], products - cost.products)[-1]
            passes = max(int(passes / level.stride + 0.5 * (count > 1)) * level.stride, level.fewest)
            for half, basis in zip(halves, modes, strict=True):
                mean, scatter = sampled(half, level, np.arange(level.sources // 2), passes, generator, basis)
                value += mean
                scatters.append(scatter)
    if cost.products > 1.2 * products > 0:
        message = f"these loops took {cost.products} products, since {products:g} are too few for an error bar"
        warnings.warn(message, ProbetraceWarning, stacklevel=3)
    scatter = np.concatenate(scatters)
    return Loops(value, np.linalg.norm(scatter, axis=0), cost.products, cost.seconds, scatter)
