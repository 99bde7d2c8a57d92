"""Pilot sources, from which the variance of any level follows, and the choice of the levels.

A level's variance is the squared norm of its operator's entries within each colour. With the level written as a
weighted sum of a few columns, that is a quadratic form, and every site of every pilot source is a sample for it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from probetrace.base.distributed import sharded_map
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.levels.halves import Basis, Half, colour_counts
from probetrace.lattice.levels.ladder import Exact, Level, allocated, noise, projected_out
from probetrace.lattice.levels.module import EXACT_COLUMNS, MOST_POLYNOMIALS, LevelModule, whole_momenta
from probetrace.lattice.levels.paths import LONGEST, paths_of
from probetrace.linalg.cost import metered
from probetrace.linalg.kernels.lanes import WIDTH

_SITES, _ARNOLDI_STEPS, _DEGREES = 2048, 24, 13
# Single precision leaves about this share of each column's square as noise.
_ROUNDING = 1e-13
# In products: making a source and contracting its result.
_OVERHEAD = 1.5
# Deflation is tried where a solve takes more products than this, and must gain this factor.
_LIGHT, _CLEAR_GAIN = 60, 1.15


class Pilot(NamedTuple):
    """For each colouring a factor R, such that |R w|^2 is a pass's variance for the weights w on the columns.

    The columns are those of the model's `coefficients` up to `degree`, and last the solution.
    """

    factors: dict[int, np.ndarray]
    degree: int
    #: The products in a solve, and those that deflation takes.
    solve_price: float
    modes_price: float
    #: The square of a source, on the scale of the variances.
    unit: float


def level_weights(coefficients: Tensor, count: int, degree: int) -> Tensor:
    """Each level's weights on a pilot's columns, for so many polynomials."""
    rows = torch.nn.functional.pad(coefficients[: count + 1, : EXACT_COLUMNS + degree + 1], (0, 1, 0, 1))
    solution = torch.zeros_like(rows)
    solution[-1, -1] = 1
    return (rows + solution).diff(dim=0)


def suitable_basis(half: Half, generator: np.random.Generator) -> Basis:
    """Arnoldi's matrix soon has constant diagonals. Their recurrence gives nearly orthogonal polynomials."""
    steps, vectors = min(_ARNOLDI_STEPS, half.size // 3), [generator.normal(size=half.size) + 0j]
    vectors[0] /= np.linalg.norm(vectors[0])
    figures = []
    for _ in range(steps):
        image = half.schur @ vectors[-1]
        overlaps = np.conj(vectors) @ image
        image = image - overlaps @ vectors
        if (rest := np.linalg.norm(image)) < 1e-9:
            return Basis()
        figures.append([overlaps[-1].real, overlaps[-2:][0].real, rest])
        vectors.append(image / rest)
    return Basis(*np.median(figures[steps // 3 :], axis=0).tolist()) if steps >= 3 else Basis()


def _grams(half: Half, model: LevelModule, degree: int, modes: int, generator: np.random.Generator) -> tuple:
    """Of one pass with the finest colouring, which holds the coarser ones."""
    counts, basis = colour_counts(len(half.shape)), Basis(*model.basis.tolist())
    with metered(slack=False) as finding:
        low = half.low_modes(modes, generator) if modes else None
    sites = np.sort(generator.permutation(len(half.sites))[:_SITES])
    grams, products = dict.fromkeys(counts, 0.0), 0
    for kinds in np.array_split(np.arange(counts[-1] // 2), -(-counts[-1] // (2 * WIDTH))):
        sources = projected_out(noise(half, Level(Half.solve, counts[-1]), kinds, generator).to(torch.complex128), low)
        columns = np.zeros((EXACT_COLUMNS + degree + 2, len(kinds), len(sites), math.prod(half.spinor)), complex)

        def keep(place: int, block: Tensor, columns: np.ndarray = columns) -> None:
            columns[place] = block.cpu().numpy().reshape(len(half.sites), -1, block.shape[1])[sites].transpose(2, 0, 1)

        power = sources
        for place in range(LONGEST[len(half.shape)] // 2 + 1):
            keep(place, power := power - half.plain.act(power) if place else power)
        keep(EXACT_COLUMNS - 1, Exact(np.zeros(1), 1.0).apply(half, sources))
        latest, before = sources, torch.zeros_like(sources)
        for place in range(degree + 1):
            keep(EXACT_COLUMNS + place, latest)
            if place < degree:
                stepped = half.schur.act(latest).sub_(latest, alpha=basis.centre).sub_(before, alpha=basis.memory)
                latest, before = stepped.div_(basis.scale), latest
        with metered(slack=False) as solving:
            keep(-1, half.solve(sources, model.rtol))
        products += solving.products
        for count in counts:
            alike = half.colours(count)[sites] == (kinds % (count // 2))[:, None]
            rows = (columns if count == 2 else columns[:, alike]).reshape(len(columns), -1).view(float)
            grams[count] += rows @ rows.T * (len(half.sites) / len(sites))
    return grams, products / (counts[-1] // 2), finding.products


def pilot_of(
    model: LevelModule, fields: Sequence[GaugeField], passes: int, degree: int, modes: int, seed: int
) -> Pilot:
    def one(number: int) -> tuple:
        field = fields[number // 2 % len(fields)]
        half = Half(model._wilson(field), number % 2, whole_momenta(None, field)[0])
        return _grams(half, model, degree, modes, np.random.default_rng([seed, number]))

    with torch.no_grad():
        grams, solves, findings = zip(
            *sharded_map(one, range(2 * passes), "pilot sources", work_per_item=1e12), strict=True
        )
    factors, whole = {}, np.sum([each[2].diagonal() for each in grams], axis=0) / passes
    for count in grams[0]:
        gram = sum(each[count] for each in grams) / passes
        # Rounding spreads over all sites, also where a column has no entry within a colour.
        scales = np.sqrt(whole * 2 / count) + 1e-100
        values, vectors = np.linalg.eigh(gram / np.outer(scales, scales))
        factors[count] = np.sqrt(values.clip(0) + _ROUNDING)[:, None] * vectors.T * scales
    price = float(np.mean(solves))
    unit = float(np.sum(factors[2][:, 0] ** 2))
    return Pilot(factors, degree, price, 2 * (float(np.mean(findings)) + 1.3 * modes * price), unit)


class Choice(NamedTuple):
    """Levels, with the variance that they leave at the budget."""

    variance: float
    order: int
    degrees: tuple[int, ...]
    rows: list[np.ndarray]
    levels: list[Level]


def exact_columns(order: int, has_clover: bool) -> list[int]:
    return [*range(order // 2 + 1), *[EXACT_COLUMNS - 1] * has_clover]


def level_price(pilot: Pilot, degree: int, variance: float | None, rtol: float, extra: float) -> float:
    """A source's products. The last level has a `variance` over all sites, which says what is left of a solve."""
    if variance is None:
        return degree + _OVERHEAD + extra
    left = 1 - math.log(min(variance / pilot.unit, 1) + 1e-300) / (2 * math.log(rtol))
    return degree + _OVERHEAD + extra + 1 + max(left, 0.25) * pilot.solve_price


def best_choice(model: LevelModule, pilot: Pilot, field: GaugeField, modes: int, products: float) -> Choice:
    """Tries each order with up to three polynomials of any degrees, each a least-squares fit to the solution."""
    width, found = EXACT_COLUMNS + pilot.degree + 2, list[Choice]()
    grid = sorted({round(each) for each in np.geomspace(min(6, pilot.degree), pilot.degree, _DEGREES)})
    orders = [each for each in range(0, LONGEST[len(field.shape)] + 1, 2) if each != 2]
    prices = {each: paths_of(field.shape, each, not field.is_open).price + pilot.modes_price for each in orders}
    for factor in pilot.factors.values():

        def fitted(columns: Sequence[int], factor: np.ndarray = factor) -> np.ndarray:
            row, norms = np.zeros(width), np.linalg.norm(pilot.factors[2][:, columns], axis=0)
            row[columns] = np.linalg.lstsq(factor[:, columns] / norms, factor[:, -1], 1e-12)[0] / norms
            return row

        rows = {degree: fitted(list(range(EXACT_COLUMNS, EXACT_COLUMNS + degree + 1))) for degree in grid}
        rows |= {-1 - order: fitted(exact_columns(order, bool(model.csw))) for order in orders} | {
            width: np.eye(width)[-1]
        }
        options = {}
        for lower, upper in itertools.combinations(sorted(rows), 2):
            variances = {
                count: float(np.sum((each @ (rows[upper] - rows[lower])) ** 2)) for count, each in pilot.factors.items()
            }
            hops = max(-1 - lower, 0) // 2
            degree, last = (max(lower, hops), variances[2]) if upper == width else (upper, None)
            price = level_price(pilot, degree, last, model.rtol, modes / 12 + hops * bool(model.csw))
            each_colouring = [Level(Half.solve, count, variance, price) for count, variance in variances.items()]
            options[lower, upper] = sorted(each_colouring, key=lambda each: each.variance * each.colours)
        for order, count in itertools.product(orders, range(MOST_POLYNOMIALS + 1)):
            for degrees in itertools.combinations(grid, count):
                keys = -1 - order, *degrees, width
                ranked = [options[pair] for pair in itertools.pairwise(keys)]
                # A dear level may be better off with few colours, since it gets the fewest passes anyway.
                for solving in {ranked[-1][0], min(ranked[-1], key=lambda each: each.colours)}:
                    levels = [*(each[0] for each in ranked[:-1]), solving]
                    variance = _variance(levels, products, prices[order])
                    if not found or variance < found[0].variance:
                        found = [Choice(variance, order, degrees, [rows[key] for key in keys[:-1]], levels)]
    return found[0]


def _variance(levels: Sequence[Level], products: float, fixed: float) -> float:
    """Scaled back to the budget, with a penalty, if even the fewest passes exceed it."""
    passes = allocated(levels, products - fixed)
    spent = fixed + sum(count * each.sources * each.price for count, each in zip(passes, levels, strict=True))
    return (
        sum(each.variance / count for count, each in zip(passes, levels, strict=True)) * max(spent / products, 1) ** 8
    )


def choose_levels(
    model: LevelModule, fields: Sequence[GaugeField], products: float, passes: int, modes: int, seed: int
) -> Pilot:
    """Sets the model's levels and their starting coefficients. Returns the pilot that they were fitted to."""
    generator = np.random.default_rng(seed)
    half = Half(model._wilson(fields[0]), 0, whole_momenta(None, fields[0])[0])
    model.basis.copy_(model.basis.new_tensor(suitable_basis(half, generator)))
    with metered(slack=False) as cost:
        half.solve(torch.tensor(generator.normal(size=(half.size, 1)), device=half.device), model.rtol)
    degree, trials = min(max(int(0.7 * cost.products), 8), model.degree), []
    for count in [0] + [modes] * (cost.products > _LIGHT and 0 < modes < half.size // 4):
        pilot = pilot_of(model, fields, passes, degree, count, seed)
        choice = best_choice(model, pilot, fields[0], count, products)
        trials.append((choice.variance * (_CLEAR_GAIN if count else 1), count, choice, pilot))
    _, count, choice, pilot = min(trials, key=lambda each: each[0])
    model.layout.copy_(
        model.layout.new_tensor([choice.order, count, *choice.degrees, *[-1] * MOST_POLYNOMIALS][: len(model.layout)])
    )
    rows = np.zeros(model.coefficients.shape)
    rows[: len(choice.rows), : len(choice.rows[0]) - 1] = np.array(choice.rows)[:, :-1]
    model.coefficients.data.copy_(torch.from_numpy(rows))
    model.figures[: len(choice.levels)] = model.figures.new_tensor([each[1:4] for each in choice.levels])
    return pilot
