"""The compiled Wilson product on the CPU, with columns in SIMD lanes, and BiCGSTAB on it."""

from typing import Any, NamedTuple

import numpy as np

from probetrace.lattice.fields import su3
from probetrace.lattice.fields.su3 import inlined
from probetrace.linalg.kernels.bicgstab import register_product, solve_columns
from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.kernels.lanes import WIDTH, empty_blocks, load, pack, store, times_i, unpack, zero

Colours = tuple[Any, Any, Any]


class Stencil(NamedTuple):
    """A hopping term from one set of sites to another. Hop 2 mu goes ahead, and hop 2 mu + 1 behind.

    A projector 1 -+ gamma_mu has half rank: it joins upper spin s to lower spin `partners[mu, s]` by the factor
    -+`phases[mu, s]`, so only the upper half is multiplied by the link.
    """

    neighbours: np.ndarray  # (sites, hops)
    links: np.ndarray  # (sites * hops, colours^2), with kappa and the boundary signs
    partners: np.ndarray  # (d, spins / 2)
    phases: np.ndarray  # (d, spins / 2)


class Terms(NamedTuple):
    """The matrix `diagonal + outer middle inner` if `reduced`, otherwise `diagonal + outer`.

    `diagonal` and `middle` are stacks of clover blocks, where an empty stack is the identity.
    """

    diagonal: np.ndarray
    outer: Stencil
    middle: np.ndarray
    inner: Stencil
    reduced: bool


class _System(NamedTuple):
    terms: Terms
    scratch: np.ndarray


@kernel
def _hop_u1(stencil: Stencil, source: np.ndarray, base: np.ndarray, target: np.ndarray) -> None:
    neighbours, links, partners, phases = stencil
    d, half = partners.shape
    for site in range(len(neighbours)):
        first = 2 * half * site
        for row in range(first, first + 2 * half):
            store(target, row, load(base, row) if len(base) else zero(target))
        for spin in range(half):
            upper = load(target, first + spin)
            for mu in range(d):
                partner, phase, hop = partners[mu, spin], phases[mu, spin], 2 * (d * site + mu)
                there = 2 * half * neighbours[site, 2 * mu]
                ahead = links[hop, 0] * (load(source, there + spin) - phase * load(source, there + partner))
                there = 2 * half * neighbours[site, 2 * mu + 1]
                behind = links[hop + 1, 0] * (load(source, there + spin) + phase * load(source, there + partner))
                upper += ahead + behind
                store(target, first + partner, load(target, first + partner) + phase.conjugate() * (behind - ahead))
            store(target, first + spin, upper)


@inlined
def _load(block: np.ndarray, spinor: int) -> Colours:
    return load(block, 3 * spinor), load(block, 3 * spinor + 1), load(block, 3 * spinor + 2)


@inlined
def _store(block: np.ndarray, spinor: int, v: Colours) -> None:
    store(block, 3 * spinor, v[0])
    store(block, 3 * spinor + 1, v[1])
    store(block, 3 * spinor + 2, v[2])


@inlined
def _add(v: Colours, w: Colours) -> Colours:
    return v[0] + w[0], v[1] + w[1], v[2] + w[2]


@inlined
def _subtract(v: Colours, w: Colours) -> Colours:
    return v[0] - w[0], v[1] - w[1], v[2] - w[2]


@inlined
def _add_turned(v: Colours, phase: complex, w: Colours) -> Colours:
    """v + phase w for a phase of 1, -1, i or -i. The kernel is bound by multiplications, and this has none."""
    if phase.imag == 0:
        return _add(v, w) if phase.real > 0 else _subtract(v, w)
    turned = times_i(w[0]), times_i(w[1]), times_i(w[2])
    return _add(v, turned) if phase.imag > 0 else _subtract(v, turned)


@inlined
def _transport(u: su3.Matrix, v: Colours) -> Colours:
    return (
        u[0] * v[0] + u[1] * v[1] + u[2] * v[2],
        u[3] * v[0] + u[4] * v[1] + u[5] * v[2],
        u[6] * v[0] + u[7] * v[1] + u[8] * v[2],
    )


