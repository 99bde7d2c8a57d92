"""Compiled sweeps that raise the Landau functional, the sum of Re tr(g(x) U_mu(x) g(x + mu)^H).

Links are rows of `u`, numbered mu * sites + x, and g has one row for each site. Every sweep changes g in place.

`soften_*` turns noise into a good start. Unitary g get stuck on defects, so it relaxes the constraint at first and
tightens it slowly. `climb_*` then over-relaxes to the nearest maximum, and returns the mean square of the gauge
condition's residual during its last sweep, with the functional's mean over links and colours.
"""

import math

import numpy as np

from probetrace.lattice.fields import su3
from probetrace.lattice.fields.su3 import Matrix, add, adjoint, inlined, load, scale, square, store, times
from probetrace.linalg.kernels.compiler import kernel

SOFT_OVERRELAXATION = 1.7
# The share of its pull that the spare component of a U(1) rotation has lost by the last sweep.
FINAL_SQUEEZE = 0.1
# The weight of unitarity against smoothness, in the first and the last sweep, for each dimension of the lattice.
STIFFNESS = (0.25, 0.75)


@inlined
def _unit(z: complex) -> complex:
    norm = math.sqrt(square(z))
    return z * (1 / norm) if norm > 1e-100 else 1 + 0j


@inlined
def _pull_u1(u: np.ndarray, g: np.ndarray, ahead: np.ndarray, behind: np.ndarray, x: int, column: int) -> complex:
    """The neighbours of g(x), transported to x and summed."""
    d, sites = ahead.shape
    pull = 0j
    for mu in range(d):
        pull += g[ahead[mu, x], column] * u[mu * sites + x, 0].conjugate()
        pull += g[behind[mu, x], column] * u[mu * sites + behind[mu, x], 0]
    return pull


@kernel
def soften_u1(u: np.ndarray, g: np.ndarray, ahead: np.ndarray, behind: np.ndarray, sweeps: int) -> None:
    """g(x) is a unit vector of two components, which lets vortices unwind; the second is squeezed out."""
    omega = SOFT_OVERRELAXATION
    for sweep in range(sweeps):
        kept = 1 - FINAL_SQUEEZE * sweep / sweeps
        for x in range(len(g)):
            a, b = _pull_u1(u, g, ahead, behind, x, 0), kept * _pull_u1(u, g, ahead, behind, x, 1)
            step = omega / math.sqrt(square(a) + square(b) + 1e-200)
            a, b = step * a + (1 - omega) * g[x, 0], step * b + (1 - omega) * g[x, 1]
            norm = 1 / math.sqrt(square(a) + square(b))
            g[x, 0], g[x, 1] = norm * a, norm * b
    for x in range(len(g)):
        g[x, 0] = _unit(g[x, 0])


@kernel
def climb_u1(
    u: np.ndarray, g: np.ndarray, ahead: np.ndarray, behind: np.ndarray, omega: float, phases: bool
) -> tuple[float, float]:
    residual = functional = 0.0
    for x in range(len(g)):
        links = g[x, 0] * _pull_u1(u, g, ahead, behind, x, 0).conjugate()
        residual += links.imag**2
        functional += links.real
        g[x, 0] = _unit(g[x, 0] * (1 - omega + omega * _unit(links).conjugate()))
    return residual / len(g), functional / (2 * len(u))


@inlined
def _pull_su3(u: np.ndarray, g: np.ndarray, ahead: np.ndarray, behind: np.ndarray, x: int) -> Matrix:
    d, sites = ahead.shape
    pull: Matrix = su3.ZERO
    for mu in range(d):
        pull = add(pull, times(load(g, ahead[mu, x]), adjoint(load(u, mu * sites + x))))
        pull = add(pull, times(load(g, behind[mu, x]), load(u, mu * sites + behind[mu, x])))
    return pull


@kernel
def soften_su3(u: np.ndarray, g: np.ndarray, ahead: np.ndarray, behind: np.ndarray, sweeps: int, phases: bool) -> None:
    """g(x) is any complex matrix: descend |covariant gradient of g|^2 + stiffness / 2 |g g^H - 1|^2."""
    d = len(ahead)
    for sweep in range(sweeps):
        stiffness = d * (STIFFNESS[0] + (STIFFNESS[1] - STIFFNESS[0]) * sweep / sweeps)
        step = SOFT_OVERRELAXATION / (2 * d + stiffness)
        for x in range(len(g)):
            here = load(g, x)
            cube = times(times(here, adjoint(here)), here)
            force = add(_pull_su3(u, g, ahead, behind, x), add(scale(stiffness - 2 * d, here), scale(-stiffness, cube)))
            store(g, x, add(here, scale(step, force)))
    for x in range(len(g)):
        # Completing two rows to SU(3) is continuous, where dividing by a cube root of the determinant leaves walls.
        # The second pass restores orthogonality if the rows were nearly parallel.
        third = g[x, 6], g[x, 7], g[x, 8]
        store(g, x, su3.special_unitary(su3.special_unitary(load(g, x))))
        if phases:
            overlap = g[x, 6].conjugate() * third[0] + g[x, 7].conjugate() * third[1] + g[x, 8].conjugate() * third[2]
            for entry in range(6, 9):
                g[x, entry] *= _unit(overlap)


@kernel
def climb_su3(
    u: np.ndarray, g: np.ndarray, ahead: np.ndarray, behind: np.ndarray, omega: float, phases: bool
) -> tuple[float, float]:
    residual = functional = 0.0
    for x in range(len(g)):
        here = load(g, x)
        w = times(here, adjoint(_pull_su3(u, g, ahead, behind, x)))
        trace = w[0] + w[4] + w[8]
        functional += trace.real
        residual += _antihermitian_square(w) - (0.0 if phases else trace.imag**2 / 3)
        if phases:
            phase = _unit(1 - omega + omega * _unit(trace).conjugate())
            here, w = scale(phase, here), scale(phase, w)
        for _ in range(3):
            a, b, _strength = su3.best_pair(w)
            a, b = 1 - omega + omega * a, omega * b
            norm = 1 / math.sqrt(square(a) + square(b))
            here = su3.rotate_and_cycle(norm * a, norm * b, here)
            w = su3.cycle_columns(su3.rotate_and_cycle(norm * a, norm * b, w))
        store(g, x, here)
    return residual / (3 * len(g)), functional / (6 * len(u))


@inlined
def _antihermitian_square(w: Matrix) -> float:
    off_diagonal = square(w[1] - w[3].conjugate()) + square(w[2] - w[6].conjugate()) + square(w[5] - w[7].conjugate())
    return w[0].imag ** 2 + w[4].imag ** 2 + w[8].imag ** 2 + off_diagonal / 2
