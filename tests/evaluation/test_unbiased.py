import math

import numpy as np
import pytest
from scipy.signal import lfilter

from probetrace import Estimate, InputError, ProbetraceWarning, correction_subset, unbiased_mean

TRIALS = 600


def coverage(draw, truth, subset, **options):
    random, hits = np.random.default_rng(0), []
    for trial in range(TRIALS):
        traces, estimates = draw(random)
        chosen = subset(trial)
        mean = unbiased_mean(estimates, traces[chosen], chosen, **options)
        hits.append([abs(mean.value - truth) <= width for width in (mean.error, mean.half_width(0.95))])
    return np.mean(hits, axis=0)


def assert_nominal(rates):
    assert rates[0] == pytest.approx(0.683, abs=3 * math.sqrt(0.683 * 0.317 / TRIALS))
    assert rates[1] == pytest.approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / TRIALS))


ESTIMATORS = {
    "good": lambda traces, noise: traces + 0.1 * noise,
    "bad": lambda traces, noise: 9 - 1.5 * traces + noise,
}


@pytest.mark.parametrize("how", ["first", "random", "even"])
@pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
@pytest.mark.parametrize(("f", "truth"), [(None, 3), (lambda x: x * x, 10)], ids=["linear", "square"])
def test_intervals_cover_the_truth(how, estimator, f, truth):
    def draw(random):
        traces = 3 + random.normal(size=120)
        return traces, estimator(traces, random.normal(size=120))

    assert_nominal(coverage(draw, truth, lambda trial: correction_subset(120, 60, how, trial), f=f))


def test_a_markov_chain_needs_the_autocorrelation():
    def draw(random):
        traces = lfilter([1], [1, -0.8], random.normal(size=1100))[100:]
        return traces, 0.7 * traces + 0.3 * random.normal(size=1000)

    def subset(trial):
        return correction_subset(1000, 100)

    assert_nominal(coverage(draw, 0, subset, autocorrelation=True))
    assert coverage(draw, 0, subset)[0] < 0.5


def test_with_all_references_it_is_their_plain_mean():
    traces = np.random.default_rng(0).normal(size=(20, 2)) @ [1, 1j]
    mean = unbiased_mean(np.arange(20.0), traces, range(20))
    assert (mean.value, mean.error) == (pytest.approx(traces.mean()), pytest.approx(traces.std(ddof=1) / 20**0.5))


def test_the_suggested_plan_is_the_cheapest():
    traces, errors = np.random.default_rng(0).normal(size=(2, 400))
    mean = unbiased_mean(traces + 0.3 * errors, traces[:100], range(100))
    plan = mean.cheapest(0.02, cost_ratio=50)
    assert mean.per_matrix / plan.matrices + mean.per_reference / plan.references <= 0.02**2
    references = np.arange(math.ceil(mean.per_reference / 0.02**2) + 1, 5000)
    costs = mean.per_matrix / (0.02**2 - mean.per_reference / references) + 50 * references
    assert plan.matrices + 50 * plan.references == pytest.approx(costs.min(), rel=0.01)


def test_noisy_references_with_a_function_warn():
    with pytest.warns(ProbetraceWarning, match="nonlinear"):
        unbiased_mean([1, 2, 3], [Estimate(1.0, 0.1, 9), Estimate(2.5, 0.1, 9)], [0, 1], f=math.exp)


@pytest.mark.parametrize(
    ("references", "indices", "cause"),
    [([1], [0], "2 or more"), ([1, 2], [0, 0], "distinct"), ([1, 2], [0, 3], "0 to 2"), ([1, np.nan], [0, 1], "NaN")],
)
def test_bad_arguments(references, indices, cause):
    with pytest.raises(InputError, match=cause):
        unbiased_mean([1, 2, 3], references, indices)