@kernel
def _hop_su3(stencil: Stencil, source: np.ndarray, base: np.ndarray, target: np.ndarray) -> None:
    neighbours, links, partners, phases = stencil
    d, half = partners.shape
    for site in range(len(neighbours)):
        first = 2 * half * site
        for row in range(3 * first, 3 * (first + 2 * half)):
            store(target, row, load(base, row) if len(base) else zero(target))
        for spin in range(half):
            upper = _load(target, first + spin)
            for mu in range(d):
                partner, phase, hop = partners[mu, spin], phases[mu, spin], 2 * (d * site + mu)
                there = 2 * half * neighbours[site, 2 * mu]
                projected = _add_turned(_load(source, there + spin), -phase, _load(source, there + partner))
                ahead = _transport(su3.load(links, hop), projected)
                there = 2 * half * neighbours[site, 2 * mu + 1]
                projected = _add_turned(_load(source, there + spin), phase, _load(source, there + partner))
                behind = _transport(su3.load(links, hop + 1), projected)
                upper = _add(upper, _add(behind, ahead))
                lower = _add_turned(_load(target, first + partner), phase.conjugate(), _subtract(behind, ahead))
                _store(target, first + partner, lower)
            _store(target, first + spin, upper)


@inlined
def _hop(stencil: Stencil, source: np.ndarray, base: np.ndarray, target: np.ndarray) -> None:
    """`target = base + stencil source`. The base may be the target itself, or empty for zero."""
    if stencil.links.shape[1] == 1:
        _hop_u1(stencil, source, base, target)
    else:
        _hop_su3(stencil, source, base, target)


@kernel
def _on_site(blocks: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """`blocks source`, in `target` unless the blocks are the identity."""
    count, n, _ = blocks.shape
    for block in range(count):
        for i in range(n):
            total = zero(target)
            for j in range(n):
                total += blocks[block, i, j] * load(source, block * n + j)
            store(target, block * n + i, total)
    return target if count else source


@kernel
def _product(system: _System, source: np.ndarray, target: np.ndarray) -> None:
    terms, scratch = system
    hopping = source
    if terms.reduced:
        _hop(terms.inner, source, source[:0], scratch[0])
        hopping = _on_site(terms.middle, scratch[0], scratch[1])
    _hop(terms.outer, hopping, _on_site(terms.diagonal, source, target), target)


register_product(_System, _product)


@kernel
def hop_columns(stencil: Stencil, sources: np.ndarray, results: np.ndarray, start: int, stop: int) -> None:
    """Apply a stencil to columns `start:stop` of an ordinary array."""
    work = empty_blocks(2, len(sources), sources)
    for first in range(start, stop, WIDTH):
        pack(sources, first, work[0])
        _hop(stencil, work[0], work[0][:0], work[1])
        unpack(work[1], results, first)


@kernel
def wilson_bicgstab(
    terms: Terms, columns: tuple, start: int, stop: int, shadow: np.ndarray, limits: tuple[int, int]
) -> None:
    # The scratch space is made here, since several threads may share the terms.
    system = _System(terms, empty_blocks(2, len(columns[0]), columns[0]))
    solve_columns(system, columns, start, stop, shadow, limits)


@kernel
def polynomial_columns(
    terms: Terms,
    weights: np.ndarray,
    factors: np.ndarray,
    sources: np.ndarray,
    results: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Clenshaw's b_k = weight_k z + (factor_0 M + factor_1) b_(k+1) + factor_2 b_(k+2), on columns `start:stop`."""
    work, rows = empty_blocks(4, len(sources), sources), np.uint64(len(sources))
    system, source, image = _System(terms, empty_blocks(2, len(sources), sources)), work[0], work[1]
    for first in range(start, stop, WIDTH):
        latest, before = work[2], work[3]
        pack(sources, first, source)
        for row in range(rows):
            store(latest, row, weights[-1] * load(source, row))
            store(before, row, zero(source))
        for weight in weights[-2::-1]:
            _product(system, latest, image)
            for row in range(rows):
                value = weight * load(source, row) + factors[0] * load(image, row) + factors[1] * load(latest, row)
                store(before, row, value + factors[2] * load(before, row))
            latest, before = before, latest
        unpack(latest, results, first)
