"""The seconds that an estimator takes on a new matrix of an ensemble, with the solver that suits it best."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from probetrace.base.distributed import on_first_rank
from probetrace.data.labels import Labeller
from probetrace.data.splits import spread
from probetrace.estimators.baselines.exact import exact_trace, predicted_seconds
from probetrace.estimators.estimator import Estimator
from probetrace.linalg.inverse import inverse_within
from probetrace.linalg.operators import Operator
from probetrace.linalg.solvers.auto import Auto

# Timing stops after so many matrices or, from the second on, after so many seconds.
_MATRICES, _ENOUGH = 7, 0.25
# An exact trace that would take longer than this is not run, and its predicted time stands.
_LONGEST_EXACT = 15
_TRIAL_COLUMNS = 32


class Stopwatch:
    """Reading a matrix is left out, since every estimator needs that. All that follows counts, factorising too."""

    def __init__(self, labeller: Labeller, indices: Sequence[int]) -> None:
        self.ensemble, self.sample, target = labeller.ensemble, spread(indices, _MATRICES), labeller.target
        automatic = replace(target, solver=Auto(target.solver.rtol))
        self.targets = [target] if automatic == target else [target, automatic]
        self.preparation = on_first_rank(lambda: min(map(self.ensemble.preparation_seconds, self.sample[:2])))

    def seconds(self, model: Estimator) -> float:
        def estimate(operator: Operator) -> None:
            reading = model._read(operator, 0)
            if not model.error.isnan():
                model._concluded(reading)

        working = self._least(estimate)
        return working + self.preparation * model.needs_gauge

    def exact_seconds(self, longest: float = _LONGEST_EXACT) -> float:
        predicted = on_first_rank(lambda: predicted_seconds(self.ensemble.operator(self.sample[0], self.targets[-1])))
        predicted = predicted or self.solve_seconds() * self.ensemble.size
        return predicted if predicted > longest else self._least(exact_trace)

    def solve_seconds(self) -> float:
        """For one of many."""
        count = min(_TRIAL_COLUMNS, self.ensemble.size)
        return (
            self._least(lambda each: each.act(torch.eye(each.size, count, dtype=torch.float64, device="cpu"))) / count
        )

    def choice(self, model: Estimator) -> str | None:
        """The solver that the model gets as the ensemble is configured, and why."""
        operator = self.ensemble.operator(self.sample[0], self.targets[0])
        model._read(operator, 0)
        inner = inverse_within(operator)
        return inner.choice if inner is not None and inner.system().choice else None

    def _least(self, work: Callable[[Operator], Any]) -> float:
        """The quickest solver's median. The lower of two middles, since the first run may compile a kernel."""

        def median(target: Any) -> float:
            times: list[float] = []
            for index in self.sample:
                operator, start = self.ensemble.operator(index, target), time.perf_counter()
                work(operator)
                times.append(time.perf_counter() - start)
                if len(times) > 1 and sum(times) > _ENOUGH:
                    break
            return sorted(times)[(len(times) - 1) // 2]

        return on_first_rank(lambda: min(map(median, self.targets)))
