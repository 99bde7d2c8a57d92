"""Tries the candidates, quickest first. So the first that meets the error is the quickest that does."""

import heapq
import math
import re
import sys
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from probetrace.base.distributed import on_first_rank, rank
from probetrace.base.errors import DivergenceError, InputError, ProbetraceWarning, SolverError
from probetrace.base.units import written_time
from probetrace.runs.planning.candidates import Candidate, chains
from probetrace.runs.planning.study import Study
from probetrace.runs.settings import Settings

MEETS, MISSES, SLOWER = "meets the error", "misses", "not tried: slower"
# A chain is given up if it is this far from the error, and its latest step kept more than this share of it.
_FAR, _STALLED = 3, 0.9
# Learned probes take long to train and suit one size only, so they are tried only if they would be clearly quicker.
_HANDICAP = 1.4
# They have a weight for each row, and cannot be learned from fewer samples than this share of the rows.
_SAMPLES_PER_ROW = 0.05


@dataclass
class Trial:
    name: str
    seconds: float = math.inf
    solves: int = 0
    error: float = math.nan
    outcome: str = SLOWER
    is_learned: bool = False
    model: Any = field(default=None, repr=False)
    evidence: Any = field(default=None, repr=False)


class Search:
    def __init__(self, study: Study, settings: Settings, folder: Path) -> None:
        assert settings.plan is not None
        self.study, self.settings, self.plan, self.folder = study, settings, settings.plan, folder
        self.trials: list[Trial] = []
        self._spent = 0.0

    def best(self) -> Trial:
        """The exact trace is always among the candidates, so there is one."""
        waiting: list[tuple[float, int, Trial, list[Candidate], float]] = []

        def offer(chain: list[Candidate], before: float) -> None:
            with self.study.prepared(chain[0].learned):
                trial = self.priced(chain[0])
            self.trials.append(trial)
            if trial.outcome == SLOWER:
                handicap = _HANDICAP if chain[0].learned or chain[0].baseline == "untrained" else 1
                heapq.heappush(waiting, (trial.seconds * handicap, len(self.trials), trial, chain, before))

        for chain in chains(self.study, self.settings):
            offer(chain, math.inf)
        while True:
            _, _, trial, chain, before = heapq.heappop(waiting)
            if (excuse := self._excuse(chain[0], trial)) is not None:
                trial.outcome = excuse
            elif self.tried(chain[0], trial).outcome == MEETS:
                return trial
            trial.model = None
            stalled = trial.error > max(_FAR * self.study.error, _STALLED * before)
            if trial.outcome == MISSES and len(chain) > 1 and not stalled:
                offer(chain[1:], trial.error)

    def priced(self, candidate: Candidate) -> Trial:
        study, trial, price = self.study, Trial(candidate.name, is_learned=candidate.learned), self.plan.solve_seconds
        try:
            trial.model = model = candidate.untrained(study)
            if candidate.is_exact:
                trial.solves, trial.seconds, trial.error = study.ensemble.size, study.exact_seconds, 0.0
            elif candidate.baseline == "untrained":
                with warnings.catch_warnings(action="ignore", category=ProbetraceWarning):
                    found = on_first_rank(lambda: model.estimate(study.labeller.operator(study.fitted[0]), seed=0))
                    trial.solves, trial.seconds = found.solves, study.stopwatch.seconds(model)
                unit = np.linalg.norm(found.value) if np.ndim(found.value) else 1
                trial.error = float(np.linalg.norm(found.error) / unit)
                # Where it takes the exact way, that is a candidate already.
                trial.outcome = (
                    SLOWER
                    if study.error / 1000 < trial.error <= study.error
                    else MISSES
                    if trial.error > study.error
                    else "takes the exact way"
                )
            elif candidate.baseline == "colouring":
                trial.solves = 2 * candidate.probes
                trial.seconds = trial.solves * study.stopwatch.solve_seconds()
            elif candidate.baseline == "constant":
                trial.seconds = 0.0
            else:
                trial.seconds = study.stopwatch.seconds(model)
                trial.solves = candidate.solves
        except (InputError, SolverError) as failure:
            trial.outcome = f"cannot be used: {failure}"
        if price is not None and trial.solves:
            trial.seconds = trial.solves * price + (0 if candidate.is_certain else trial.seconds)
        return trial

    def _excuse(self, candidate: Candidate, trial: Trial) -> str | None:
        if candidate.is_certain:
            return None
        samples = len(self.study.splits.pool) * self.settings.training.images
        if (
            candidate.learned
            and not self.settings.probes.cell
            and samples < _SAMPLES_PER_ROW * self.study.ensemble.size
        ):
            return "not tried: too few matrices to learn probes of this length"
        own_seconds = trial.seconds - trial.solves * (self.plan.solve_seconds or 0)
        needed = candidate.training_seconds(self.study, self.settings, own_seconds)
        if self._spent + needed <= self.plan.seconds:
            return None
        return (
            f"not tried: {f'training would take {written_time(needed)}, and ' * bool(needed)}plan.seconds is too short"
        )

    def tried(self, candidate: Candidate, trial: Trial) -> Trial:
        study, start = self.study, time.perf_counter()
        if candidate.is_certain:
            if candidate.baseline == "colouring":
                trial.error = study.couplings.measured_error(candidate.probes, False) / math.sqrt(2)
            trial.outcome = MEETS
            return trial
        if rank() == 0:
            print(f"trying {candidate.name}", file=sys.stderr, flush=True)
        folder = self.folder / re.sub(r"\W+", "_", candidate.name)
        try:
            with (
                warnings.catch_warnings(action="ignore", category=ProbetraceWarning),
                study.prepared(candidate.learned),
            ):
                trial.model, seen = candidate.trained(trial.model, study, self.settings, folder)
                trial.evidence = study.calibrate(trial.model, seen)
        except (InputError, DivergenceError, SolverError) as failure:
            trial.outcome = f"cannot be used: {failure}"
        else:
            trial.error, bound = study.errors(trial.model, trial.evidence)
            trial.outcome = MEETS if bound <= study.error else MISSES
        self._spent += on_first_rank(lambda: time.perf_counter() - start)
        return trial
