"""The lattice community's estimators: dilution in a site's components, and hierarchical probing."""

from typing import Any

import numpy as np

from probetrace.base.errors import InputError
from probetrace.base.grid import Grid
from probetrace.estimators.baselines.colouring import colouring
from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import natural_noise, noise_block, quadratic_forms, require_count
from probetrace.estimators.estimate import Estimate, mean_of
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.operators import Operator


def _on_grid(source: Any, grid: Grid) -> Operator:
    operator = as_operator(source, grid.size)
    if operator.size != grid.size:
        raise InputError(f"{operator.name} has size {operator.size}, but the grid has {grid.size} rows")
    return operator


def dilution(operator: Any, solves: int, grid: Grid, *, seed: int = 0) -> Estimate:
    """Noise with one vector for each of a site's rows: spin-colour dilution, for a Dirac operator."""
    require_count("solves", solves, grid.rows_per_site)
    colours = np.arange(grid.size) % grid.rows_per_site
    return colouring(_on_grid(operator, grid), solves, repeats=solves // grid.rows_per_site, colours=colours, seed=seed)


def hierarchical(operator: Any, solves: int, grid: Grid, *, repeats: int = 1, seed: int = 0) -> Estimate:
    """Hierarchical probing (Stathopoulos, Laeuchli and Orginos, arXiv:1302.4018), unbiased for any budget.

    Noise multiplies Hadamard vectors that complete ever finer colourings of the sites. A site's rows are diluted
    if the budget allows it. The error is the scatter of `repeats` passes, so NaN for one.
    """
    operator = _on_grid(operator, grid)
    require_count("repeats", repeats)
    require_count("solves", solves, repeats)
    if solves >= operator.size:
        return exact_trace(operator)
    parts = grid.rows_per_site if solves // repeats >= grid.rows_per_site else 1
    vectors = solves // repeats // parts
    codes, part = np.repeat(_site_codes(grid), grid.rows_per_site)[:, None], np.arange(grid.size)[:, None] % parts

    def hadamard(block: range) -> np.ndarray:
        numbers = np.array(block)
        return (1.0 - 2.0 * (np.bitwise_count(codes & (numbers // parts)) % 2)) * (part == numbers % parts)

    def one_pass(signs: np.ndarray) -> Any:
        return (
            quadratic_forms(operator, vectors * parts, lambda block: signs[:, None] * hadamard(block)).sum() / vectors
        )

    noise = noise_block(natural_noise(operator), np.random.default_rng(seed), repeats, grid.size)
    return mean_of(np.array([one_pass(signs) for signs in noise]), repeats * vectors * parts)


def _site_codes(grid: Grid) -> np.ndarray:
    """Bits that tell sites apart: at each scale first red from black, then one bit an axis."""
    points = np.indices(grid.shape).reshape(len(grid.shape), -1)
    codes, place = np.zeros(grid.sites, np.int64), 0
    while points.any():
        digits = points[points.any(axis=1)] % 2
        for bit in (digits.sum(axis=0) % 2, *digits[1:]):
            codes |= bit << place
            place += 1
        points //= 2
    return codes
