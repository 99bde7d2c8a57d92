"""Unbiased traces to train on and to judge by: how to make them, how accurate to make them, and their reuse."""

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from probetrace.base import seeds
from probetrace.base.distributed import on_first_rank
from probetrace.base.errors import InputError
from probetrace.data.label_cache import LabelCache
from probetrace.data.problem import Problem
from probetrace.data.splits import spread
from probetrace.estimators.baselines.colouring import colour_rows, colouring
from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.hutchinson import noise_average
from probetrace.estimators.baselines.probing import natural_noise
from probetrace.estimators.estimate import Estimate, mean_of

#: Up to this size, labels and references are exact unless an error is asked for.
EXACT_UP_TO = 4096
# By default a label is this much better than a colouring with as many solves as there are probes.
_DEFAULT_GAIN = 30
_PILOT_MATRICES, _PILOT_REPEATS = 3, 3


@dataclass(frozen=True)
class Method:
    """The mean of `repeats` passes of an estimator, each with `vectors` solves. Two passes or more give an error."""

    estimator: str
    vectors: int
    repeats: int = 1

    @property
    def solves(self) -> int:
        return self.vectors * self.repeats

    def __str__(self) -> str:
        return "exact" if self.estimator == "exact" else f"{self.estimator} {self.repeats}x{self.vectors}"


class Labeller:
    def __init__(self, problem: Problem, cache: Path | None) -> None:
        self.problem, self.cache = problem, None if cache is None else LabelCache(cache)
        self.exact = Method("exact", problem.size)
        #: Labels that this process has made, as opposed to found in the cache.
        self.made = 0
        #: Solves spent on choosing methods.
        self.pilot_solves = 0
        self._colours: dict[int, np.ndarray] = {}
        self._pilots: dict[Method, float] = {}
        on_first_rank(self._claim)

    def _claim(self) -> None:
        if self.cache is None:
            return
        settings, ensemble = self.problem.settings, self.problem.ensemble
        digests = {key: digest for key, digest in map(ensemble.identify, range(ensemble.count or 0)) if digest}
        source = {"ensemble": {k: v for k, v in settings.ensemble.items() if k != "data"}, "target": settings.target}
        self.cache.claim(source if digests else source | {"the first matrix": self.problem.fingerprint()}, digests)

    def get(
        self, method: Method, indices: Sequence[int], title: str | None, make: Callable[[int], Estimate] | None = None
    ) -> list[Estimate]:
        """From the cache, or made on all ranks and stored as they come. `make` may replace the method's code."""
        problem, cache = self.problem, self.cache
        name = f"{method} rtol={problem.settings.solver.rtol or 'default'}"
        if method != self.exact:
            name += f" seed={problem.settings.labels.seed}{' real' if problem.real_trace else ''}"
        keys = {index: problem.ensemble.identify(index)[0] for index in indices}
        known = on_first_rank(lambda: cache.fetch(name, list(keys.values())) if cache else {})
        missing = [index for index, key in keys.items() if key not in known]
        if missing and method.estimator == "colouring" and method.vectors not in self._colours:
            self._colours[method.vectors] = colour_rows(problem.first, method.vectors, problem.grid)

        def keep(group: Sequence[int], labels: list[Estimate]) -> None:
            for index, label in zip(group, labels, strict=True):
                if not cmath.isfinite(label.value):
                    raise InputError(f"the trace for {problem.ensemble.name(index)} is NaN or infinite")
            fresh = {keys[index]: label for index, label in zip(group, labels, strict=True)}
            on_first_rank(lambda: cache.store(name, fresh) if cache else None)
            known.update(fresh)
            self.made += len(group)

        problem.map(make or (lambda index: self.make(method, index)), missing, title, method.solves, on_group=keep)
        return [known[keys[index]] for index in indices]

    def make(self, method: Method, index: int) -> Estimate:
        """One label, on this rank and without the cache."""
        operator = self.problem.operator(index)
        if method == self.exact:
            return exact_trace(operator)
        passes = []
        for repeat in range(method.repeats):
            seed = seeds.derived(self.problem.settings.labels.seed, f"label {repeat}", index)
            if method.estimator == "colouring":
                colours = self._colours[method.vectors]
                passes.append(colouring(operator, method.vectors, repeats=1, colours=colours, seed=seed))
            else:
                passes.append(noise_average(operator, method.vectors, natural_noise(operator), seed))
        values = np.array([each.value for each in passes])
        solves = sum(each.solves for each in passes)
        return passes[0] if len(passes) == 1 else mean_of(values.real if self.problem.real_trace else values, solves)

    def for_training(self, sample: range) -> Method:
        """The method that the `labels` section asks for."""
        labels = self.problem.settings.labels
        if labels.estimator == "auto":
            return self.automatic(labels.error, sample)
        if labels.estimator == "exact" or (labels.estimator == "colouring" and labels.vectors >= self.problem.size):
            return self.exact
        return Method(labels.estimator, labels.vectors)

    def automatic(self, error: float | None, sample: range, repeats: int = 1) -> Method:
        """The cheapest method whose error, in a pilot on a few of the sample's matrices, is at most `error`."""
        size, vectors = self.problem.size, max(self.problem.settings.probes.count, 4)
        if error == 0 or (error is None and size <= EXACT_UP_TO) or vectors * repeats >= size:
            return self.exact
        if error is None:
            error = self._pilot_error("colouring", vectors, sample) / _DEFAULT_GAIN
        allowed, best = error * math.sqrt(repeats), self.exact
        noise = self._pilot_error("hutchinson", vectors, sample)
        if noise**2 * vectors * repeats < allowed**2 * size:
            best = Method("hutchinson", max(math.ceil(vectors * (noise / allowed) ** 2), 1), repeats)
        while vectors * repeats < best.solves:
            if self._pilot_error("colouring", vectors, sample) <= allowed:
                return Method("colouring", vectors, repeats)
            vectors *= 2
        return best

    def _pilot_error(self, estimator: str, vectors: int, sample: range) -> float:
        """The error of one pass."""
        method = Method(estimator, vectors, _PILOT_REPEATS)
        if method not in self._pilots:
            trials = self.get(method, spread(sample, _PILOT_MATRICES), f"trying {method}")
            self._pilots[method] = math.sqrt(_PILOT_REPEATS * np.mean([each.error**2 for each in trials]))
            self.pilot_solves += sum(each.solves for each in trials)
        return self._pilots[method]

    def notice_real_traces(self, sample: range) -> None:
        """Complex matrices may have real traces, as Dirac operators do. Exact traces show it."""
        problem = self.problem
        if problem.is_complex and not problem.real_trace and problem.settings.real_trace is None:
            if problem.size <= EXACT_UP_TO:
                values = np.array([each.value for each in self.get(self.exact, spread(sample, 4), "tracing")])
                tolerance = 10 * (problem.settings.solver.rtol or 1e-8)
                problem.real_trace = bool((abs(values.imag) <= tolerance * abs(values)).all())
            else:
                problem.real_trace = all(problem.operator(index).hermitian for index in spread(sample, 4))
