"""The estimators of loops that the field uses, as ladders with nothing fitted; and what any ladder costs.

All have our even-odd solver, Z4 noise and gamma5 symmetrisation, and take the identity exactly.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from probetrace.lattice.dirac.gamma import gamma_matrices
from probetrace.lattice.dirac.wilson import Wilson
from probetrace.lattice.levels.halves import Half, colour_counts
from probetrace.lattice.levels.ladder import Exact, Ladder, Level, allocated, sampled
from probetrace.lattice.levels.paths import LONGEST
from probetrace.linalg.cost import metered
from probetrace.linalg.kernels.lanes import WIDTH

HIERARCHICAL = "hierarchical probing"


class Effort(NamedTuple):
    """A slice's variance times the cost, for the scalar loop and for the vector loops."""

    scalar_products: float
    vector_products: float
    scalar_seconds: float
    vector_seconds: float


def _solved_less(exact: Exact, rtol: float, half: Half, block: Tensor) -> Tensor:
    return half.solve(block, rtol) - exact.apply(half, block)


def _correction(loose: float, rtol: float, half: Half, block: Tensor) -> Tensor:
    return half.solve(block - half.schur.act(half.solve(block, loose)), min(rtol / loose, 0.01))


def rivals(wilson: Wilson, rtol: float) -> Iterator[tuple[str, str, Ladder]]:
    """Each method, with each of the settings that it is tuned over."""
    d, spins, colours = len(wilson.field.shape), wilson.spins, wilson.field.colours
    (fewest, _, most), has_clover = colour_counts(d), bool(wilson._entries.csw)

    def series(order: int) -> Exact:
        return Exact(np.r_[not has_clover, np.ones(order // 2)], float(has_clover))

    plain = partial(_solved_less, series(0), rtol)
    yield HIERARCHICAL, f"{most} colours", Ladder(series(0), [Level(plain, most)])
    for count, parts in itertools.product((fewest, most), dict.fromkeys([(spins, 1), (spins, colours)])):
        setting = f"{count} colours, spin{' and colour' * (parts[1] > 1)}"
        yield "dilution", setting, Ladder(series(0), [Level(plain, count, dilution=parts)])
    for count, order in itertools.product((fewest, most), (4, LONGEST[d])):
        level = Level(partial(_solved_less, series(order), rtol), count)
        yield "hopping expansion", f"{count} colours, order {order}", Ladder(series(order), [level])
    for loose, order in itertools.product((0.1, 0.01, 0.001), (0, LONGEST[d])):
        levels = [
            Level(partial(_solved_less, series(order), loose), most),
            Level(partial(_correction, loose, rtol), most),
        ]
        name = "truncated solver" + " with hopping" * bool(order)
        yield name, f"{most} colours, rtol {loose}", Ladder(series(order), levels)


def effort_of(ladder: Ladder, wilson: Wilson, products: float, sources: int, seed: int) -> tuple[Effort, Ladder]:
    """At this budget, from so many sources a level. Also the ladder with its levels' measured variances and prices."""
    momenta, generator = np.zeros((1, len(wilson.field.shape) - 1), int), np.random.default_rng(seed)
    half, gammas = Half(wilson, 0, momenta), gamma_matrices(len(wilson.field.shape))
    with torch.no_grad():
        with metered(slack=False) as fixed:
            ladder.exact.loops(wilson, momenta)
            modes = half.low_modes(ladder.modes, generator) if ladder.modes else None
            if modes is not None:
                half.low_modes(ladder.modes, generator)
                for level in 2 * list(ladder.levels):
                    level.apply(half, modes)
        levels, variances, seconds = [], [], []
        for level in ladder.levels:
            kinds = generator.permutation(level.sources // 2)[:WIDTH]
            passes = max(math.ceil(sources / len(kinds)), 2)
            with metered(slack=False) as cost:
                scatter = sampled(half, level, kinds, passes, generator, modes)[1]
            scale = passes * level.sources / len(kinds)
            parts = np.einsum("nptaa->nt", scatter)[None], np.einsum("nptab,mba->mnt", scatter, gammas)
            variances.append([scale * float(np.mean(np.sum(abs(each) ** 2, axis=1))) for each in parts])
            levels.append(level._replace(variance=sum(variances[-1]), price=cost.products / (passes * len(kinds))))
            seconds.append(cost.seconds / (passes * len(kinds)) * level.sources)
    counts = allocated(levels, products - fixed.products)
    spent = fixed.products + counts @ [each.price * each.sources for each in levels], fixed.seconds + counts @ seconds
    return Effort(*np.outer(spent, 1 / counts @ np.array(variances)).ravel().tolist()), ladder._replace(levels=levels)
