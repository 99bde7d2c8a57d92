"""The quick way to tr M^-1 and log det M for a definite sparse matrix: quadrature, with closed walks as a control."""

import math

import numpy as np

from probetrace.estimators.adaptive.controls import ORDERS
from probetrace.estimators.adaptive.tally import Goal, Tally
from probetrace.estimators.baselines.exact import exact_is_quicker
from probetrace.estimators.baselines.probing import SIGNS_OF_BYTE
from probetrace.linalg.cost import charge
from probetrace.linalg.inverse import Inverse
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.operators import Operator
from probetrace.linalg.solvers.auto import Auto
from probetrace.linalg.spectral.functions import Logarithm
from probetrace.linalg.spectral.quadrature import Quadrature, Rule
from probetrace.linalg.walks.closed import closed_walks, walk_price

_MOST_STEPS = 200
# For an inverse that needs more samples than this, a colouring is likely to be quicker.
_MOST_SAMPLES = 400
# The quadrature's own error is bounded by this share of the error that is allowed.
_SHARE = 0.3
# What single precision may leave, relative to the value.
_ROUNDING = 3e-6


class _Unsuited(Exception):
    pass


def by_quadrature(operator: Operator, goal: Goal, generator: np.random.Generator) -> Tally | None:
    """None if it does not apply, or would not be quick."""
    applies = isinstance(operator, Logarithm) or (isinstance(operator, Inverse) and operator.solver == Auto())
    if not applies or goal.is_diagonal or goal.solves < WIDTH:
        return None
    if (quadrature := Quadrature.of(operator.inner)) is None:  # type: ignore[attr-defined]
        return None
    try:
        return _Sampler(operator, quadrature, goal, generator).run()
    except _Unsuited:
        return None


class _Sampler:
    def __init__(self, operator: Operator, quadrature: Quadrature, goal: Goal, generator: np.random.Generator) -> None:
        self.operator, self.quadrature, self.goal, self.generator = operator, quadrature, goal, generator
        self.is_log, split = isinstance(operator, Logarithm), quadrature.split
        self.split, self.offset = (split.bare, split.log_determinant.real) if self.is_log else (split, 0.0)
        self.function = np.log if self.is_log else np.reciprocal
        self.single, self.steps, self.spent = quadrature.lowest > 1e-3, 3 if self.is_log else 6, 0

    def run(self) -> Tally:
        pilot = Tally(self.goal, 1, self.offset)
        rule = self._draw(pilot, np.zeros(1), is_pilot=True)
        if (pilot.slack <= _SHARE * pilot.allowed and pilot.needed() <= 2 * WIDTH) or self.goal.solves < 2 * WIDTH:
            return self._completed(pilot, np.zeros(1))
        self.single &= _ROUNDING * abs(pilot.value - self.offset) < _SHARE * pilot.allowed / 2
        if self.is_log and pilot.needed() > _MOST_SAMPLES / 4:
            self.quadrature.advance(max(ORDERS[-1] + 2 - self.quadrature.steps, 0))
            rule = self.quadrature.gauss()
        weights, needed = self._control(rule, pilot.needed())
        self._require_quick(needed)
        walks = closed_walks(self.split, len(weights) - 1).numpy().sum(1).real if len(weights) > 1 else np.zeros(1)
        tally = Tally(self.goal, 1, self.offset + weights @ walks)
        self._draw(tally, weights)
        return self._completed(tally, weights)

    def _completed(self, tally: Tally, control: np.ndarray) -> Tally:
        while self.spent + WIDTH <= self.goal.solves and (more := tally.needed() - tally.count) > 0:
            self._require_quick(more)
            self._draw(tally, control)
        return tally

    def _require_quick(self, samples: float) -> None:
        samples = min(samples, self.goal.solves - self.spent)
        if samples > _MOST_SAMPLES and not self.is_log and self.goal.solves > 2 * self.spent:
            raise _Unsuited
        if exact_is_quicker(self.operator, samples, self.steps / 2, False, slowdown=1):
            raise _Unsuited

    def _control(self, rule: Rule, needed: float) -> tuple[np.ndarray, float]:
        """The polynomial in H that saves the most time, fitted to the spectrum; and the samples that it leaves."""
        roots, hops, values = np.sqrt(rule.weights).ravel(), 1 - rule.nodes.ravel(), self.function(rule.nodes).ravel()

        def fitted(order: int) -> tuple[np.ndarray, float]:
            powers = np.vander(hops, order + 1, increasing=True)
            weights = np.linalg.lstsq(powers * roots[:, None], values * roots)[0]
            return weights, float(np.sum(((values - powers @ weights) * roots) ** 2))

        whole, price = fitted(0)[1] or 1, self.steps * (0.6 if self.single else 1)
        best = max(needed, WIDTH) * price, np.zeros(1), needed
        for order in (each for each in ORDERS if each + 1 < rule.nodes.shape[1]):
            if (cost := walk_price(self.split, order)) + WIDTH * price > best[0]:
                break
            weights, left = fitted(order)
            samples = max(needed * left / whole, WIDTH)
            best = min(best, (cost + samples * price, weights, samples), key=lambda each: each[0])
        return best[1:]

    def _draw(self, tally: Tally, control: np.ndarray, is_pilot: bool = False) -> Rule:
        """WIDTH more samples. Steps are added until the two rules that enclose the truth are close enough."""
        quadrature, size = self.quadrature, self.split.size
        quadrature.start(
            SIGNS_OF_BYTE, np.frombuffer(self.generator.bytes(size), np.uint8), self.split.roots, self.single
        )
        quadrature.advance(self.steps)
        self.spent += WIDTH
        charge(solves=WIDTH)
        before = 0, 0.0
        while True:
            gauss, is_bounded = quadrature.gauss(), quadrature.lowest > 1e-9
            if gauss.nodes.min() < 1e-9 or quadrature.steps > _MOST_STEPS:
                raise _Unsuited
            radau = quadrature.radau(0.99 * quadrature.lowest if is_bounded else gauss.nodes.min() / 30)
            low, high = ((each.weights * self.function(abs(each.nodes))).sum(1) for each in (gauss, radau))
            forms = (low + high) / 2 - (gauss.weights * np.polyval(control[::-1], 1 - gauss.nodes)).sum(1)
            gap, wanted = abs(high - low).mean() / 2, _SHARE * self.goal.allowed(tally.known + forms.mean())
            # Without a bound on the spectrum, the weight that could still lie below it must be far less than one row's.
            is_safe = is_bounded or radau.weights[:, 0].sum() * size < 1e-3 * radau.weights.sum()
            wanted, steps = max(wanted, is_pilot * forms.std() / 40, 1e-300), quadrature.steps
            if is_safe and gap <= wanted and 2 * steps >= len(control):
                break
            # The gap closes geometrically, and a check costs as much as several steps.
            pace = math.log(before[1] / gap) / (steps - before[0]) if wanted < gap < before[1] else 0
            ahead = min(math.ceil(math.log(gap / wanted) / pace), steps) if pace else max(steps // 3, 2)
            before = steps, gap
            quadrature.advance(ahead)
        for each in forms:
            tally.add(np.array([each]))
        self.steps = quadrature.steps
        tally.slacks += WIDTH * (gap / 2 + _ROUNDING * self.single * abs(low).mean())
        return gauss
