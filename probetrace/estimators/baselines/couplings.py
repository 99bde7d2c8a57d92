"""How an operator's entries fall off, and so which colouring suits it: row i has the colour i mod a stride."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from probetrace.estimators.baselines.colouring import ranked_colourings
from probetrace.estimators.baselines.probing import applied
from probetrace.linalg.inverse import Inverse, inverted
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.operators import Operator
from probetrace.linalg.spectral.functions import MatrixFunction
from probetrace.linalg.stored import SparseOperator

_PILOT_COLOURS, _CHECKED, _SEARCHED_UP_TO = 16, 4, 10**6
# Close rows are sought along the commonest differences of row numbers, for so many steps.
_OFFSETS, _NEAR_STEPS = 40, 5
_SINGLE_SUFFICES, _LARGE = 3e-4, 200_000


def loosened(operator: Operator, rtol: float | None, wished: bool = False) -> Operator:
    """With a looser tolerance, and in single precision where that is enough. One that a user `wished` may be kept."""
    if rtol is None or rtol <= operator.accuracy:
        return operator
    if isinstance(operator, MatrixFunction) and not (wished and operator.rtol):
        twin = copy.copy(operator)
        twin.rtol = rtol
        return twin
    if not isinstance(operator, Inverse) or (wished and operator.solver.rtol):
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

    def __init__(self, operators: Sequence[Operator], count: int | None = None) -> None:
        self.first, self.size = operators[0], operators[0].size
        count = min(self.size, count or (16 if self.size > _LARGE else 32))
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
            columns = applied(loosened(operator, 1e-6), units)
            self._diagonal = float(np.median(abs(columns[rows, np.arange(len(rows))])))
            parts.append((columns * (1 - units)).T)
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
        rtol = _SINGLE_SUFFICES if self.size > _LARGE else 1e-5
        heard = np.array([applied(loosened(each, rtol), members * signs)[members & (signs == 0)] for each in pilots])
        total = heard.var(axis=0, ddof=1).sum() if len(heard) > 1 else np.sum(abs(heard) ** 2)
        return math.sqrt((1 if self.first.dtype.is_complex else 2) * 4 * total * stride / count)

    @cached_property
    def _near(self) -> np.ndarray:
        """The variance that rows a few steps apart add if they share a colour, by the difference of their numbers.

        On a grid a stride can join a few dozen close rows, at an edge, which no sample is likely to meet.
        """
        if (matrix := self.first.graph()) is None or not (diagonal := abs(matrix.diagonal())).all():
            return np.zeros(1)
        entries, length = matrix.tocoo(), 2 ** (4 * self.size).bit_length()
        offsets = (entries.col.astype(np.int64) - entries.row) % length
        squares = np.bincount(offsets, abs(entries.data / diagonal[entries.row]) ** 2, length) * (np.arange(length) > 0)
        common = np.argsort(-np.bincount(offsets, minlength=length))[:_OFFSETS]
        hops = np.zeros(length)
        hops[common] = np.sqrt(squares[common] / self.size)
        amplitudes = np.fft.irfft(np.polyval(np.ones(_NEAR_STEPS + 1), np.fft.rfft(hops)))[: self.size]
        return 4 * self.size * self._diagonal**2 * amplitudes**2

    def _is_safe(self, stride: int, error: float, common: bool) -> bool:
        """Of a stride whose colours are too many to be all measured."""
        return stride <= 2 * _PILOT_COLOURS or self._near[stride::stride].sum() <= (error * (1 + common)) ** 2 / 4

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
            for stride in [each for each in self._ranked(count, common) if self._is_safe(each, error, common)][
                :_CHECKED
            ]:
                if self.error(stride, common) <= error and self.measured_error(stride, common) <= error:
                    return stride
            count = -(-count * 5 // (4 * WIDTH)) * WIDTH
        ranked = self._ranked(min(count, most), common)
        safe = [each for each in ranked if self._is_safe(each, error, common)] or ranked
        return min(safe[:_CHECKED], key=lambda each: self.measured_error(each, common))

    def colours(self, count: int) -> np.ndarray:
        """For fixed signs. The graph's own colourings compete where they are quick to find."""
        found = [np.arange(self.size) % self.stride(count, common=True)]
        if self.size * count <= _SEARCHED_UP_TO:
            found += ranked_colourings(self.first.graph(), self.size, count, None)
        return min(found, key=lambda each: self.weights[True][each[self.rows, None] == each].sum())
