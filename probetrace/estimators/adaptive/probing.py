"""The way that suits any operator: a pilot, the controls that pay, then passes of a colouring with random phases.

Each stage is planned from the one before, and draws its own noise, so no choice biases the result.
"""

import math
from typing import NamedTuple

import numpy as np

from probetrace.estimators.adaptive.controls import deflated, known_part, less_walks
from probetrace.estimators.adaptive.tally import Goal, Tally
from probetrace.estimators.baselines.couplings import Couplings, loosened
from probetrace.estimators.baselines.exact import exact_is_quicker
from probetrace.estimators.baselines.probing import applied, natural_noise, noise_block
from probetrace.linalg.cost import Cost, metered
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.operators import Operator, column_blocks

# Fewer passes of a colouring could all miss the same strong coupling.
_PASSES = 3
# In solves still needed: where walks, a colouring and deflation are worth a trial.
_TRY_WALKS, _TRY_COLOURS, _TRY_DEFLATION = 16, 48, 100
_MOST_DEFLATED_ENTRIES = 2**25


class Pilot(NamedTuple):
    operator: Operator
    tally: Tally
    sources: np.ndarray
    images: np.ndarray


class Probing:
    """`cost` is an open meter, which shows what has been spent."""

    def __init__(self, operator: Operator, goal: Goal, generator: np.random.Generator, cost: Cost) -> None:
        self.operator, self.goal, self.generator, self.cost = operator, goal, generator, cost
        #: The products in one application.
        self.price = 1.0

    @property
    def left(self) -> int:
        return self.goal.solves - self.cost.applications

    def run(self) -> Tally | None:
        """None if the exact answer is quicker."""
        # A residual below this cannot hide a whole eigenvector.
        pilot = self._pilot(
            loosened(self.operator, min(1e-4, 0.03 / math.sqrt(self.operator.size)), wished=True), WIDTH
        )
        self.price = max(self.cost.products / max(self.cost.applications, 1), 1)
        if pilot.tally.slack > pilot.tally.allowed / 5 and pilot.operator is not self.operator and self.left >= WIDTH:
            pilot = self._pilot(self.operator, WIDTH)
        if pilot.tally.is_done:
            return pilot.tally
        if self._exact_wins(min(pilot.tally.needed(), _TRY_DEFLATION)):
            return None
        pilot = self._controlled(pilot)
        return pilot.tally if pilot.tally.is_done else self._sampled(pilot)

    def _exact_wins(self, solves: float) -> bool:
        return exact_is_quicker(self.operator, min(solves, self.left), self.price, self.goal.is_diagonal)

    def _pilot(self, operator: Operator, count: int) -> Pilot:
        sources = noise_block(natural_noise(operator), self.generator, operator.size, max(min(count, self.left), 2))
        tally = Tally(self.goal, 1, known_part(operator))
        with metered() as cost:
            images = applied(operator, sources)
        for rows in (sources.conj() * images).T:
            tally.add(rows.sum(keepdims=True), rows)
        tally.slacks = cost.slack
        return Pilot(operator, tally, sources, images)

    def _controlled(self, pilot: Pilot) -> Pilot:
        if min(needed := pilot.tally.needed(), self.left / 2) >= _TRY_WALKS:
            remainder = less_walks(pilot.operator, pilot.sources, pilot.images, min(needed, self.left), self.price)
            if remainder is not pilot.operator:
                pilot = self._pilot(remainder, WIDTH)
        while True:
            rank, needed = pilot.tally.count, pilot.tally.needed()
            if min(needed, self.left * 3, self.operator.size * 2) < _TRY_DEFLATION * rank / WIDTH:
                return pilot
            if (
                rank * self.operator.size > _MOST_DEFLATED_ENTRIES
                or not _is_dominated(pilot)
                or self._exact_wins(6 * rank)
            ):
                return pilot
            trial = self._pilot(deflated(pilot.operator, pilot.sources, pilot.images), 2 * rank)
            if _spread(trial) > _spread(pilot) / 1.5:
                return min(pilot, trial, key=_spread)
            pilot = trial

    def _sampled(self, pilot: Pilot) -> Tally | None:
        operator, needed, couplings = pilot.operator, pilot.tally.needed(), None
        if min(needed, self.left) >= _TRY_COLOURS:
            couplings = Couplings([operator], WIDTH if min(needed, self.left) < 400 else 2 * WIDTH)
        stride = 1 if couplings is None else self._stride(couplings, needed)
        best, tally = pilot.tally, Tally(self.goal, stride, known_part(operator))
        passes = _PASSES if stride > 1 else max(WIDTH, math.ceil(0.6 * needed))
        while True:
            if self._exact_wins(passes * tally.colours):
                return None
            if (passes := min(passes, self.left // tally.colours)) < max(2 - tally.count, 1):
                return best
            self._draw(operator, tally, passes)
            best = min(best, tally, key=lambda each: each.needed() / each.count)
            if tally.is_done:
                return tally
            passes = math.ceil(min(tally.needed() - tally.count, 3 * tally.count))
            if couplings is not None and tally.needed() > 4 * tally.count and 2 * _PASSES * tally.colours <= self.left:
                stride = couplings.stride(min(max(2 * tally.colours, WIDTH), operator.size))
                if stride > tally.colours:
                    tally, passes = Tally(self.goal, stride, known_part(operator)), _PASSES

    def _stride(self, couplings: Couplings, needed: float) -> int:
        """The one that reaches the error in the fewest solves, or else comes nearest within the budget."""
        whole, best, count = couplings.error(1, False) or 1, (needed, 1), 4
        while _PASSES * count <= min(1.5 * best[0], self.left, couplings.size):
            stride = couplings.stride(count)
            passes = needed * (couplings.error(stride, False) / whole) ** 2
            best, count = min(best, (stride * max(passes, _PASSES), stride)), count * 4 // 3
        return best[1]

    def _draw(self, operator: Operator, tally: Tally, passes: int) -> None:
        size, stride = operator.size, tally.colours
        operator.expect(passes * stride)
        begun: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        with metered() as cost:
            for numbers in column_blocks(size, passes * stride):
                places = [divmod(number, stride) for number in numbers]
                for number in sorted({each for each, _ in places} - begun.keys()):
                    phases = noise_block(natural_noise(operator), self.generator, size, 1)[:, 0]
                    begun[number] = phases, np.zeros_like(phases)
                block = np.zeros((size, len(places)), begun[places[0][0]][0].dtype)
                for column, (number, colour) in enumerate(places):
                    block[colour::stride, column] = begun[number][0][colour::stride]
                images = applied(operator, block)
                for column, (number, colour) in enumerate(places):
                    phases, rows = begun[number]
                    rows[colour::stride] = phases[colour::stride].conj() * images[colour::stride, column]
                    if colour == stride - 1:
                        tally.add(np.pad(rows, (0, -size % stride)).reshape(-1, stride).sum(0), begun.pop(number)[1])
        tally.slacks += cost.slack


def _spread(pilot: Pilot) -> float:
    """The weight of the entries off the diagonal, which all rows together show better than the sums do."""
    return float(np.var(pilot.sources.conj() * pilot.images, axis=1, ddof=1).sum())


def _is_dominated(pilot: Pilot) -> bool:
    """Whether the images lean towards a few directions. Otherwise they are nearly orthogonal."""
    centred = pilot.images - np.vdot(pilot.sources, pilot.images) / pilot.sources.size * pilot.sources
    weights = np.linalg.eigvalsh(centred.conj().T @ centred)
    return bool(weights[-1] > 2 * weights.mean())
