"""The planner. No test depends on a clock: times are given, or the choice is forced by the error or by a price."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from support import dense_inverse, deviations, fit_arguments, medium, noise, refusal, rms, run_fit

import probetrace
from probetrace import WalkModule, estimate, report, sweep
from probetrace.evaluation.timing import Stopwatch
from probetrace.runs.planning import candidates, study

QUICK = {"training.updates": 5}


@pytest.fixture(autouse=True)
def given_times(monkeypatch):
    """An estimate takes a microsecond for each product and 100 for each solve, and the exact trace takes 50 ms."""

    def seconds(self, model):
        if isinstance(model, probetrace.Baseline):
            return 0.1
        cost = model._read(self.ensemble.operator(self.sample[0], self.targets[0]), 0).cost
        solved = cost.applications if isinstance(model, WalkModule) else len(model.probes)
        return 1e-4 * solved + 1e-6 * cost.products * isinstance(model, WalkModule)

    monkeypatch.setattr(Stopwatch, "seconds", seconds)
    monkeypatch.setattr(Stopwatch, "solve_seconds", lambda _: 1e-4)
    monkeypatch.setattr(Stopwatch, "exact_seconds", lambda *_: 0.05)
    monkeypatch.setattr(candidates, "_NETWORK_UPDATES", 30)


def media(count, shape=(8, 8), first=0, **kind):
    return [medium(shape, seed, **kind) for seed in range(first, first + count)]


def outcomes(model):
    return {each["name"]: each["outcome"] for each in model.record["plan"]["trials"]}


@pytest.mark.parametrize("kind", [{}, {"is_complex": True, "hermitian": False}, {"active": 0.9}], ids=str)
def test_the_quickest_that_meets_the_error_is_chosen_and_holds(kind, capsys):
    model = probetrace.train(media(100, mass=1, **kind), error=0.01, settings=QUICK)
    plan = model.record["plan"]
    assert isinstance(model, WalkModule)
    assert all(
        each["outcome"] == "misses"
        for each in plan["trials"]
        if each["seconds"] < plan["seconds"] and "not tried" not in each["outcome"]
    )
    misses, found = deviations(model, media(80, first=500, mass=1, **kind))
    assert rms(misses) < 0.012
    assert 0.7 < rms([each.error for each in found]) / rms(misses) < 1.4
    assert f"Use {plan['estimator']}: it is the quickest to reach an error of 0.01" in capsys.readouterr().out


def test_the_default_error_is_a_hundredth_of_the_spread():
    matrices = media(40, mass=3)
    plan = probetrace.train(matrices).record["plan"]
    assert plan["wanted_error"] == pytest.approx(
        np.std([dense_inverse(each).trace() for each in matrices]) / 100, rel=0.1
    )


def test_a_loose_error_gets_the_constant_and_an_impossible_one_the_exact_trace(tmp_path):
    matrices = media(30, (4, 5))
    assert probetrace.train(matrices, error=100).record["plan"]["verdict"].startswith("Use the constant guess")
    probetrace.train(matrices, error=1e-9, out=tmp_path / "run", settings=QUICK)
    model = probetrace.load(tmp_path / "run")
    assert model.record["plan"]["verdict"].startswith("Use the exact trace")
    misses, found = deviations(model, media(2, (4, 5), 99))
    assert rms(misses) < 1e-10
    assert found[0].error < 1e-6


@pytest.mark.parametrize("how", ["zero diagonal", "matrix-free", "no inverse"])
def test_matrices_without_walks_are_planned_with_the_other_candidates(how):
    matrices = media(40, (4, 4))
    if how == "zero diagonal":
        matrices = [sp.bmat([[None, each], [each, None]], format="csr") for each in matrices]
    elif how == "matrix-free":
        matrices = [probetrace.as_operator(each.dot, 16, hermitian=True) for each in matrices]
    model = probetrace.train(
        matrices, target="matrix" if how == "no inverse" else "inverse", settings=QUICK | {"plan.seconds": 9}
    )
    assert not isinstance(model, WalkModule)
    assert all("zero on its diagonal" in outcome for name, outcome in outcomes(model).items() if "walks" in name)


def test_the_price_of_a_solve_counts_for_the_exact_trace_too():
    plan = probetrace.train(media(40, mass=3), solve_seconds=7, settings=QUICK).record["plan"]
    assert next(each["seconds"] for each in plan["trials"] if each["name"] == "exact trace") == 7 * 64
    assert (plan["probes"], plan["repaid_after"] < 20) == (0, True)


def test_beyond_exact_labels_it_trains_on_pieces_and_measures_the_bias(monkeypatch):
    monkeypatch.setattr(Stopwatch, "exact_seconds", lambda *_: 1000)
    monkeypatch.setattr(study, "_PIECE_ROWS", 100)
    model = probetrace.train(media(30, (25, 26), mass=1), error=0.04)
    assert "colours with common signs" in model.record["plan"]["references"]
    misses, found = deviations(model, media(20, (25, 26), 500, mass=1))
    assert isinstance(model, WalkModule)
    assert rms(misses) < 0.05
    assert 0.6 < found[0].error / rms(misses) < 3


def test_the_commands_work_on_a_planned_run_of_files_whose_sizes_differ(tmp_path, capsys):
    matrices, run = media(41, mass=2, active=0.9), tmp_path / "run"
    for number, matrix in enumerate(matrices):
        sp.save_npz(tmp_path / f"{'m' if number else 'fresh'}_{number}.npz", matrix)
    recipe = {
        "ensemble": {"kind": "files", "data": str(tmp_path / "m_*")},
        "pool": {},
        "holdout": {},
        "plan": {"error": 0.02},
    }
    summary = run_fit(run, recipe)
    assert run_fit(run, recipe, flags=["--resume"]) == summary
    assert report.main([str(run)]) == 0
    assert summary["estimator"] in (run / "report.html").read_text()
    capsys.readouterr()
    assert estimate.main([str(run), str(tmp_path / "fresh_0.npz"), "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)
    assert abs(found["value"] - dense_inverse(matrices[0]).trace()) < 4 * found["error"] < 0.1
    assert estimate.main([str(run), *map(str, tmp_path.glob("m_*")), "--mean"]) == 0
    assert "plan" in refusal(capsys, sweep.main, [*fit_arguments(tmp_path / "sweep", recipe), "--vary", "seed=1,2"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error": 0}, "plan.error"),
        ({"error": float("nan")}, "plan.error"),
        ({"solve_seconds": -1}, "plan.solve_seconds"),
        ({"error": 1, "estimator": WalkModule()}, "cannot come with an estimator"),
    ],
)
def test_bad_wishes_are_refused(options, message):
    with pytest.raises(probetrace.InputError, match=message):
        probetrace.train(media(10), **options)


@pytest.mark.parametrize("kind", [{}, {"is_complex": True, "hermitian": False}], ids=str)
def test_a_log_det_is_learned(kind):
    model = probetrace.train(media(100, **kind), target="logdet")
    fresh, plan = media(60, first=500, **kind), model.record["plan"]
    found = [model.estimate(probetrace.log(each)) for each in fresh]
    signs, sizes = np.linalg.slogdet([each.toarray() for each in fresh])
    misses = np.array([each.value for each in found]) - sizes - 1j * np.angle(signs)
    assert isinstance(model, WalkModule)
    assert rms(misses) < 1.15 * plan["wanted_error"]
    assert 0.7 < rms([each.error for each in found]) / rms(misses) < 1.4
    with pytest.raises(probetrace.InputError, match=r"pass log\(M\)"):
        model.estimate(probetrace.inverse(fresh[0]))
    if not kind:
        with pytest.raises(probetrace.InputError, match="negative determinant"):
            model.estimate(probetrace.log(sp.diags(np.r_[-1, np.ones(63)]) @ fresh[0]))


def test_determinants_of_either_sign_get_the_exact_answer():
    model = probetrace.train([noise(9, 9, seed=seed) for seed in range(20)], target="logdet", error=100)
    assert model.record["plan"]["estimator"] == "exact log det"
    assert model.estimate(probetrace.log(np.diag([-1.0] + [1.0] * 8))).value == 1j * np.pi


@pytest.mark.parametrize(
    "kind", [{"active": 0.9}, {"is_complex": True}, {"is_complex": True, "hermitian": False}], ids=str
)
def test_a_diagonal_is_learned_with_a_bar_for_each_row(kind, tmp_path):
    probetrace.train(media(40, mass=1, **kind), target="diagonal", out=tmp_path / "run")
    model, fresh = probetrace.load(tmp_path / "run"), media(30, first=500, mass=1, **kind)
    found = [model.estimate(probetrace.inverse(each)) for each in fresh]
    values, bars = (np.concatenate([getattr(each, name) for each in found]) for name in ("value", "error"))
    wanted = np.concatenate([dense_inverse(each).diagonal() for each in fresh])
    assert isinstance(model, probetrace.DiagonalModule)
    assert rms(values - wanted) < 0.011 * rms(wanted)
    # Rare islands of active cells rule the mean square.
    assert (0.6 if "active" in kind else 0.75) < rms(bars) / rms(values - wanted) < 1.25
    assert np.mean(abs(values - wanted) > 3 * bars) < 0.03
    assert np.mean(abs(wanted - values) < np.concatenate([each.half_width(0.9) for each in found])) > 0.87
    np.testing.assert_allclose(model(probetrace.inverse(fresh[0])).detach(), found[0].value, rtol=1e-6)


@pytest.mark.parametrize("error", [0.05, 1e-6])
def test_a_diagonal_from_a_configuration_has_a_picture(tmp_path, capsys, error):
    recipe = {"ensemble": {"kind": "diffusion", "shape": [6, 7], "mass": 1}, "target": "diagonal", "plan.error": error}
    summary = run_fit(tmp_path / "run", recipe)
    assert (summary["estimator"] == "exact diagonal") == (error < 0.01)
    assert np.shape(summary["picture"]["estimate"]) == (6, 7)
    np.testing.assert_allclose(summary["picture"]["estimate"], summary["picture"]["reference"], rtol=5 * error)
    assert report.main([str(tmp_path / "run")]) == 0
    assert "A diagonal" in (tmp_path / "run" / "report.html").read_text()
    sp.save_npz(tmp_path / "m.npz", matrix := medium((6, 7), mass=1))
    arguments = [str(tmp_path / "run"), str(tmp_path / "m.npz")]
    capsys.readouterr()
    assert estimate.main([*arguments, "--json", "--level", "0.9"]) == 0
    np.testing.assert_allclose(
        json.loads(capsys.readouterr().out)[0]["value"], dense_inverse(matrix).diagonal(), rtol=0.3
    )
    assert estimate.main(arguments) == 0
    assert "42 entries" in capsys.readouterr().out
    assert "--mean is for traces" in refusal(capsys, estimate.main, [*arguments, "--mean"])


@pytest.mark.parametrize("way", ["operators", "times"])
def test_an_inverse_times_a_matrix_is_learned(way, tmp_path):
    factor, matrices, fresh = medium((8, 8), 999), media(100, mass=1), media(50, first=500, mass=1)

    def product(matrix):
        return probetrace.inverse(matrix) @ probetrace.as_operator(factor)

    if way == "times":
        sp.save_npz(tmp_path / "b.npz", factor)
        model = probetrace.train(matrices, error=0.06, settings=QUICK | {"times": str(tmp_path / "b.npz")})
    else:
        model = probetrace.train([product(each) for each in matrices], error=0.06, settings=QUICK)
    misses = [model.estimate(product(each)).value - (dense_inverse(each) @ factor).trace() for each in fresh]
    assert isinstance(model, WalkModule)
    assert rms(misses) < 0.07


@pytest.mark.parametrize("target", ["logdet", "diagonal"])
def test_other_targets_beyond_exact_labels(monkeypatch, target):
    monkeypatch.setattr(Stopwatch, "exact_seconds", lambda *_: 1000)
    monkeypatch.setattr(study, "_PIECE_ROWS", 100)
    model, fresh = probetrace.train(media(30, (25, 26), mass=1), target=target), medium((25, 26), 99, mass=1)
    found = model.estimate((probetrace.log if target == "logdet" else probetrace.inverse)(fresh))
    wanted = np.linalg.slogdet(fresh.toarray())[1] if target == "logdet" else dense_inverse(fresh).diagonal()
    assert isinstance(model, WalkModule)
    assert 0 < rms(found.value - wanted) < 3 * rms(found.error)
