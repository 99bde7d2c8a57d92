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
from probetrace.estimators.baselines.colouring import ranked_colourings
from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import applied, forms_in_blocks, natural_noise, noise_block
from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.linalg.diagonal import exact_solves
from probetrace.linalg.inverse import Inverse, inverted
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.operators import Operator
from probetrace.linalg.stored import SparseOperator

#: So many matrices are enough to plan with.
PILOTS = 3
_PILOT_COLOURS, _CHECKED, _SEARCHED_UP_TO = 16, 4, 10**6
_SINGLE_SUFFICES = 3e-4
_TOLERANCES = 0.1, 0.03, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6


def loosened(operator: Operator, rtol: float | None) -> Operator:
    """An inverse with a looser tolerance, and in single precision where that is enough."""
    if rtol is None or not isinstance(operator, Inverse) or rtol <= operator.accuracy:
        return operator
    matrix = operator.inner.fixed()
    if rtol >= _SINGLE_SUFFICES and isinstance(matrix, SparseOperator) and _fits_single(matrix):
        single = np.complex64 if matrix.dtype.is_complex else np.float32
        matrix = SparseOperator(matrix.csr.astype(single), matrix.name, matrix.device)
    return inverted(matrix, replace(operator.solver, rtol=rtol))


def _fits_single(matrix: SparseOperator) -> bool:
    return abs(matrix.csr.data).max() < 1e12 and abs(matrix.csr.diagonal()).min() > 1e-12


class Couplings:
    """A sample of the columns of A, from which the noise of any colouring is predicted without a further solve."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.first, self.size = operators[0], operators[0].size
        count = min(self.size, 16 if self.size > 200_000 else 32)
        self.rows = np.random.default_rng(0).permutation(self.size)[:count]
        self.pilots = operators if all(each.size == self.size for each in operators) else operators[:1]
        sampled = np.array([self._columns(each) for each in self.pilots])
        #: What a pair of rows of one colour adds to the variance: in all, and from one matrix to the next.
        self.weights = {False: np.mean(abs(sampled) ** 2, axis=0)}
        self.weights[True] = sampled.var(axis=0, ddof=1) if len(sampled) > 1 else self.weights[False]

    def _columns(self, operator: Operator) -> np.ndarray:
        parts = []
        for rows in np.split(self.rows, range(WIDTH, len(self.rows), WIDTH)):
            units = (np.arange(self.size)[:, None] == rows) * 1.0
            parts.append((applied(loosened(operator, 1e-6), units) * (1 - units)).T)
        return np.concatenate(parts)

    def error(self, stride: int, common: bool) -> float:
        """Of the colouring in which row i has the colour i mod `stride`."""
        total = sum(
            each[row % stride :: stride].sum() for row, each in zip(self.rows, self.weights[common], strict=True)
        )
        return math.sqrt((1 if self.first.dtype.is_complex else 2) * total * self.size / len(self.rows))

    def measured_error(self, stride: int, common: bool) -> float:
        """The same from a few solves, in which half of a colour's rows hear the other half.

        That samples far more rows, so it sees rare couplings, such as those across a periodic boundary.
        """
        count, random = min(_PILOT_COLOURS, stride), np.random.default_rng(stride)
        members = np.arange(self.size)[:, None] % stride == np.arange(count) * stride // count
        signs = random.choice([-1.0, 0.0, 0.0, 1.0], (self.size, 1))
        pilots = self.pilots if common else self.pilots[:1]
        heard = np.array([applied(loosened(each, 1e-5), members * signs)[members & (signs == 0)] for each in pilots])
        total = heard.var(axis=0, ddof=1).sum() if len(heard) > 1 else np.sum(abs(heard) ** 2)
        return math.sqrt((1 if self.first.dtype.is_complex else 2) * 4 * total * stride / count)

    def _ranked(self, most: int, common: bool) -> list[int]:
        strides = range(min(most, self.size), max(min(most, self.size) * 3 // 5, most - 200, 0), -1)
        return sorted(strides or [self.size], key=lambda each: self.error(each, common))

    def stride(self, most: int, common: bool = False) -> int:
        """The best of the strides a little below `most`. It can see an anisotropy, which the graph does not show."""
        return self._ranked(most, common)[0]

    def stride_for(self, error: float, common: bool, most: int) -> int:
        """The first, in steps of a quarter, that reaches the error; or the best up to `most`."""
        count = WIDTH
        while count < min(most, self.size):
            for stride in self._ranked(count, common)[:_CHECKED]:
                if self.error(stride, common) <= error and self.measured_error(stride, common) <= error:
                    return stride
            count = -(-count * 5 // (4 * WIDTH)) * WIDTH
        return min(
            self._ranked(min(count, most), common)[:_CHECKED], key=lambda each: self.measured_error(each, common)
        )

    def colours(self, count: int) -> np.ndarray:
        """For fixed signs. The graph's own colourings compete where they are quick to find."""
        found = [np.arange(self.size) % self.stride(count, common=True)]
        if self.size * count <= _SEARCHED_UP_TO:
            found += ranked_colourings(self.first.graph(), self.size, count, None)
        return min(found, key=lambda each: self.weights[True][each[self.rows, None] == each].sum())


def colour_forms(operator: Operator, stride: int, seed: int, count: int | None = None) -> np.ndarray:
    """p^H A p for each colour, or for `count` evenly spaced ones."""
    signs = noise_block(natural_noise(operator), np.random.default_rng(seed), operator.size, 1)[:, 0]
    count = min(count or stride, stride)

    def vectors(numbers: range) -> np.ndarray:
        block = np.zeros((operator.size, len(numbers)), signs.dtype)
        for column, colour in enumerate(number * stride // count for number in numbers):
            block[colour::stride, column] = signs[colour::stride]
        return block

    return forms_in_blocks(operator, count, vectors)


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
        self.tolerances = {
            "coarse": loosest_tolerance(pilots, self.coarse, error / 4)[0],
            "fine": loosest_tolerance(pilots[:1], self.fine, error / 4)[0],
        }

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
    price = exact_solves(operators[0], 2 * WIDTH)
    if price > 4 * WIDTH:
        pilots = operators[:PILOTS]
        plan = References(pilots, Couplings(pilots), error, most, int(np.random.default_rng().integers(2**62)))
        if len(operators) == 1 and plan.fine < price:
            return [plan.fine_trace()]
        if plan.coarse + plan.fine / len(operators) < price:
            return plan.unbiased([plan.coarse_trace(each) for each in operators], plan.fine_trace())
    return [exact_trace(each) for each in operators]
