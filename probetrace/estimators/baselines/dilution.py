"""The lattice community's estimators: dilution in a site's components, and hierarchical probing."""

from typing import Any

import numpy as np

from probetrace.base.errors import InputError
from probetrace.base.grid import Grid
from probetrace.estimators.baselines.colouring import colouring
from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import applied, natural_noise, noise_block, require_count
from probetrace.estimators.baselines.sampling import sampled
from probetrace.estimators.estimate import Estimate
from probetrace.linalg.matrices import fixed_operator
from probetrace.linalg.operators import Operator, column_blocks


def _on_grid(source: Any, grid: Grid) -> Operator:
    operator = fixed_operator(source, grid.size)
    if operator.size != grid.size:
        raise InputError(f"{operator.name} has size {operator.size}, but the grid has {grid.size} rows")
    return operator


def dilution(operator: Any, solves: int, grid: Grid, *, seed: int | None = None) -> Estimate:
    """A colouring with one colour for each of a site's rows: spin-colour dilution, for a Dirac operator.

    Args:
        operator: A, in any form that `as_operator` takes.
        solves: The budget. L or more gives the exact trace.
        grid: The layout of the rows.
        seed: Makes the result repeatable. Give each matrix its own; by default every call draws new noise.

    Returns:
        An unbiased `Estimate`, whose error bar comes from the scatter of its samples.

    Raises:
        InputError: For a bad operator, or a grid that does not fit it or the budget.
        SolverError: If a solve fails.

    >>> dilution(np.eye(8), 4, Grid((4,), components=2)).value
    8.0
    """
    require_count("solves", solves, grid.rows_per_site)
    colours = np.arange(grid.size) % grid.rows_per_site
    return colouring(_on_grid(operator, grid), solves, repeats=solves // grid.rows_per_site, colours=colours, seed=seed)


def hierarchical(operator: Any, solves: int, grid: Grid, *, repeats: int = 1, seed: int | None = None) -> Estimate:
    """The mean of p^H A p over p = noise x Hadamard vectors, which complete ever finer colourings (arXiv:1302.4018).

    A site's rows are diluted if the budget allows it.

    Args:
        operator: A, in any form that `as_operator` takes.
        solves: The budget. L or more gives the exact trace.
        grid: The layout of the rows.
        repeats: The passes. With one the error is NaN.
        seed: Makes the result repeatable. Give each matrix its own; by default every call draws new noise.

    Returns:
        An unbiased `Estimate`, whose error bar comes from the scatter of its samples.

    Raises:
        InputError: For a bad operator, or a grid that does not fit it.
        SolverError: If a solve fails.

    >>> hierarchical(np.eye(16), 4, Grid((4, 4))).value
    16.0
    """
    operator = _on_grid(operator, grid)
    require_count("repeats", repeats)
    require_count("solves", solves, repeats)
    if solves >= operator.size:
        return exact_trace(operator)
    parts = grid.rows_per_site if solves // repeats >= grid.rows_per_site else 1
    vectors = int(solves // repeats // parts)
    codes, part = np.repeat(_site_codes(grid), grid.rows_per_site)[:, None], np.arange(grid.size)[:, None] % parts

    def hadamard(block: range) -> np.ndarray:
        numbers = np.array(block)
        return (1.0 - 2.0 * (np.bitwise_count(codes & (numbers // parts)) % 2)) * (part == numbers % parts)

    # The noise of parts and of finished colours is independent, but for what an unfinished level adds to two at once.
    groups = (codes % (1 << (vectors.bit_length() - 1)) * parts + part)[:, 0]
    caution = 1.0 if vectors.bit_count() == 1 or operator.dtype.is_complex else 2**0.5

    operator.expect(solves)

    def one_pass(signs: np.ndarray) -> np.ndarray:
        blocks = (signs[:, None] * hadamard(each) for each in column_blocks(grid.size, vectors * parts))
        diagonal = sum((block.conj() * applied(operator, block)).sum(axis=1) for block in blocks) / vectors
        sums = np.zeros(groups.max() + 1, np.result_type(diagonal))
        np.add.at(sums, groups, diagonal)
        return sums

    def draw(generator: np.random.Generator) -> np.ndarray:
        return np.array(
            [one_pass(each) for each in noise_block(natural_noise(operator), generator, repeats, grid.size)]
        )

    return sampled(draw, seed, weight=1 / vectors, caution=caution)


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
