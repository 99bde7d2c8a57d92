"""The hopping expansion's loops, exactly: a compiled kernel with time slices in its lanes, and its twin in torch."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from probetrace.base.parallel import thread_map, threads_for
from probetrace.lattice.dirac.hopping import hopping_stencil
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.fields.su3 import inlined
from probetrace.lattice.levels.paths import Paths, halves_of, moves, paths_of
from probetrace.linalg.arrays import CPU
from probetrace.linalg.cost import charge
from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.kernels.lanes import WIDTH, conj, empty_blocks, load, read, store, unpack


def plane_waves(momenta: np.ndarray, shape: tuple[int, ...], places: np.ndarray | None = None) -> np.ndarray:
    """exp(-i p x), with a row for each momentum and a column for each of the `places`, by default all of space."""
    places = np.indices(shape[:-1]).reshape(len(shape) - 1, -1).T if places is None else places
    return np.exp(-2j * np.pi * (momenta / shape[:-1]) @ places.T)


def opposites(momenta: np.ndarray) -> np.ndarray:
    """The place of -p for each p. The momenta must hold both."""
    return (momenta[:, None] == -momenta).all(2).argmax(1)


def closed_loops(
    field: GaugeField, boundary: tuple[int, ...], order: int, momenta: np.ndarray, device: torch.device = CPU
) -> np.ndarray:
    """The loops of H^2, H^4, ... H^order, of shape (order / 2, momenta, T, spins, spins)."""
    paths, traces = figure_traces(field, boundary, order, momenta, device)
    slices, spins = field.shape[-1], 2 ** (len(field.shape) // 2)
    both = np.stack([traces, traces[opposites(momenta)].conj()], axis=1)
    found = np.zeros((order // 2, len(momenta), slices, spins**2), complex)
    for loops, terms in zip(found, paths.terms, strict=True):
        times = (np.arange(slices)[:, None] + terms.offsets[:, -1]) % slices
        waves = plane_waves(-momenta, field.shape, terms.offsets[:, :-1])
        for place, each in enumerate(both):
            loops[place] = (each[terms.reverses * 1, terms.figures, times] * waves[place]) @ terms.spins.reshape(
                -1, spins**2
            )
    return found.reshape(*found.shape[:3], spins, spins)


def figure_traces(
    field: GaugeField,
    boundary: tuple[int, ...],
    order: int,
    momenta: np.ndarray,
    device: torch.device = CPU,
    compiled: bool = True,
) -> tuple[Paths, np.ndarray]:
    """Each figure's colour trace, summed over space with each plane wave: of shape (momenta, figures, T)."""
    paths, waves = paths_of(field.shape, order, not field.is_open), plane_waves(momenta, field.shape)
    if not paths.figures:
        return paths, np.zeros((len(momenta), 0, field.shape[-1]), complex)
    charge(products=math.ceil(paths.price))
    links = hopping_stencil(field.links, 1.0, boundary).links.reshape(*field.shape, -1, field.colours, field.colours)
    return paths, _compiled(paths, links, waves) if compiled and device == CPU else _in_torch(
        paths, links, waves, device
    )


def _compiled(paths: Paths, links: np.ndarray, waves: np.ndarray) -> np.ndarray:
    *space, slices = links.shape[:-3]
    halo, tiles, volume = int(abs(paths.steps[:, 4]).max()), -(-slices // WIDTH), math.prod(space)
    times = np.arange(-halo, tiles * WIDTH + halo) % slices
    padded = np.ascontiguousarray(links.reshape(volume, slices, -1).transpose(0, 2, 1).take(times, 2))
    places = np.indices(space).reshape(len(space), -1, 1) + paths.shifts.T[:, None]
    shifted, colours = np.ravel_multi_index(tuple(places), space, mode="wrap"), links.shape[-1]
    work = 27 * len(paths.steps) * volume * slices

    def part(sites: np.ndarray) -> np.ndarray:
        sums = np.empty((len(waves) * len(paths.figures), tiles * WIDTH), complex)
        _traces(paths.steps, paths.slots, padded, colours, halo, shifted, sites, waves, sums)
        return sums

    total = sum(thread_map(part, np.array_split(np.arange(volume), threads_for(work)), work))
    return np.reshape(total, (len(waves), len(paths.figures), -1))[..., :slices]


@inlined
def _times_link(products: np.ndarray, to: int, source: int, links: np.ndarray, at: int, stride: int) -> None:
    for column in range(3):
        top = at + column * stride
        a, b, c = read(links, top), read(links, top + 3 * stride), read(links, top + 6 * stride)
        for row in range(0, 9, 3):
            left = source + row
            value = load(products, left) * a + load(products, left + 1) * b + load(products, left + 2) * c
            store(products, to + row + column, value)


@kernel
def _traces(
    steps: np.ndarray,
    slots: int,
    padded: np.ndarray,
    colours: int,
    halo: int,
    shifted: np.ndarray,
    sites: np.ndarray,
    waves: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`padded` has the axes space, step and entry, and time with its halo."""
    links, entries, stride, figures = padded.reshape(-1), colours**2, padded.shape[2], len(sums) // len(waves)
    products, totals = empty_blocks(1, slots * entries, links)[0], empty_blocks(1, len(sums), links)[0]
    for first in range(0, sums.shape[1], WIDTH):
        totals[:] = 0
        for site in sites:
            for row in range(len(steps)):
                target, source, step, shift = steps[row, 0], steps[row, 1] * entries, steps[row, 2], steps[row, 3]
                if shift < 0:
                    trace = load(products, source) * conj(load(products, step * entries))
                    for entry in range(1, entries):
                        trace += load(products, source + entry) * conj(load(products, step * entries + entry))
                    for wave in range(len(waves)):
                        place = wave * figures + target
                        store(totals, place, load(totals, place) + waves[wave, site] * trace)
                    continue
                at = (shifted[site, shift] * padded.shape[1] + step * entries) * stride + first + halo + steps[row, 4]
                if source < 0:
                    for entry in range(entries):
                        store(products, target * entries + entry, read(links, at + entry * stride))
                elif colours == 1:
                    store(products, target, load(products, source) * read(links, at))
                else:
                    _times_link(products, target * 9, source, links, at, stride)
        unpack(totals, sums, first)


def _in_torch(paths: Paths, links: np.ndarray, waves: np.ndarray, device: torch.device) -> np.ndarray:
    hops, phases = (torch.tensor(each, device=device) for each in (links, waves))
    axes = tuple(range(links.ndim - 3))

    def product(path: tuple[int, ...]) -> Tensor:
        last = hops[..., path[-1], :, :].roll((-moves(len(axes))[list(path[:-1])].sum(0)).tolist(), axes)
        return shorter(path[:-1]) @ last if len(path) > 1 else last

    shorter, sums = cache(product), []
    for out, back in map(halves_of, paths.figures):
        sums.append(phases @ (product(out) * product(back).conj()).sum((-2, -1)).flatten(0, -2))
    return torch.stack(sums, dim=1).cpu().numpy()
