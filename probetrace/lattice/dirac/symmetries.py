"""The lattice's symmetries as they act on spinors."""

import itertools
from dataclasses import replace
from functools import reduce

import numpy as np

from probetrace.base.grid import Grid
from probetrace.data.symmetry import Symmetry, alike_axes, reflection, site_map, swap, translations
from probetrace.lattice.dirac.gamma import gamma5, gamma_matrices


def dirac_symmetries(grid: Grid, insertion: np.ndarray) -> list[Symmetry]:
    """Translations, reflections, axis swaps and charge conjugation, as far as they leave the insertion alone."""
    gammas, chirality = gamma_matrices(len(grid.shape)), gamma5(len(grid.shape))
    found = [replace(each, mixing=np.eye(len(chirality))) for each in translations(grid)]
    # Each mixing matrix conjugates the gamma matrices as its map of sites does the axes.
    mirrors = [replace(reflection(grid, axis), mixing=gamma @ chirality) for axis, gamma in enumerate(gammas)]
    mirrors += [
        replace(swap(grid, i, j), mixing=(gammas[i] - gammas[j]) @ chirality / np.sqrt(2)) for i, j in alike_axes(grid)
    ]
    kept = [each for each in mirrors if _keeps(each, insertion)]
    # Transposing moves an insertion to the other side of D^-1, which probes can follow only if there is none.
    if np.allclose(insertion, np.eye(len(insertion))):
        conjugation = site_map("charge conjugation", grid.site_numbers())
        kept.append(replace(conjugation, mixing=_charge_conjugation(gammas), transposes=True))
    # Two mirrors that each flip the insertion's sign keep it together.
    flipping = [each for each in mirrors if _keeps(each, insertion, sign=-1)]
    return found + kept + [_product(flipping[0], other) for other in flipping[1:]]


def _charge_conjugation(gammas: np.ndarray) -> np.ndarray:
    """The product of gamma matrices C with C gamma^T C^-1 = -gamma."""
    subsets = (each for count in range(1, len(gammas) + 1) for each in itertools.combinations(gammas, count))
    products = (reduce(np.matmul, subset) for subset in subsets)
    return next(c for c in products if np.allclose(c @ gammas.swapaxes(1, 2) @ c.conj().T, -gammas))


def _keeps(symmetry: Symmetry, insertion: np.ndarray, sign: int = 1) -> bool:
    return np.allclose(symmetry.mixing @ insertion @ symmetry.mixing.conj().T, sign * insertion)


def _product(first: Symmetry, second: Symmetry) -> Symmetry:
    return Symmetry(
        f"{first.name}, then {second.name}", first.sources[second.sources], first.signs, second.mixing @ first.mixing
    )
