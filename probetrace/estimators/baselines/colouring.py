"""Probing by colouring (Tang and Saad, 2012): rows of one colour share a vector, and lie far apart in the graph."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order, reverse_cuthill_mckee

from probetrace.base.errors import InputError
from probetrace.base.grid import Grid
from probetrace.estimators.baselines.colour_patterns import block_colours, sublattice_colours
from probetrace.estimators.baselines.colour_search import greedy_colours, neighbourhood
from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import forms_in_blocks, natural_noise, noise_block, require_count
from probetrace.estimators.baselines.sampling import sampled
from probetrace.estimators.estimate import Estimate
from probetrace.linalg.matrices import as_operator, fixed_operator

_SCORED_ROWS = 256
_GREEDY_WORK = 3e9


def colouring(
    operator: Any,
    solves: int,
    *,
    repeats: int = 2,
    colours: np.ndarray | None = None,
    seed: int | None = None,
    size: int | None = None,
) -> Estimate:
    """The sum over colours of p^H A p, where p holds random signs on one colour's rows (Tang and Saad, 2012).

    Args:
        operator: A, in any form that `as_operator` takes.
        solves: The budget. L or more gives the exact trace.
        repeats: The passes, each with `solves // repeats` colours. One is the most accurate, but its error is NaN.
        colours: The colour of each row, to reuse one result of `colour_rows` for many matrices.
        seed: Makes the result repeatable. Give each matrix its own; by default every call draws new noise.
        size: L, if A is a function.

    Returns:
        An unbiased `Estimate`, whose error bar comes from the scatter of its samples.

    Raises:
        InputError: For a bad operator, or colours that do not fit it or the budget.
        SolverError: If a solve fails.

    >>> colouring(np.diag(np.arange(50.0)), 4).value
    1225.0
    """
    operator = fixed_operator(operator, size)
    require_count("repeats", repeats)
    require_count("solves", solves, repeats)
    if solves >= operator.size:
        return exact_trace(operator)
    chosen = colour_rows(operator, solves // repeats) if colours is None else np.asarray(colours)
    if chosen.shape != (operator.size,) or not np.isin(chosen, np.arange(solves // repeats)).all():
        raise InputError(f"colours must give each of {operator.size} rows a number from 0 to {solves // repeats - 1}")
    count = int(chosen.max()) + 1

    def draw(generator: np.random.Generator) -> np.ndarray:
        signs = noise_block(natural_noise(operator), generator, repeats, operator.size)

        def vectors(numbers: range) -> np.ndarray:
            passes, colour = np.divmod(numbers, count)
            return np.ascontiguousarray((signs[passes] * (chosen == colour[:, None])).T)

        # The colours' signs are independent, so each colour's scatter over the passes adds to what the bar knows.
        return forms_in_blocks(operator, repeats * count, vectors).reshape(repeats, count)

    return sampled(draw, seed)


def colour_rows(operator: Any, count: int, grid: Grid | None = None) -> np.ndarray:
    """Colours that keep rows of one colour far apart in a matrix's graph.

    Args:
        operator: The matrix, or its inverse.
        count: The number of colours.
        grid: The layout of the rows, which adds its sublattices to the candidates.

    Returns:
        A number from 0 to `count - 1` for each row.

    Raises:
        InputError: For a bad matrix, or a count below 1.

    >>> colour_rows(np.eye(4) + np.eye(4, k=1), 2)
    array([0, 1, 0, 1])
    """
    operator = as_operator(operator)
    return ranked_colourings(operator.graph(), operator.size, count, grid)[0]


def colouring_probes(operator: Any, count: int, grid: Grid | None = None) -> np.ndarray:
    """Probes that are 1 on the rows of one colour, for a `ProbeModule` whose calibration removes their bias.

    Args:
        operator: The matrix, or its inverse.
        count: The number of colours.
        grid: As for `colour_rows`.

    Returns:
        A `count` x L array.

    Raises:
        InputError: For a bad matrix, or a count below 1.
    """
    return (colour_rows(operator, count, grid) == np.arange(count)[:, None]).astype(float)


def ranked_colourings(
    couplings: sp.csr_matrix | None, size: int, count: int, grid: Grid | None, keep: int = 1
) -> list[np.ndarray]:
    """The `keep` best of regular and greedy colourings, judged by graph distances between rows of one colour."""
    require_count("the number of colours", count)
    if count >= size:
        return [np.arange(size)]
    graph = _symmetric_graph(couplings, grid or Grid((size,)))
    reach = 6 * count + 16
    rows, columns, weights = _sampled_couplings(graph, reach)
    best: list[tuple[float, np.ndarray]] = []
    for colours in _candidates(graph, count, grid, reach):
        score = float(weights[colours[rows] == colours[columns]].sum())
        if not any(np.array_equal(colours, other) for _, other in best):
            best = sorted([*best, (score, colours)], key=lambda pair: pair[0])[:keep]
    return [colours for _, colours in best]


def regular_colourings(grid: Grid, count: int) -> Iterator[np.ndarray]:
    yield block_colours(grid.size, count)
    axes = [*grid.shape, *(extent for extent in (grid.components, grid.copies) if extent > 1)]
    yield from sublattice_colours(axes, count, most=int(np.clip(2e7 // grid.size, 32, 400)))


def _candidates(graph: sp.csr_matrix, count: int, grid: Grid | None, reach: int) -> Iterator[np.ndarray]:
    size = graph.shape[0]
    yield from regular_colourings(grid or Grid((size,)), count)
    walk = depth_first_order(graph, 0, return_predecessors=False)
    if len(walk) == size:
        yield block_colours(size, count)[np.argsort(walk)]
    sweeps = int(np.clip(_GREEDY_WORK // (max(graph.nnz, size) * reach * 8), 0 if grid else 1, 4))
    if sweeps:
        for order in (np.arange(size), reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)):
            yield greedy_colours(graph.indptr, graph.indices, order, count, reach, sweeps)


def _symmetric_graph(graph: sp.csr_matrix | None, grid: Grid) -> sp.csr_matrix:
    """A matrix-free operator is taken to couple neighbours on its grid or, without one, in its row order."""
    if graph is None:
        rows = np.arange(grid.size).reshape(*grid.shape, -1)
        ends = np.concatenate([np.roll(rows, 1, axis).ravel() for axis in range(rows.ndim)])
        graph = sp.csr_matrix((np.ones(len(ends)), (np.tile(rows.ravel(), rows.ndim), ends)))
    edges = (graph != 0).astype(np.float32)
    return sp.csr_matrix(edges + edges.T)


def _sampled_couplings(graph: sp.csr_matrix, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = graph.shape[0]
    centres = np.random.default_rng(0).permutation(size)[: max(_SCORED_ROWS, 200_000 // reach)]
    near, weights, seen = np.empty(size, np.int64), np.empty(size), np.zeros(size, bool)
    found = []
    for centre in centres:
        count = neighbourhood(graph.indptr, graph.indices, centre, reach, near, weights, seen)
        found.append((np.full(count - 1, centre), near[1:count].copy(), weights[1:count].copy()))
    rows, columns, couplings = map(np.concatenate, zip(*found, strict=True))
    return rows, columns, couplings
