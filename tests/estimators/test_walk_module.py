"""`WalkModule`: its sum, its calibration, its guards and its checkpoint."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from support import dense_inverse, deviations, medium, noise, rms

import probetrace
from probetrace import InputError, ProbeModule, ProbetraceWarning, WalkModule, calibrate, inverse

KINDS = {"real": {}, "complex": {"is_complex": True, "hermitian": False}}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def calibrated(model, count=60, shape=(8, 8), **kind):
    calibrate(model, [inverse(medium(shape, seed, **kind)) for seed in range(count)])
    return model


@each_kind
@pytest.mark.parametrize(
    "options",
    [{"degree": 0}, {"degree": 6}, {"degree": 60, "solve": False}],
    ids=["form", "form and moments", "no solve"],
)
def test_with_a_colour_for_each_row_the_unfitted_sum_is_the_trace(kind, options):
    matrix = medium((3, 4), mass=4, **kind)
    for probes in (12, ProbeModule(np.eye(12))):
        assert WalkModule(4, probes, **options)(inverse(matrix)).item() == pytest.approx(dense_inverse(matrix).trace())


@each_kind
def test_each_part_lowers_the_error_and_the_bar_is_honest(kind):
    fresh, errors = [medium((8, 8), seed, **kind) for seed in range(1000, 1100)], []
    for model in WalkModule(2), WalkModule(8), WalkModule(8, 21, degree=12, solve=False):
        misses, found = deviations(calibrated(model, 100, **kind), fresh)
        errors.append(rms(misses))
        assert 0.7 < rms([each.error for each in found]) / errors[-1] < 1.4
        assert (found[0].solves, found[0].products > 0) == (0, True)
    assert errors[0] > 1.2 * errors[1] > 1.5 * errors[2]


def test_the_cost_counts_solves():
    assert calibrated(WalkModule(4, 5, degree=4), 10).estimate(inverse(medium((8, 8), 99))).solves == 5


@pytest.mark.parametrize("count", [1, 4])
def test_at_a_new_size_it_warns_until_its_bias_is_measured_there(count):
    model, large = calibrated(WalkModule(6)), [medium((24, 24), seed) for seed in range(20)]
    with pytest.warns(ProbetraceWarning, match="about 64 rows, so at other sizes"):
        before, found = deviations(model, large[count:])
    assert not any(each.in_distribution for each in found)
    calibrate(model, map(inverse, large[:count]))
    after, found = deviations(model, large[count:])
    assert all(each.in_distribution for each in found)
    assert rms(after) < rms(before) / 2
    assert 0.7 < found[0].error / rms(after) < 4


def test_a_diverging_series_is_refused_in_use_and_in_calibration():
    model, steep = calibrated(WalkModule(8), 10), medium((8, 8), mass=-1.2)
    for use in (model, model.estimate):
        with pytest.raises(InputError, match="series of closed walks diverges"):
            use(inverse(steep))
    with pytest.raises(InputError, match="series of closed walks diverges"):
        calibrate(WalkModule(8), map(inverse, [steep, *(medium((8, 8), seed) for seed in range(9))]))


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (np.eye(3), r"pass inverse\(M\)"),
        (inverse(probetrace.as_operator(lambda x: 2 * x, 3, hermitian=True)), "matrix-free"),
        (inverse(torch.eye(3, requires_grad=True)), "no derivative"),
        (inverse(sp.csr_matrix(np.eye(3)[::-1])), "zero on its diagonal, in row 0"),
    ],
)
def test_what_has_no_walks_is_refused(operator, message):
    with pytest.raises(InputError, match=message):
        WalkModule()(operator)


@pytest.mark.parametrize(
    "arguments",
    [
        {"order": -1},
        {"order": 2.5},
        {"order": 1, "horizon": 4},
        {"degree": 2},
        {"probes": 3, "solve": False},
        {"probes": 0},
    ],
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(InputError):
        WalkModule(**arguments)


@each_kind
def test_the_derivative_in_the_probes_matches_a_difference(kind):
    start, step = (noise(2, 12, seed=seed, is_complex=bool(kind)) for seed in range(2))
    operator = inverse(medium((3, 4), **kind), method="lu")
    model, above, below = (WalkModule(2, ProbeModule(start + size * step), degree=5) for size in (0, 1e-4, -1e-4))
    model(operator).real.backward()
    difference = (above(operator) - below(operator)).real.item() / 2e-4
    assert np.vdot(model.probes.probes.grad, step).real == pytest.approx(difference, rel=1e-6)


@each_kind
@pytest.mark.parametrize("probes", [None, 5, "module"])
def test_a_checkpoint_holds_all_of_it_and_every_tensor_names_its_device(tmp_path, kind, probes):
    probes = ProbeModule(noise(3, 64)) if probes == "module" else probes
    model = calibrated(WalkModule(4, probes, degree=0 if probes is None else 3, horizon=4), 12, **kind)
    probetrace.save(model, tmp_path / "model.ckpt")
    matrix = medium((8, 8), 99, **kind)
    wanted = model.estimate(inverse(matrix))
    with torch.device("meta"):
        found = model.estimate(inverse(matrix, method="torch"))
    assert found.value == pytest.approx(wanted.value)
    found = probetrace.load(tmp_path / "model.ckpt").estimate(inverse(matrix))
    assert (found.value, found.error) == (wanted.value, wanted.error)
