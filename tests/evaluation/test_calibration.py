"""Error bars and intervals hold: for few matrices and many, heavy tails, noisy references and coarse arithmetic."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from support import ROOT, dense_inverse, deviations, ring, rms

import probetrace
from probetrace import Baseline, Estimate, Grid, ProbeModule, ProbetraceWarning, inverse
from probetrace.estimators.estimator import Reading
from probetrace.evaluation.calibration import calibrate_from
from probetrace.evaluation.error_bars import contradicts
from probetrace.linalg.cost import Cost

pytestmark = pytest.mark.filterwarnings("ignore::probetrace.ProbetraceWarning")
ERRORS = {
    "normal": lambda random, values: random.normal(size=values.shape),
    "laplace": lambda random, values: random.laplace(size=values.shape),
    "skewed": lambda random, values: random.chisquare(4, values.shape),
    "heavy": lambda random, values: random.standard_t(4, values.shape),
    "growing": lambda random, values: values * random.normal(size=values.shape) / 10,
}


def calibrated(values, references, **options):
    model = ProbeModule(np.ones((1, 1)))
    references = [each if isinstance(each, Estimate) else Estimate(each, 0.0, 1) for each in references]
    calibrate_from(model, [Reading(np.array([each]), Cost()) for each in values], references, **options)
    return model


def estimates_at(model, values):
    return [model._concluded(Reading(np.array([each]), Cost())) for each in values]


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize("count", [10, 200])
def test_three_bars_hold_for_nearly_every_calibration_set(kind, count):
    random, beyond, ratios, held = np.random.default_rng(0), [], [], []
    for _ in range(40):
        values = random.lognormal(2, 0.6, count + 300)
        traces = values + 7 + ERRORS[kind](random, values)
        found = estimates_at(calibrated(values[:count], traces[:count]), values[count:])
        misses, bars = abs(traces[count:] - [each.value for each in found]), np.array([each.error for each in found])
        beyond.append(np.mean(misses > 3 * bars))
        ratios.append(rms(bars) / rms(misses))
        held.append(np.mean(misses[::6] <= [each.half_width(0.95) for each in found[::6]]))
    assert np.mean(beyond) < 0.02
    assert np.quantile(beyond, 0.85) <= 0.03
    assert np.mean(held) > 0.94
    assert count < 200 or 0.8 < np.quantile(ratios, 0.25) < np.quantile(ratios, 0.75) < 1.25


ESTIMATORS = {
    "probes": lambda: ProbeModule(probetrace.colouring_probes(ring(32), 4)),
    "constant": lambda: Baseline("constant"),
    **{name: lambda name=name: Baseline(name, 6) for name in ("hutchinson", "hutchpp", "xtrace")},
    "colouring": lambda: Baseline("colouring", 4, repeats=1, colours=np.arange(32) % 4),
    "dilution": lambda: Baseline("dilution", 4, grid=Grid((16,), 2)),
    "hierarchical": lambda: Baseline("hierarchical", 4, grid=Grid((32,))),
}


@pytest.fixture(scope="module", params=[False, True], ids=["real", "complex"])
def inverses(request):
    return [dense_inverse(ring(32, seed, request.param)) for seed in range(600)]


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("count", [10, 200])
def test_every_estimator_gets_an_honest_bar(name, count, inverses):
    model, traces = ESTIMATORS[name](), np.array([each.trace() for each in inverses])
    readings = [model._read(each, seed) for seed, each in enumerate(inverses[:count])]
    calibrate_from(model, readings, [Estimate(each, 0.0, 0) for each in traces[:count]], scale=True)
    found = [model.estimate(each, seed=1000 + seed) for seed, each in enumerate(inverses[200:])]
    misses, bars = abs(traces[200:] - [each.value for each in found]), np.array([each.error for each in found])
    assert np.mean(misses > 3 * bars) <= 0.03
    assert count < 200 or 0.75 < rms(bars) / rms(misses) < 1.25


def test_the_bar_follows_an_error_that_grows_with_the_trace_and_no_other():
    random = np.random.default_rng(0)
    values = random.uniform(10, 100, 300)
    growing, level = (calibrated(values, values + each * random.normal(size=300)) for each in (values / 100, 0.5))
    assert [each.error for each in estimates_at(growing, [15, 90])] == pytest.approx([0.15, 0.9], rel=0.3)
    assert len({each.error for each in estimates_at(level, [15, 90])}) == 1


@pytest.mark.parametrize("imaginary", [0, 3])
def test_only_the_real_parts_noise_is_taken_from_a_real_traces_bar(imaginary):
    random = np.random.default_rng(0)
    values = random.normal(size=4000)
    traces = values + random.normal(size=(4000, 3)) @ [1, 1, 1j * imaginary]
    model = calibrated(values, [Estimate(each, math.hypot(1, imaginary), 1) for each in traces])
    assert model.error.item() == pytest.approx(1, rel=0.15)


def test_references_with_one_seed_share_their_error():
    matrices = [ring(40, seed) for seed in range(60)]
    model, operators = ProbeModule(probetrace.colouring_probes(matrices[0], 10)), list(map(inverse, matrices))
    references = [probetrace.hutchinson(each, 8, seed=3) for each in operators]
    with pytest.warns(ProbetraceWarning, match="same seed"):
        probetrace.calibrate(model, operators, references)
    misses, found = deviations(model, [ring(40, seed) for seed in range(100, 120)])
    assert 0.3 < rms(misses) < 3 * found[0].error
    with pytest.warns(ProbetraceWarning, match="same seed"):
        mean = probetrace.unbiased_mean([model.estimate(each) for each in operators], references, range(60))
    assert abs(mean.value - np.mean([dense_inverse(each).trace() for each in matrices])) < 3 * mean.error


def test_a_repeated_matrix_counts_once():
    values, errors = np.random.default_rng(0).normal(size=(2, 6))
    assert (
        calibrated(np.tile(values, 30), np.tile(values + errors, 30)).error == calibrated(values, values + errors).error
    )


def test_a_chain_counts_for_fewer_matrices_and_too_few_have_no_bar():
    random, pulls = np.random.default_rng(0), []
    for _ in range(200):
        errors = lfilter([0.19**0.5], [1, -0.9], random.normal(size=260))[200:]
        model = calibrated(np.arange(60.0), np.arange(60) + errors, correlation=0.9)
        pulls += list((random.normal(size=20) - model.bias.item()) / model.error.item())
    assert np.mean(np.abs(pulls) > 3) < 0.01
    with pytest.warns(ProbetraceWarning, match="no honest"):
        model = calibrated(np.arange(5.0), np.arange(5) + errors[:5], correlation=0.9)
    with pytest.warns(ProbetraceWarning, match="no honest"):
        assert model.estimate(np.eye(1)).interval() == (-math.inf, math.inf)


def test_an_interval_says_when_its_level_is_beyond_the_data():
    values, errors = np.random.default_rng(0).normal(size=(2, 30))
    (found,) = estimates_at(calibrated(values, values + errors), [0.0])
    with warnings.catch_warnings(action="error"):
        assert found.half_width(0.95) == pytest.approx(abs(errors - errors.mean()).max() * 30 / 29)
    with pytest.warns(ProbetraceWarning, match="99 calibration matrices"):
        found.interval(0.99)


def test_fresh_deviations_contradict_only_a_bar_that_is_too_small():
    pulls = np.random.default_rng(0).normal(size=(200, 10))
    assert np.mean([contradicts(each) for each in pulls]) < 0.03
    assert np.mean([contradicts(2.5 * each) for each in pulls]) > 0.9


def nudged(model):
    model.probes.data[:, ::3] *= 1.001
    return model


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda model: model, {"rtol": 1e-3, "method": "bicgstab"}, "lower rtol"),
        (lambda model: model.half(), {}, "rounded"),
        (lambda model: model.bfloat16().double(), {}, "rounded"),
        (nudged, {}, "changed"),
    ],
)
def test_coarse_solves_and_changed_probes_widen_the_bar(change, options, cause):
    model = change(probetrace.load(ROOT / "lightning_logs" / "fast_L100"))
    for matrix in (ring(100, seed) for seed in range(10)):
        with pytest.warns(ProbetraceWarning, match=cause):
            found = model.estimate(inverse(matrix, **options))
        assert abs(found.value - dense_inverse(matrix).trace()) < 3 * found.error


def test_the_default_solver_and_single_precision_probes_leave_the_bar_alone():
    model = probetrace.load(ROOT / "lightning_logs" / "fast_L100")
    with warnings.catch_warnings(action="error"):
        for each in (model, model.to(torch.float32)):
            assert each.estimate(inverse(ring(100))).error == pytest.approx(model.error.item(), rel=0.2)
