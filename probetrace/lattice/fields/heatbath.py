"""Quenched gauge fields for the Wilson action, beta * sum over plaquettes of (1 - Re tr P / N)."""

import cmath
import math
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from probetrace.base.errors import InputError
from probetrace.formats.limits import require_memory
from probetrace.lattice.fields import su3
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.fields.geometry import COLOURS, checked_shape, neighbours
from probetrace.lattice.fields.su3 import adjoint, inlined, load, times
from probetrace.linalg.kernels.compiler import kernel

OVERRELAXATIONS = 3


def markov_chain(
    shape: Sequence[int], beta: float, colours: int, seed: int = 0, thermalisation: int = 200, separation: int = 10
) -> Iterator[GaugeField]:
    """Quenched fields with weight exp(-beta sum (1 - Re tr P / N)) over plaquettes P, from unit links.

    One update is a heat-bath sweep and three over-relaxation sweeps.

    Args:
        shape: (X, T) or (X, Y, Z, T).
        beta: The coupling.
        colours: N: 1 for U(1), or 3 for SU(3).
        seed: Makes the chain repeatable.
        thermalisation: The updates that are discarded first.
        separation: The updates before each field.

    Returns:
        An endless iterator of fields.

    Raises:
        InputError: For an argument out of range.
    """
    shape = checked_shape(shape, "heat bath")
    if colours not in COLOURS:
        raise InputError(f"heat bath: colours must be 1 or 3, not {colours}")
    if not 0 <= beta < math.inf:
        raise InputError(f"heat bath: beta must be finite and not negative, not {beta}")
    for label, value, least in (
        ("seed", seed, 0),
        ("thermalisation", thermalisation, 0),
        ("separation", separation, 1),
    ):
        if value < least:
            raise InputError(f"heat bath: {label} must be at least {least}, not {value}")
    require_memory(len(shape) * math.prod(shape) * (3 * 16 * colours**2 + 16), f"a heat bath of shape {shape}")
    return _chain(shape, float(beta), colours, seed, thermalisation, separation)


def _chain(
    shape: tuple[int, ...], beta: float, colours: int, seed: int, thermalisation: int, separation: int
) -> Iterator[GaugeField]:
    rng = np.random.default_rng(seed)
    links = np.tile(np.eye(colours, dtype=np.complex128), (len(shape), *shape, 1, 1))
    sweep = _sweep_u1 if colours == 1 else _sweep_su3
    flat = links.reshape(-1) if colours == 1 else links.reshape(-1, 9)
    for number in count():
        for _ in range(separation + (thermalisation if number == 0 else 0)):
            for step in range(1 + OVERRELAXATIONS):
                sweep(flat, *neighbours(shape), beta, step == 0, rng)
        yield GaugeField(links, f"heat-bath field {number} (beta {beta:g}, seed {seed})")


@kernel
def _sweep_u1(
    u: np.ndarray, ahead: np.ndarray, behind: np.ndarray, beta: float, heat: bool, rng: np.random.Generator
) -> None:
    d, sites = ahead.shape
    for mu in range(d):
        for x in range(sites):
            staple = 0j
            for nu in range(d):
                if nu != mu:
                    along, across, below = mu * sites, nu * sites, behind[nu, x]
                    staple += u[across + ahead[mu, x]] * (u[across + x] * u[along + ahead[nu, x]]).conjugate()
                    staple += (u[along + below] * u[across + ahead[mu, below]]).conjugate() * u[across + below]
            strength = math.sqrt(su3.square(staple))
            best = staple.conjugate() * (1 / strength) if strength > 1e-100 else 1 + 0j
            if heat:
                u[mu * sites + x] = best * cmath.rect(1.0, _von_mises(beta * strength, rng))
            else:
                u[mu * sites + x] = best * best * u[mu * sites + x].conjugate()


@inlined
def _von_mises(weight: float, rng: np.random.Generator) -> float:
    """An angle with density exp(weight cos), by rejection from 1 - cos(angle) >= 2 (angle / pi)^2."""
    while True:
        if weight < 0.5:
            angle, envelope = math.pi * (2 * rng.random() - 1), 0.0
        else:
            normal = rng.standard_normal()
            angle, envelope = normal * math.pi / (2 * math.sqrt(weight)), normal * normal / 2
        if abs(angle) <= math.pi and rng.random() < math.exp(weight * (math.cos(angle) - 1) + envelope):
            return angle


@kernel
def _sweep_su3(
    u: np.ndarray, ahead: np.ndarray, behind: np.ndarray, beta: float, heat: bool, rng: np.random.Generator
) -> None:
    """Cabibbo-Marinari: update each link in its three SU(2) subgroups."""
    d, sites = ahead.shape
    for mu in range(d):
        for x in range(sites):
            staple: su3.Matrix = su3.ZERO
            for nu in range(d):
                if nu != mu:
                    along, across, below = mu * sites, nu * sites, behind[nu, x]
                    corner = adjoint(times(load(u, across + x), load(u, along + ahead[nu, x])))
                    staple = su3.add(staple, times(load(u, across + ahead[mu, x]), corner))
                    corner = adjoint(times(load(u, along + below), load(u, across + ahead[mu, below])))
                    staple = su3.add(staple, times(corner, load(u, across + below)))
            link = load(u, mu * sites + x)
            loops = times(link, staple)
            for _ in range(3):
                a, b, strength = su3.best_pair(loops)
                # Going to the maximum twice over reflects the link about it, and keeps the action.
                p, q = _su2_near_identity(beta * strength / 3, rng) if heat else (a, b)
                a, b = p * a - q * b.conjugate(), p * b + q * a.conjugate()
                link = su3.rotate_and_cycle(a, b, link)
                loops = su3.cycle_columns(su3.rotate_and_cycle(a, b, loops))
            su3.store(u, mu * sites + x, su3.special_unitary(link))


@inlined
def _su2_near_identity(weight: float, rng: np.random.Generator) -> tuple[complex, complex]:
    """An SU(2) matrix with density exp(weight * half its trace)."""
    while True:
        if weight > 1.5:  # Kennedy-Pendleton, whose acceptance falls to zero with the weight
            gap = (rng.standard_exponential() + rng.standard_normal() ** 2 / 2) / weight
            chance = 1 - gap / 2
        else:
            gap = 2 * rng.random()
            chance = gap * (2 - gap) * math.exp(-2 * weight * gap)
        if rng.random() ** 2 < chance:
            break
    x, y, z = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
    radius = math.sqrt(gap * (2 - gap) / (x * x + y * y + z * z))
    return complex(1 - gap, radius * z), complex(radius * y, radius * x)
