"""Unbiased traces to train on and to judge by: how to make them, how accurate to make them, and their reuse."""

import cmath
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from probetrace.base import seeds
from probetrace.base.distributed import on_first_rank, rank
from probetrace.base.errors import InputError
from probetrace.data.ensemble import Ensemble
from probetrace.data.identity import identify
from probetrace.data.label_cache import LabelCache
from probetrace.data.splits import spread
from probetrace.estimators.adaptive.untrained import diagonal
from probetrace.estimators.baselines.colouring import colour_rows, colouring
from probetrace.estimators.baselines.exact import exact_trace, factored_inverse
from probetrace.estimators.baselines.hutchinson import noise_average
from probetrace.estimators.baselines.probing import natural_noise
from probetrace.estimators.baselines.sampling import mean_of
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.target import Target
from probetrace.linalg.cost import metered
from probetrace.linalg.diagonal import exact_solves
from probetrace.linalg.operators import Operator

#: Up to this size, labels and references are exact unless an error is asked for.
EXACT_UP_TO = 4096
# By default a label is this much better than a colouring with the estimator's own budget, and takes about so many
# times its solves.
_DEFAULT_GAIN, _DEFAULT_SOLVES = 30, 32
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
    """The traces of an ensemble's matrices. `budget` is the solves of the estimator that they are for."""

    def __init__(
        self, ensemble: Ensemble, target: Target, cache: Path | None = None, seed: int = 0, budget: int = 8
    ) -> None:
        self.ensemble, self.target, self.seed, self.budget = ensemble, target, seed, budget
        #: Whether the traces are real although the matrices are complex.
        self.real_trace = ensemble.real_trace if target.real is None else target.real
        self._times = "" if target.times is None else f" times {identify(target.times).key}"
        self.exact = Method("exact", ensemble.size)
        #: Labels that this process has made, as opposed to found in the cache.
        self.made = 0
        #: Solves spent on choosing methods.
        self.pilot_solves = 0
        self._borrowed, self._counted = 0.0, set[tuple[str, str]]()
        self._colours: dict[int, np.ndarray] = {}
        self._diagonals: dict[tuple[int, float | None], np.ndarray] = {}
        self._pilots: dict[Method, float] = {}
        on_first_rank(lambda: setattr(self, "cache", LabelCache(cache)))
        if rank():
            self.cache = LabelCache(None)

    @property
    def real(self) -> bool:
        """Because the matrices are real, or although they are complex."""
        return self.real_trace or not self.ensemble.is_complex

    def operator(self, index: int) -> Operator:
        return self.ensemble.operator(index, self.target)

    def clock(self) -> float:
        """Seconds that also advance by the time that labels took when another run made them."""
        return time.perf_counter() + self._borrowed

    def counter(self, index: int) -> int:
        """What a matrix's random numbers follow from: its content."""
        return int(self.ensemble.key(index)[:15], 16)

    def name_of(self, method: Method) -> str:
        """All that a label depends on besides its matrix."""
        name = f"{self.target.kind} {method} rtol={self.target.solver.rtol or 'default'}{self._times}"
        return name if method == self.exact else f"{name} seed={self.seed}{' real' if self.real_trace else ''}"

    def get(
        self, method: Method, indices: Sequence[int], title: str | None, make: Callable[[int], Estimate] | None = None
    ) -> list[Estimate]:
        """From the cache, or made on all ranks and stored as they come. `make` may replace the method's code."""
        ensemble, name = self.ensemble, self.name_of(method)
        if not ensemble.seeded:
            ensemble.survey(indices)
        keys = {index: ensemble.key(index) for index in indices}
        known = on_first_rank(lambda: self.cache.fetch(name, list(keys.values())))
        self._borrowed += sum(label.seconds for key, label in known.items() if (name, key) not in self._counted)
        self._counted.update((name, key) for key in keys.values())
        missing = list({key: index for index, key in keys.items() if key not in known}.values())

        def keep(group: Sequence[int], labels: list[Estimate]) -> None:
            for index, label in zip(group, labels, strict=True):
                if not cmath.isfinite(label.value):
                    raise InputError(f"the trace for {ensemble.name(index)} is NaN or infinite")
            fresh = {keys[index]: label for index, label in zip(group, labels, strict=True)}
            on_first_rank(lambda: self.cache.store(name, fresh))
            known.update(fresh)
            self.made += len(group)

        ensemble.map(make or (lambda index: self.make(method, index)), missing, title, method.solves, on_group=keep)
        return [known[keys[index]] for index in indices]

    def diagonals(self, indices: Sequence[int], error: float | None = None) -> list[np.ndarray]:
        """Exact, or to a relative error. They are kept in memory only."""

        def make(index: int) -> Any:
            return diagonal(self.operator(index), error, seed=seeds.derived(self.seed, "diagonal", index)).value

        missing = [index for index in indices if (index, error) not in self._diagonals]
        found = self.ensemble.map(make, missing, "labelling rows", 1000)
        self._diagonals.update({(index, error): each for index, each in zip(missing, found, strict=True)})
        return [self._diagonals[index, error] for index in indices]

    def make(self, method: Method, index: int, counter: int | None = None) -> Estimate:
        """One label, on this rank and without the cache. Its noise follows from `counter`, or else from the content."""
        operator, counter = self.operator(index), self.counter(index) if counter is None else counter
        if method == self.exact:
            return exact_trace(operator)
        if method.estimator == "colouring" and method.vectors not in self._colours:
            self._colours[method.vectors] = colour_rows(self.ensemble.first, method.vectors, self.ensemble.grid)
        passes = []
        with metered(slack=False) as cost:
            for seed in (seeds.derived(self.seed, f"label {repeat}", counter) for repeat in range(method.repeats)):
                if method.estimator == "colouring":
                    colours = self._colours[method.vectors]
                    passes.append(colouring(operator, method.vectors, repeats=1, colours=colours, seed=seed))
                else:
                    passes.append(noise_average(operator, method.vectors, natural_noise(operator), seed, slack=False))
        if len(passes) == 1:
            return passes[0]
        values = np.array([each.value for each in passes])
        mean = mean_of(values.real if self.real_trace else values, cost.applications, slack=cost.slack / len(passes))
        return replace(mean, seconds=cost.seconds)

    @property
    def exact_is_cheap(self) -> bool:
        """Whether it costs no more than the colouring that a default label would otherwise take."""
        return self.ensemble.size <= EXACT_UP_TO or self._exact_price <= _DEFAULT_SOLVES * max(self.budget, 4)

    def choose(self, estimator: str, vectors: int, error: float | None, sample: Sequence[int]) -> Method:
        if estimator == "auto":
            return self.automatic(error, sample)
        if estimator == "exact" or (estimator == "colouring" and vectors >= self.ensemble.size):
            return self.exact
        return Method(estimator, vectors)

    def automatic(self, error: float | None, sample: Sequence[int], repeats: int = 1) -> Method:
        """The cheapest method whose error, in a pilot on a few of the sample's matrices, is at most `error`."""
        vectors = max(self.budget, 4)
        if error == 0 or (error is None and self.exact_is_cheap) or vectors * repeats >= self._exact_price:
            return self.exact
        if error is None:
            error = self._pilot_error("colouring", vectors, sample) / _DEFAULT_GAIN
        allowed, best, price = error * math.sqrt(repeats), self.exact, self._exact_price
        noise = self._pilot_error("hutchinson", vectors, sample)
        if noise**2 * vectors * repeats < allowed**2 * price:
            best = Method("hutchinson", max(math.ceil(vectors * (noise / allowed) ** 2), 1), repeats)
        while vectors * repeats < min(best.solves, price):
            if self._pilot_error("colouring", vectors, sample) <= allowed:
                return Method("colouring", vectors, repeats)
            vectors *= 2
        return best

    @cached_property
    def _exact_price(self) -> int:
        """The solves that take as long as an exact trace."""
        return exact_solves(factored_inverse(first := self.operator(0)) or first, 8 * self.budget)

    def _pilot_error(self, estimator: str, vectors: int, sample: Sequence[int]) -> float:
        """The error of one pass."""
        method = Method(estimator, vectors, _PILOT_REPEATS)
        if method not in self._pilots:
            trials = self.get(method, spread(sample, _PILOT_MATRICES), f"trying {method}")
            self._pilots[method] = math.sqrt(_PILOT_REPEATS * np.mean([each.noise**2 for each in trials]))
            self.pilot_solves += sum(each.solves for each in trials)
        return self._pilots[method]

    def check(self, indices: Sequence[int], sample: Sequence[int]) -> None:
        """Solves each matrix once, so that a bad one stops a run now. Notes whether matrices and traces are complex."""
        ensemble = self.ensemble

        def is_complex(index: int) -> bool:
            operator = self.operator(index)
            noise_average(operator, 1, "gaussian", seed=0)
            return operator.dtype.is_complex

        ensemble.is_complex |= any(ensemble.map(is_complex, indices if ensemble.count else [0], "checking", solves=8))
        self.detect_real_traces(sample)

    def detect_real_traces(self, sample: Sequence[int]) -> None:
        if self.real or self.target.real is not None:
            return
        # Complex matrices may have real traces, as Dirac operators do.
        if self.exact_is_cheap:
            values = np.array([each.value for each in self.get(self.exact, spread(sample, 4), "tracing")])
            self.real_trace = bool((abs(values.imag) <= 10 * (self.target.solver.rtol or 1e-8) * abs(values)).all())
        else:
            self.real_trace = all(self.operator(index).hermitian for index in spread(sample, 4))


def values_of(labels: Sequence[Estimate], real: bool) -> np.ndarray:
    values = np.array([each.value for each in labels])
    return values.real if real else values
