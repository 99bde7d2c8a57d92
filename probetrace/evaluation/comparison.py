"""Estimators side by side on an ensemble: each is tuned and calibrated on one held-out block, and judged on another."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from probetrace.base import seeds
from probetrace.base.errors import ProbetraceWarning
from probetrace.data.labels import Labeller, Method, values_of
from probetrace.data.splits import Splits
from probetrace.estimators.diagonals import DiagonalModule
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.estimator import Estimator, Reading
from probetrace.estimators.probes import ProbeModule
from probetrace.estimators.rivals import Baseline
from probetrace.estimators.walks import WalkModule
from probetrace.evaluation.calibration import Evidence, calibrate_from, reference_noise
from probetrace.evaluation.colourings import ColouringSearch, fixed_signs
from probetrace.evaluation.timing import Stopwatch
from probetrace.linalg.operators import Operator, dense_entries
from probetrace.linalg.stored import DenseOperator

CONSTANT, EXACT, HUTCHINSON = "constant guess", "exact trace", "Hutchinson"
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
    #: For each matrix, and the error that the estimator would have without its calibration.
    seconds: float = 0.0
    uncalibrated: float = 0.0


def score(name: str, solves: int, deviations: np.ndarray, noise: np.ndarray) -> Score:
    squares = abs(deviations) ** 2 - noise
    spread = float(squares.std(ddof=1)) / math.sqrt(len(squares))
    # Below the mean square's own uncertainty, noisy references can give only an upper bound.
    mean_square = max(float(squares.mean()), spread if noise.any() else 0.0)
    error = math.sqrt(mean_square)
    return Score(name, solves, error, math.sqrt(mean_square + spread) - error)


def readings_of(model: Estimator, labeller: Labeller, indices: Sequence[int]) -> list[Reading]:
    def read(index: int) -> Reading:
        return model._read(labeller.operator(index), seeds.derived(labeller.seed, "estimate", labeller.counter(index)))

    return labeller.ensemble.map(read, indices, "probing", labeller.budget, alone=not is_ours(model))


def is_exact(name: str) -> bool:
    """Of a trace, a diagonal or a log det."""
    return name.startswith("exact ")


def is_ours(model: Estimator) -> bool:
    """Only these are known to be safe on several threads."""
    return type(model) in (ProbeModule, Baseline, WalkModule, DiagonalModule)


class Comparison:
    """`method` makes the references. Rivals see the matrices aligned to `template`, as the learned probes do."""

    def __init__(
        self, labeller: Labeller, splits: Splits, method: Method, template: sp.csr_matrix | None = None, seed: int = 0
    ) -> None:
        self.labeller, self.ensemble, self.splits, self.template, self.seed = (
            labeller,
            labeller.ensemble,
            splits,
            template,
            seed,
        )
        self.tuning, self.references = (
            labeller.get(method, each, "tracing") for each in (splits.calibration, splits.test)
        )
        self.values = values_of(self.references, labeller.real)
        self.noise = reference_noise(self.references, labeller.real)[0]
        self.search = ColouringSearch(labeller, splits.calibration, template)
        self.stopwatch = Stopwatch(labeller, splits.test)
        self._dense: dict[int, Operator] = {}

    def judge(self, name: str, model: Estimator, readings: Sequence[Reading]) -> tuple[Score, list[Estimate], Evidence]:
        """A calibrated model on the test block."""
        estimates = [model._concluded(each) for each in readings]
        values = values_of(estimates, self.labeller.real)
        found = score(name, max(each.solves for each in estimates), self.values - values, self.noise)
        raw = np.array([each.terms.sum() for each in readings])
        uncalibrated = score(name, 0, self.values - (raw.real if self.labeller.real else raw), self.noise).error
        found = replace(
            found, seconds=0.0 if name == CONSTANT else self.stopwatch.seconds(model), uncalibrated=uncalibrated
        )
        return found, estimates, Evidence(values, self.values - values, self.references)

    def constant(self) -> Score:
        return self._scores({CONSTANT: [Baseline("constant")]}, 0)[0]

    def exact(self) -> Score:
        """It counts as a solve for each row, which is what it takes with a solver that is outside."""
        return Score(EXACT, self.ensemble.size, 0.0, 0.0, self.stopwatch.exact_seconds())

    def at(self, solves: int, only: set[str] | None = None) -> list[Score]:
        """Every baseline, or the colourings and those named, with this budget."""
        candidates = {name: [each] for name, each in self._untuned(solves) if only is None or name in only}
        return self._scores(candidates | self._colourings(solves), solves)

    def _untuned(self, solves: int) -> Iterator[tuple[str, Estimator]]:
        grid = self.ensemble.grid
        yield HUTCHINSON, Baseline("hutchinson", solves)
        yield "Hutchinson, Gaussian", Baseline("hutchinson", solves, noise="gaussian")
        if self.ensemble.is_complex and (solves > 1 or self.ensemble.first.dtype.is_complex):
            yield "Hutchinson, Z4", Baseline("hutchinson", solves, noise="z4")
        if solves >= 3:
            yield "Hutch++", Baseline("hutchpp", solves)
        if solves >= 2:
            yield "XTrace", Baseline("xtrace", solves)
        if grid is not None:
            yield "hierarchical probing", Baseline("hierarchical", solves, grid=grid)
            if 1 < grid.rows_per_site <= solves:
                yield "spin-colour dilution", Baseline("dilution", solves, grid=grid)

    def _colourings(self, solves: int) -> dict[str, list[Any]]:
        ensemble, found = self.ensemble, self.search.candidates(solves)
        signs = fixed_signs(ensemble.grid, ensemble.size, ensemble.is_complex)
        masks = [colours == np.arange(colours.max() + 1)[:, None] for colours in found]
        return {
            RANDOM_COLOURING: [Baseline("colouring", solves, repeats=1, colours=each) for each in found],
            FIXED_COLOURING: [ProbeModule(each * mask) for mask in masks for each in signs],
        }

    def _scores(self, candidates: Mapping[str, Sequence[Estimator]], solves: int) -> list[Score]:
        """The best candidate of each name, with the factor and the bias that suit it best."""
        most = int(np.clip(_TUNING_ENTRIES / (self.ensemble.size * max(solves, 1)), *_TUNING_MATRICES))
        everyone = [(name, each) for name, group in candidates.items() for each in group]
        tuned = self._read([each for _, each in everyone], self.splits.calibration[:most], solves)
        best: dict[str, tuple[float, Estimator]] = {}
        for (name, model), readings in zip(everyone, tuned, strict=True):
            model.to(self.ensemble.device).real_trace.fill_(self.labeller.real)
            with warnings.catch_warnings(action="ignore", category=ProbetraceWarning):
                evidence = calibrate_from(model, readings, self.tuning[:most], scale=True)
            loss = float(np.mean(abs(evidence.deviations) ** 2))
            best[name] = min(best.get(name, (math.inf, model)), (loss, model), key=lambda pair: pair[0])
        tested = self._read([model for _, model in best.values()], self.splits.test, solves)
        return [
            replace(self.judge(name, self._on_raw_matrices(model), readings)[0], solves=solves)
            for (name, (_, model)), readings in zip(best.items(), tested, strict=True)
        ]

    def _on_raw_matrices(self, model: Estimator) -> Estimator:
        """Fixed signs gain from the alignment, so they pay for it too."""
        if self.template is None or not isinstance(model, ProbeModule):
            return model
        aligning = ProbeModule(model.probes, template=self.template)
        aligning.load_state_dict(model.state_dict(), strict=False)
        return aligning

    def _read(self, models: Sequence[Estimator], indices: Sequence[int], solves: int) -> list[tuple[Reading, ...]]:
        def read_all(index: int) -> list[Reading]:
            seed = seeds.derived(self.seed, "baseline", self.labeller.counter(index))
            operator = self._operator(index) if solves else self.ensemble.first
            operator.expect(solves * len(models))
            return [each._read(operator, seed) for each in models]

        found = self.ensemble.map(read_all, indices, f"baselines at {solves} solves", max(solves * len(models), 1))
        return list(zip(*found, strict=True))

    def _operator(self, index: int) -> Operator:
        """Small inverses are kept whole, since the baselines together apply them to many more than L vectors."""
        if index not in self._dense:
            operator, size = self.ensemble.operator(index, self.labeller.target, self.template), self.ensemble.size
            if size > _DENSE_UP_TO or 16 * size**2 * len(self._dense) > _DENSE_BYTES:
                return operator
            self._dense[index] = DenseOperator(dense_entries(operator))
        return self._dense[index]
