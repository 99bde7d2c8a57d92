"""The clover (Sheikholeslami-Wohlert) term."""

from itertools import combinations

import numpy as np

from probetrace.lattice.dirac.gamma import gamma_matrices
from probetrace.lattice.fields.geometry import dagger


def field_strength(links: np.ndarray, mu: int, nu: int) -> np.ndarray:
    """(Q - Q^H) / 8, where Q sums the four plaquettes of the mu-nu plane that start and end at each site."""
    first, second = links[mu], np.roll(links[nu], -1, mu)
    third, fourth = dagger(np.roll(links[mu], -1, nu)), dagger(links[nu])
    out, back = first @ second, third @ fourth
    leaves = out @ back + np.roll(back @ out, (1, 1), (mu, nu))
    leaves += np.roll(second @ back @ first, 1, mu) + np.roll(fourth @ out @ third, 1, nu)
    return (leaves - dagger(leaves)) / 8


def clover_blocks(links: np.ndarray, coefficient: float) -> np.ndarray:
    """1 - coefficient * sum over mu < nu of gamma_mu gamma_nu F_mu_nu.

    It commutes with gamma5, so each site has two Hermitian blocks: the shape is (sites, 2, n, n), with
    n = colours * spins / 2.
    """
    d, colours = len(links), links.shape[-1]
    gamma = gamma_matrices(d)
    half = gamma.shape[-1] // 2
    planes = list(combinations(range(d), 2))
    spin = np.einsum("pcsct->pcst", np.reshape([gamma[mu] @ gamma[nu] for mu, nu in planes], (-1, 2, half, 2, half)))
    strength = np.stack([field_strength(links, *plane).reshape(-1, colours, colours) for plane in planes])
    n = half * colours
    term = np.einsum("pcst,pxij->xcsitj", spin, strength, optimize=True).reshape(-1, 2, n, n)
    return np.ascontiguousarray(np.eye(n) - coefficient * term)
