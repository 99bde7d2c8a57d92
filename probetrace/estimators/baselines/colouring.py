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
from probetrace.estimators.baselines.probing import natural_noise, noise_block, quadratic_forms, require_count
from probetrace.estimators.estimate import Estimate, mean_of
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.operators import Operator

_SCORED_ROWS = 256
_GREEDY_WORK = 3e9


def colouring(
    operator: Any,
    solves: int,
    *,
    repeats: int = 2,
    colours: np.ndarray | None = None,
    seed: int = 0,
    size: int | None = None,
) -> Estimate:
    """Unbiased probing with random signs: `repeats` passes with `solves // repeats` colours each.

    The passes' scatter is the error. One pass is the more accurate use of a budget, but its error is NaN.
    `colours` gives each row's colour, to reuse one result of `colour_rows` for many matrices.

    >>> colouring(np.diag(np.arange(50.0)), 4).value
    1225.0
    """
    operator = as_operator(operator, size)
    require_count("repeats", repeats)
    require_count("solves", solves, repeats)
    if solves >= operator.size:
        return exact_trace(operator)
    colours = colour_rows(operator, solves // repeats) if colours is None else np.asarray(colours)
    if colours.shape != (operator.size,) or colours.min() < 0 or colours.max() >= solves // repeats:
        raise InputError(f"colours must give each of {operator.size} rows a number from 0 to {solves // repeats - 1}")
    signs = noise_block(natural_noise(operator), np.random.default_rng(seed), repeats, operator.size)
    samples = np.array([signed_sum(operator, colours, row_signs) for row_signs in signs])
    return mean_of(samples, repeats * (int(colours.max()) + 1))


def signed_sum(operator: Operator, colours: np.ndarray, signs: np.ndarray) -> Any:
    """One pass: the sum over colours of p^H A p, where p holds the signs of that colour's rows."""
    return quadratic_forms(
        operator, colours.max() + 1, lambda block: signs[:, None] * (colours[:, None] == block)
    ).sum()


def colour_rows(operator: Any, count: int, grid: Grid | None = None) -> np.ndarray:
    """A colour from 0 to `count - 1` for each row of a matrix, or of the matrix behind an inverse."""
    operator = as_operator(operator)
    return ranked_colourings(operator.graph(), operator.size, count, grid)[0]


def colouring_probes(operator: Any, count: int, grid: Grid | None = None) -> np.ndarray:
    """A colouring with fixed signs as `count` x L probes, for a `ProbeModule` whose calibration removes their bias."""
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
