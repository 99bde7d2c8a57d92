"""Landau gauge: the rotation g that maximises the mean of Re tr(g(x) U_mu(x) g(x + mu)^H).

The functional has many local maxima (Gribov copies), and a poor one adds noise to every learned estimate. The search
starts from a gauge that the field's orbit alone defines, so the same copy is found from any input gauge.
"""

import math
from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np

from probetrace.base.errors import InputError, SolverError
from probetrace.lattice.fields import landau_sweeps as sweeps
from probetrace.lattice.fields.geometry import dagger, neighbours, rotated

STARTS = 4
TOLERANCE = 1e-14
MAX_SWEEPS = 50_000
# Starts are compared at this residual, and only the best is taken further.
RANKING_TOLERANCE = 1e-6


class Field(Protocol):
    """The part of a GaugeField that gauge fixing uses."""

    name: str
    links: np.ndarray
    landau_rotations: dict[Hashable, np.ndarray]


def landau_rotation(
    field: Field,
    *,
    seed: int = 0,
    starts: int = STARTS,
    tolerance: float = TOLERANCE,
    max_sweeps: int = MAX_SWEEPS,
    phases: bool = False,
) -> np.ndarray:
    """The best rotation from `starts` seeded searches, of shape (*shape, N, N). It is remembered on the field.

    `tolerance` bounds the mean of tr(div A^H div A) / N, with A = (U - U^H) / 2i. With `phases`, g lies in U(3) rather
    than SU(3), which spreads the Z3 phase of a Polyakov loop evenly over its links; without, div A is made traceless.
    """
    for label, value, least in (("seed", seed, 0), ("starts", starts, 1), ("max_sweeps", max_sweeps, 1)):
        if value < least:
            raise InputError(f"{field.name}: {label} for Landau gauge must be at least {least}, not {value}")
    if not 0 < tolerance < math.inf:
        raise InputError(f"{field.name}: the tolerance for Landau gauge must be positive, not {tolerance}")
    phases = bool(phases) or field.links.shape[-1] == 1
    key = (seed, starts, tolerance, max_sweeps, phases)
    if key not in field.landau_rotations:
        reference = _reference_rotation(field.links, phases)
        search = _Search(rotated(field.links, reference), phases, max_sweeps)
        rng = np.random.default_rng(seed)
        candidates = (search.start(rng, number) for number in range(starts))
        best = max(candidates, key=lambda g: search.climb(g, max(tolerance, RANKING_TOLERANCE))[1])
        residual, _ = search.climb(best, tolerance)
        if not residual <= tolerance:
            raise SolverError(
                f"{field.name}: Landau gauge fixing reached a residual of {residual:.2g}, not {tolerance:.2g}, "
                f"in {max_sweeps} sweeps; raise max_sweeps or the tolerance"
            )
        rotation = best.reshape(reference.shape) @ reference
        rotation.flags.writeable = False
        field.landau_rotations[key] = rotation
    return field.landau_rotations[key]


class _Search:
    """The compiled sweeps, bound to one field."""

    def __init__(self, links: np.ndarray, phases: bool, max_sweeps: int) -> None:
        self.colours = links.shape[-1]
        self.links = links.reshape(-1, self.colours**2)
        self.neighbours = neighbours(links.shape[1:-2])
        self.extent = max(links.shape[1:-2])
        self.phases = phases
        self.max_sweeps = max_sweeps

    def start(self, rng: np.random.Generator, number: int) -> np.ndarray:
        sites = self.neighbours[0].shape[1]
        g = 0.1 * rng.standard_normal((sites, 2 if self.colours == 1 else 9, 2)).view(np.complex128)[..., 0]
        if self.colours == 1:
            sweeps.soften_u1(self.links, g, *self.neighbours, 100 + 6 * self.extent)
            return g[:, :1].copy()
        # A long softening is the best single try, but forgets its noise; short ones reach other windings.
        length = (2 if number % 4 else 12) * self.extent
        sweeps.soften_su3(self.links, g, *self.neighbours, length, self.phases)
        return g

    def climb(self, g: np.ndarray, tolerance: float) -> tuple[float, float]:
        """Improve g in place. Returns the residual and the functional."""
        sweep = sweeps.climb_u1 if self.colours == 1 else sweeps.climb_su3
        # The best over-relaxation nears 2 as the lattice grows; the constants are measured.
        omega = 2 / (1 + (2.0 if self.colours == 1 else 1.6) / self.extent)
        for _ in range(self.max_sweeps):
            residual, functional = sweep(self.links, g, *self.neighbours, omega, self.phases)
            if residual <= tolerance:
                break
        return residual, functional


def _reference_rotation(links: np.ndarray, phases: bool) -> np.ndarray:
    """The rotation to a gauge that depends only on the orbit: unit links on a maximal tree, and a colour basis."""
    shape, colours = links.shape[1:-2], links.shape[-1]
    g = np.tile(np.eye(colours, dtype=np.complex128), (*shape, 1, 1))
    for mu, extent in enumerate(shape):
        branch: tuple[Any, ...] = (..., *[0] * (len(shape) - mu - 1), slice(None), slice(None))
        rotations, steps = np.moveaxis(g[branch], mu, 0), np.moveaxis(links[mu][branch], mu, 0)
        for x in range(extent - 1):
            rotations[x + 1] = rotations[x] @ steps[x]
    for _ in range(2):  # Newton steps to the nearest unitary matrix, since single-precision links are not quite
        g = 1.5 * g - 0.5 * g @ dagger(g) @ g
    if colours == 1:
        return g
    if not phases:
        g = _with_unit_determinant(g)
    return _colour_basis(rotated(links, g)) @ g


def _colour_basis(links: np.ndarray) -> np.ndarray:
    """The global rotation that diagonalises one fixed combination of the links and makes a second's first row real."""
    matrices = links.reshape(-1, 3, 3)
    first, second = (np.einsum("n,nij->ij", np.exp(1j * k * np.arange(len(matrices))), matrices) for k in (1, 2))
    _, vectors = np.linalg.eigh(first + dagger(first))
    angles = np.angle(dagger(vectors)[0] @ second @ vectors)
    angles[0] = 0
    return _with_unit_determinant(dagger(vectors * np.exp(-1j * angles)))


def _with_unit_determinant(g: np.ndarray) -> np.ndarray:
    return g / np.linalg.det(g)[..., None, None] ** (1 / 3)
