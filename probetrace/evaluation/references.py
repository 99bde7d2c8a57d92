"""Unbiased traces of matrices that are too large for exact ones.

With the same random signs on every matrix, a colouring's noise is nearly the same for all. So a coarse colouring gives
their differences, and one fine colouring of one matrix gives the offset that they share.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from probetrace.base import seeds
from probetrace.estimators.adaptive.untrained import trace
from probetrace.estimators.baselines.couplings import Couplings, loosened
from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import forms_in_blocks, natural_noise, noise_block
from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.linalg.cost import charge
from probetrace.linalg.diagonal import exact_seconds, exact_solves
from probetrace.linalg.inverse import Inverse, inverse_within
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.operators import Operator
from probetrace.linalg.solvers.auto import Auto
from probetrace.linalg.spectral.quadrature import Quadrature

#: So many matrices are enough to plan with.
PILOTS = 3
_PILOT_COLOURS, _MOST_STEPS = 16, 1000
_TOLERANCES = 0.1, 0.03, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6


def colour_forms(operator: Operator, stride: int, seed: int, count: int | None = None) -> np.ndarray:
    """p^H A p for each colour, or for `count` evenly spaced ones."""
    signs = noise_block(natural_noise(operator), np.random.default_rng(seed), operator.size, 1)[:, 0]
    count = min(count or stride, stride)
    if (forms := _by_quadrature(operator, signs, stride, np.arange(count) * stride // count)) is not None:
        return forms

    def vectors(numbers: range) -> np.ndarray:
        block = np.zeros((operator.size, len(numbers)), signs.dtype)
        for column, colour in enumerate(number * stride // count for number in numbers):
            block[colour::stride, column] = signs[colour::stride]
        return block

    return forms_in_blocks(operator, count, vectors)


def _by_quadrature(operator: Operator, signs: np.ndarray, stride: int, colours: np.ndarray) -> np.ndarray | None:
    """For a definite matrix and a loose tolerance, where a form needs no solution."""
    if not (isinstance(operator, Inverse) and isinstance(operator.solver, Auto) and operator.accuracy >= 1e-4):
        return None
    quadrature, parts = operator.system().remembered(Quadrature, lambda: Quadrature.of(operator.inner.fixed())), []
    if quadrature is None:
        return None
    patterns, scales = np.eye(WIDTH + 1, WIDTH), signs * quadrature.split.roots
    for group in np.split(colours, range(WIDTH, len(colours), WIDTH)):
        lanes = np.full(stride, WIDTH, np.uint8)
        lanes[group] = np.arange(len(group))
        quadrature.start(patterns, np.resize(lanes, operator.size), scales, quadrature.lowest > 1e-6)
        if (forms := quadrature.inverse_forms(operator.accuracy, _MOST_STEPS)) is None:
            return None
        parts.append(forms[: len(group)])
    charge(solves=len(colours))
    return np.concatenate(parts)


def loosest_tolerance(operators: Sequence[Operator], stride: int, error: float) -> tuple[float | None, float]:
    """One that moves a colouring's sum by less than `error`, and the seconds that a solve then takes.

    With several operators, a shift that they share is forgiven.
    """
    count = min(_PILOT_COLOURS, stride)

    def sums(rtol: float | None) -> np.ndarray:
        return np.array([colour_forms(loosened(each, rtol), stride, 0, count).sum() for each in operators])

    tight = sums(_TOLERANCES[-1])
    for rtol in (*(_TOLERANCES if isinstance(operators[0], Inverse) else ()), None):
        start, shifts = time.perf_counter(), (sums(rtol) - tight) * stride / count
        if (shifts.std(ddof=1) if len(shifts) > 1 else abs(shifts[0])) <= error:
            break
    return rtol, (time.perf_counter() - start) / count / len(operators)


class References:
    """Planned so that neither a reference's own noise nor the offset's is above `error`, if `most` solves allow."""

    def __init__(self, pilots: Sequence[Operator], couplings: Couplings, error: float, most: int, seed: int) -> None:
        self.pilots, self.seed = pilots, seed
        self.fine = couplings.stride_for(error, False, most)
        self.coarse = min(couplings.stride_for(error, True, most), self.fine)
        tuned = {
            "coarse": loosest_tolerance(pilots, self.coarse, error / 4),
            "fine": loosest_tolerance(pilots[:1], self.fine, error / 4),
        }
        self.tolerances = {kind: rtol for kind, (rtol, _) in tuned.items()}
        #: Of one colouring of each kind.
        self.seconds = {kind: getattr(self, kind) * seconds for kind, (_, seconds) in tuned.items()}

    def __str__(self) -> str:
        return f"{self.coarse} colours with common signs, and {self.fine} for their offset"

    def coarse_trace(self, operator: Operator) -> Estimate:
        """It still lacks the offset."""
        start, total = time.perf_counter(), self._forms(operator, "coarse").sum().item()
        return Estimate(total, 0.0, self.coarse, seconds=time.perf_counter() - start)

    def fine_trace(self) -> Estimate:
        """Of the first pilot. Its noise is measured by repeating some of the colours with other signs."""
        start, forms = time.perf_counter(), self._forms(self.pilots[0], "fine")
        again = self._forms(self.pilots[0], "fine", 2 * _PILOT_COLOURS, draw=1)
        changes = forms[np.arange(len(again)) * self.fine // len(again)] - again
        noise = math.sqrt(self.fine * np.mean(abs(changes) ** 2) / 2)
        return Estimate(forms.sum().item(), noise, self.fine + len(again), seconds=time.perf_counter() - start)

    def unbiased(self, coarse: Sequence[Estimate], fine: Estimate) -> list[Estimate]:
        """From coarse traces, of which the first is the first pilot's."""
        changes = [
            self._forms(each, "coarse", _PILOT_COLOURS) - self._forms(each, "coarse", _PILOT_COLOURS, draw=1)
            for each in self.pilots
        ]
        own = math.sqrt(self.coarse * np.var(changes, axis=0, ddof=1).mean() / 2)
        offset, shared = fine.value - coarse[0].value, math.hypot(fine.error, own)
        scatter = Scatter(own, slack=shared)
        return [
            replace(each, value=each.value + offset, error=math.hypot(own, shared), scatter=scatter) for each in coarse
        ]

    def _forms(self, operator: Operator, kind: str, count: int | None = None, draw: int = 0) -> np.ndarray:
        operator, stride = loosened(operator, self.tolerances[kind]), getattr(self, kind)
        return colour_forms(operator, stride, seeds.derived(self.seed, kind, draw), count)


def measured(operators: Sequence[Operator], error: float, most: int) -> list[Estimate]:
    """References for a few operators: exact where that is no dearer."""
    if inverse_within(operators[0]) is None:
        return [trace(each, error, solves=max(most, 2)) for each in operators]
    if exact_solves(operators[0], 2 * WIDTH) > 4 * WIDTH:
        pilots = operators[:PILOTS]
        plan = References(pilots, Couplings(pilots), error, most, int(np.random.default_rng().integers(2**62)))
        price = exact_seconds(operators[0]) or plan.seconds["fine"] / plan.fine * operators[0].size
        if len(operators) == 1 and plan.seconds["fine"] < price:
            return [plan.fine_trace()]
        if plan.seconds["coarse"] + plan.seconds["fine"] / len(operators) < price:
            return plan.unbiased([plan.coarse_trace(each) for each in operators], plan.fine_trace())
    return [exact_trace(each) for each in operators]
