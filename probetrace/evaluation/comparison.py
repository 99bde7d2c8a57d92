"""The baselines' errors on an ensemble's test matrices. They are tuned on the calibration ones."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from probetrace.base import seeds
from probetrace.data.problem import Problem
from probetrace.data.splits import Splits
from probetrace.estimators.baselines.colouring import colouring, signed_sum
from probetrace.estimators.baselines.dilution import dilution, hierarchical
from probetrace.estimators.baselines.exact import dense_entries
from probetrace.estimators.baselines.hutchinson import hutchinson
from probetrace.estimators.baselines.hutchpp import hutchpp
from probetrace.estimators.baselines.xtrace import xtrace
from probetrace.estimators.estimate import Estimate
from probetrace.evaluation.calibration import reference_arrays
from probetrace.evaluation.colourings import ColouringSearch, fixed_signs
from probetrace.linalg.matrices import DenseOperator
from probetrace.linalg.operators import Operator

CONSTANT, HUTCHINSON = "constant guess", "Hutchinson"
RANDOM_COLOURING, FIXED_COLOURING = "colouring, random signs", "colouring, fixed signs"
# Tuning takes as many matrices as this many solved entries allow, within these bounds.
_TUNING_ENTRIES, _TUNING_MATRICES = 1e8, (16, 200)
_DENSE_UP_TO, _DENSE_BYTES = 512, 5e8


@dataclass(frozen=True)
class Score:
    """A root-mean-square error, bias included and the references' noise removed, with its own standard error."""

    name: str
    solves: int
    error: float
    uncertainty: float


def score(name: str, solves: int, deviations: np.ndarray, noise: np.ndarray) -> Score:
    squares = abs(deviations) ** 2 - noise
    spread = float(squares.std(ddof=1)) / math.sqrt(len(squares))
    # Below the mean square's own uncertainty, noisy references can give only an upper bound.
    mean_square = max(float(squares.mean()), spread if noise.any() else 0.0)
    error = math.sqrt(mean_square)
    return Score(name, solves, error, math.sqrt(mean_square + spread) - error)


@dataclass(frozen=True)
class _Contender:
    name: str
    run: Callable[[Operator, int], Any]
    #: None for an unbiased estimator.
    bias: complex | None = None


class Comparison:
    def __init__(
        self, problem: Problem, splits: Splits, calibration: Sequence[Estimate], test: Sequence[Estimate]
    ) -> None:
        self.problem, self.splits = problem, splits
        self.real = problem.traces_are_real
        self.tuning_values = reference_arrays(calibration, self.real)[0]
        self.values, self.noise = reference_arrays(test, self.real)
        self.search = ColouringSearch(problem, splits.calibration)
        self._dense: dict[int, Operator] = {}

    def constant(self) -> Score:
        return score(CONSTANT, 0, self.values - self.tuning_values.mean(), self.noise)

    def at(self, solves: int, only: set[str] | None = None) -> list[Score]:
        """Every baseline, or those named, with this budget."""
        contenders = [each for each in self._untuned(solves) if only is None or each.name in only]
        contenders += self._tuned_colourings(solves)
        results = self._measure(contenders, self.splits.test, solves)
        return [
            score(each.name, solves, self.values - column - (each.bias or 0), self.noise)
            for each, column in zip(contenders, results.T, strict=True)
        ]

    def _untuned(self, solves: int) -> Iterator[_Contender]:
        def of(name: str, estimator: Callable[..., Estimate], **options: Any) -> _Contender:
            return _Contender(name, lambda operator, seed: estimator(operator, solves, seed=seed, **options).value)

        grid = self.problem.grid
        yield of(HUTCHINSON, hutchinson)
        yield of("Hutchinson, Gaussian", hutchinson, noise="gaussian")
        if self.problem.is_complex:
            yield of("Hutchinson, Z4", hutchinson, noise="z4")
        if solves >= 3:
            yield of("Hutch++", hutchpp)
        if solves >= 2:
            yield of("XTrace", xtrace)
        if grid is not None:
            yield of("hierarchical probing", hierarchical, grid=grid)
            if 1 < grid.rows_per_site <= solves:
                yield of("spin-colour dilution", dilution, grid=grid)

    def _tuned_colourings(self, solves: int) -> list[_Contender]:
        def random(colours: np.ndarray) -> Callable[[Operator, int], Any]:
            return lambda operator, seed: colouring(operator, solves, repeats=1, colours=colours, seed=seed).value

        def fixed(colours: np.ndarray, signs: np.ndarray) -> Callable[[Operator, int], Any]:
            return lambda operator, seed: signed_sum(operator, colours, signs)

        problem, trials = self.problem, []
        for colours in self.search.candidates(solves):
            trials.append(_Contender(RANDOM_COLOURING, random(colours)))
            for signs in fixed_signs(problem.grid, problem.size, problem.is_complex):
                trials.append(_Contender(FIXED_COLOURING, fixed(colours, signs), 0))
        sample = self.splits.calibration[: int(np.clip(_TUNING_ENTRIES / (problem.size * solves), *_TUNING_MATRICES))]
        deviations = self.tuning_values[: len(sample), None] - self._measure(trials, sample, solves)
        best: dict[str, tuple[float, _Contender]] = {}
        for trial, column in zip(trials, deviations.T, strict=True):
            tuned = trial if trial.bias is None else replace(trial, bias=column.mean())
            loss = float(np.mean(abs(column - (tuned.bias or 0)) ** 2))
            if trial.name not in best or loss < best[trial.name][0]:
                best[trial.name] = loss, tuned
        return [tuned for _, tuned in best.values()]

    def _measure(self, contenders: Sequence[_Contender], indices: range, solves: int) -> np.ndarray:
        def run_all(index: int) -> list[complex]:
            operator, seed = self._operator(index), seeds.derived(self.problem.settings.seed, "baseline", index)
            return [each.run(operator, seed) for each in contenders]

        title = f"baselines at {solves} solves"
        results = np.array(self.problem.map(run_all, indices, title, solves * len(contenders)))
        return results.real if self.real else results

    def _operator(self, index: int) -> Operator:
        """Small inverses are kept whole, since the baselines together apply them to many more than L vectors."""
        size = self.problem.size
        if index not in self._dense:
            if size > _DENSE_UP_TO or 16 * size**2 * len(self._dense) > _DENSE_BYTES:
                return self.problem.operator(index)
            self._dense[index] = DenseOperator(dense_entries(self.problem.operator(index)))
        return self._dense[index]
