"""Hermitian Euclidean gamma matrices in a chiral basis: sigma_x and sigma_y in 2D, DeGrand-Rossi in 4D."""

from itertools import combinations

import numpy as np

from probetrace.base.errors import InputError

AXES = {2: "xt", 4: "xyzt"}
# gamma_mu = [[0, B], [B^H, 0]], and each row of B has one entry.
_UPPER_RIGHT_BLOCKS = {
    2: np.array([[[1]], [[-1j]]]),
    4: np.array([[[0, 1j], [1j, 0]], [[0, -1], [1, 0]], [[1j, 0], [0, -1j]], [[1, 0], [0, 1]]]),
}


def upper_right_blocks(d: int) -> np.ndarray:
    if d not in AXES:
        raise InputError(f"gamma matrices exist here for 2 or 4 dimensions, not {d}")
    return _UPPER_RIGHT_BLOCKS[d].copy()


def gamma_matrices(d: int) -> np.ndarray:
    """One matrix for each axis, time last: shape (d, spins, spins)."""
    blocks = upper_right_blocks(d)
    zeros = np.zeros_like(blocks)
    return np.block([[zeros, blocks], [blocks.conj().swapaxes(1, 2), zeros]])


def gamma5(d: int) -> np.ndarray:
    """sigma_z in 2D; gamma_x gamma_y gamma_z gamma_t = diag(1, 1, -1, -1) in 4D."""
    return np.diag(np.repeat([1 + 0j, -1 + 0j], upper_right_blocks(d).shape[-1]))


def insertion(name: str, d: int) -> np.ndarray:
    """The Gamma of tr(Gamma D^-1): "1", "g5", or gamma_mu gamma5 as "gxg5", "gyg5", "gzg5" or "gtg5"."""
    chirality = gamma5(d)
    choices = {"1": chirality @ chirality, "g5": chirality}
    choices |= {f"g{axis}g5": gamma @ chirality for axis, gamma in zip(AXES[d], gamma_matrices(d), strict=True)}
    if name not in choices:
        raise InputError(f"the insertion is {name!r}, but in {d} dimensions it must be one of {', '.join(choices)}")
    return choices[name]


def spin_basis(d: int) -> dict[str, np.ndarray]:
    """All the independent spin matrices, by name: 16 in four dimensions, and 4 in two."""
    gammas, chirality = dict(zip((f"g{axis}" for axis in AXES[d]), gamma_matrices(d), strict=True)), gamma5(d)
    basis = {"1": chirality @ chirality, "g5": chirality} | gammas
    if d == 4:
        basis |= {f"{name}g5": each @ chirality for name, each in gammas.items()}
        basis |= {first + second: gammas[first] @ gammas[second] for first, second in combinations(gammas, 2)}
    return basis
