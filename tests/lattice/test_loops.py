"""Loops on each time slice, against a dense inverse."""

import json
from functools import partial

import h5py
import numpy as np
import pytest
import torch
from gauge_writers import random_field
from support import ROOT, quiet_trainer, refusal, rms

import probetrace
from probetrace import InputError, ProbetraceWarning, estimate, fit, lattice, report
from probetrace import loops as command
from probetrace.evaluation.timing import Stopwatch
from probetrace.lattice import GaugeField, LevelModule
from probetrace.lattice.dirac import hopping
from probetrace.lattice.dirac.gamma import spin_basis
from probetrace.lattice.formats.loop_files import read_loops
from probetrace.lattice.levels import measurement
from probetrace.lattice.levels.closed import closed_loops, figure_traces
from probetrace.lattice.levels.halves import Basis, Half
from probetrace.lattice.levels.ladder import climbed
from probetrace.lattice.levels.module import whole_momenta
from probetrace.lattice.levels.rivals import rivals
from probetrace.lattice.levels.total import PathModule
from probetrace.training import LevelData, TraceLearner

pytestmark = pytest.mark.xdist_group("loops")


def opened(field):
    links = field.links.copy()
    links[-1, ..., -1, :, :] = 0
    return GaugeField(links)


def dense_loops(field, matrix, momenta):
    spins, sites = 2 ** (len(field.shape) // 2), np.indices(field.shape[:-1]).reshape(len(field.shape) - 1, -1)
    layout = (sites.shape[1], field.shape[-1], spins, field.colours)
    waves = np.exp(-2j * np.pi * (np.array(momenta) / field.shape[:-1]) @ sites)
    return np.einsum("px,xtacxtbc->ptab", waves, matrix.reshape(*layout, *layout))


def exact_loops(field, kappa, momenta, csw=0):
    return dense_loops(field, np.linalg.inv(lattice.wilson(field, kappa, csw=csw).matrix().toarray()), momenta)


PLANE, SPACE = random_field((8, 12), 1, spread=0.35), random_field((2, 4, 2, 4), 3, spread=0.2)
FIELDS = {
    "U(1)": (random_field((6, 10), 1), 10),
    "SU(3) in a plane": (random_field((10, 3), 3), 8),
    "open": (opened(random_field((4, 6), 3)), 8),
    "four dimensions": (random_field((3, 4, 2, 6), 3), 6),
    "order 8": (random_field((4, 4, 4, 5), 1), 8),
}


@pytest.mark.parametrize(("field", "order"), FIELDS.values(), ids=FIELDS)
def test_closed_loops_are_those_of_the_powers_of_h(field, order):
    dirac = lattice.wilson(field, 1.0)
    momenta = whole_momenta([[0] * (len(field.shape) - 1), [1, 1, 0][: len(field.shape) - 1]], field)[0]
    hops, power = dirac.matrix() - probetrace.as_operator(np.eye(dirac.size)).matrix(), np.eye(dirac.size)
    for found in closed_loops(field, dirac._entries.boundary, order, momenta):
        power = hops @ (hops @ power)
        np.testing.assert_allclose(found, dense_loops(field, power, momenta), atol=1e-10 * max(abs(power).max(), 1))
    arguments = field, dirac._entries.boundary, min(order, 6), momenta
    with torch.device("meta"):
        in_torch = figure_traces(*arguments, compiled=False)[1]
    np.testing.assert_allclose(figure_traces(*arguments)[1], in_torch, atol=1e-10)


@pytest.mark.parametrize(("field", "csw", "parity"), [(PLANE, 0, 0), (SPACE, 1.0, 1)], ids=["plane", "clover"])
def test_the_polynomial_kernel_and_its_torch_twin(field, csw, parity, monkeypatch):
    dirac, weights, basis = lattice.wilson(field, 0.1, csw=csw), np.array([0.5, -1, 0.3, 0.2]), Basis(0.9, 0.1, 0.4)
    half = Half(dirac, parity, whole_momenta(None, field)[0])
    rows = (half.sites[:, None] * np.prod(half.spinor) + np.arange(np.prod(half.spinor))).ravel()
    schur = np.linalg.inv(np.linalg.inv(dirac.matrix().toarray())[np.ix_(rows, rows)])
    block = np.random.default_rng(0).normal(size=(half.size, 11)) + 0j
    terms = [0 * block, block]
    for _ in weights[1:]:
        terms.append((schur @ terms[-1] - 0.9 * terms[-1] - 0.1 * terms[-2]) / 0.4)
    wanted, block = np.tensordot(weights, terms[1:], 1), torch.tensor(block)
    np.testing.assert_allclose(half.polynomial(block, weights, basis), wanted, atol=1e-5)
    monkeypatch.setattr(hopping, "COMPILED_DEVICES", ())
    with torch.device("meta"):
        found = half.polynomial(block, weights, basis, compiled=False)
    np.testing.assert_allclose(found, wanted, atol=1e-10)


def fitted(field, kappa, csw=0.0, products=3000, **options):
    model = LevelModule(kappa, csw)
    trainer = quiet_trainer(max_epochs=1)
    trainer.fit(
        TraceLearner(model, optimizer=partial(torch.optim.Adam, lr=1e-7)),
        datamodule=LevelData([field], products, **options),
    )
    return model


def pulls(results, exact):
    return np.array([(each.value - exact) / each.error for each in results])


@pytest.mark.parametrize("case", ["plane", "another size", "open", "clover", "modes", "four dimensions"])
def test_loops_have_no_bias_and_an_honest_error(case):
    field, kappa = (SPACE, 0.12) if case == "four dimensions" else (PLANE, 0.24)
    csw, momenta = 0.7 * (case == "clover"), [[0] * (len(field.shape) - 1), [1] * (len(field.shape) - 1)]
    model = fitted(field, kappa, csw)
    model.layout[1] = 4 * (case == "modes")
    field = {"another size": random_field((10, 6), 1, seed=1, spread=0.35), "open": opened(field)}.get(case, field)
    results = [lattice.loops(model, field, 3000, seed=seed, momenta=momenta) for seed in range(12)]
    exact = exact_loops(field, kappa, momenta, csw)
    found = pulls(results, exact)
    assert rms(found) == pytest.approx(1, abs=0.15)
    assert rms(found.mean(0)) < 1.35 / 12**0.5
    assert 2000 < results[0].products < 3700
    gammas = np.array(list(spin_basis(len(field.shape)).values()))
    wanted = np.einsum("ptab,gba->ptg", exact, gammas)
    projections = [each.projected(gammas) for each in results]
    assert rms([(value - wanted) / error for value, error in projections]) == pytest.approx(1, abs=0.15)


def test_any_coefficients_are_unbiased_and_fitted_ones_are_far_better():
    model, plain, exact = fitted(PLANE, 0.22), LevelModule(0.22), exact_loops(PLANE, 0.22, [[0]])[0]
    assert (
        rms(lattice.loops(model, PLANE, 3000, seed=0).error) < rms(lattice.loops(plain, PLANE, 3000, seed=0).error) / 4
    )
    model.coefficients.data *= 1 + 0.3 * torch.randn(
        model.coefficients.shape, generator=torch.Generator().manual_seed(0)
    )
    assert rms(pulls([lattice.loops(model, PLANE, 3000, seed=seed) for seed in range(10)], exact).mean(0)) < 0.45


def test_the_rivals_are_unbiased():
    dirac, exact = lattice.wilson(PLANE, 0.22, csw=0.5), exact_loops(PLANE, 0.22, [[0]], 0.5)
    for name, setting, ladder in rivals(dirac, 1e-8):
        ladder = ladder._replace(levels=[each._replace(price=20) for each in ladder.levels])
        found = climbed(ladder, dirac, np.zeros((1, 1), int), 4000, np.random.default_rng(0))
        assert 0.6 < rms(pulls([found], exact)) < 1.5, (name, setting)


def test_seeds_devices_and_refusals():
    model = LevelModule(0.2)
    first, other = (lattice.loops(model, PLANE, 1000, seed=seed).value for seed in (0, None))
    with torch.device("meta"):
        assert np.array_equal(first, lattice.loops(model, PLANE, 1000, seed=0).value)
    assert not np.array_equal(first, other)
    with pytest.warns(ProbetraceWarning, match="too few for an error bar"):
        lattice.loops(model, PLANE, 10)
    for arguments, options, message in [
        ((model, random_field((4, 5), 1)), {}, "even extents"),
        ((model, PLANE, -1), {}, "products is -1"),
        ((model, PLANE), {"momenta": [[0.5]]}, "momenta must be"),
        ((model, PLANE), {"momenta": [[0, 0, 1]]}, "momenta must be"),
        ((probetrace.WalkModule(), PLANE), {}, "need a LevelModule"),
    ]:
        with pytest.raises(InputError, match=message):
            lattice.loops(*arguments, **options)
    with pytest.raises(InputError, match="not the operator of these levels"):
        model.estimate(probetrace.inverse(lattice.wilson(PLANE, 0.21)))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loops")
    for seed in range(4):
        np.save(folder / f"field_{seed}.npy", random_field((8, 8), 1, seed, 0.35).links)
    settings = ["--set", "ensemble.kappa=0.22", "--set", "loops.products=3000", "--out", str(folder / "run")]
    arguments = ["--config", str(ROOT / "configs/loops.yaml"), "--data", str(folder / "field_0.npy"), *settings]
    assert fit.main(arguments) == fit.main([*arguments, "--resume"]) == 0
    return folder


def test_a_fit_on_one_field_beats_every_rival_in_products(run, capsys):
    efforts = json.loads((run / "run/summary.json").read_text())["efforts"]
    assert efforts[0]["name"] == "fitted levels"
    assert len(efforts) == 6
    assert list((run / "run").glob("events.*"))
    assert report.main([str(run / "run")]) == 0
    assert "hopping expansion" in (run / "run/report.html").read_text()
    capsys.readouterr()
    assert estimate.main([str(run / "run"), str(run / "field_1.npy"), "--json"]) == 0
    (found,), field = json.loads(capsys.readouterr().out), lattice.read_gauge(run / "field_1.npy")
    assert abs(found["value"] - np.einsum("ptaa->", exact_loops(field, 0.22, [[0]]))) < 4 * found["error"] < 0.1


def test_the_command_resumes_and_writes_what_loops_gives(run, tmp_path, monkeypatch, capsys):
    def arguments(out, *more):
        return [
            str(run / "run"),
            str(run / "field_*.npy"),
            "--out",
            str(tmp_path / out),
            "--products",
            "3000",
            "--momentum",
            "0",
            "--momentum=-1",
            *more,
        ]

    assert command.main(arguments("whole.h5")) == 0
    calls = iter([lattice.loops] * 2)
    with monkeypatch.context() as patch:
        patch.setattr(measurement, "loops", lambda *a, **k: next(calls, interrupt)(*a, **k))
        assert command.main(arguments("cut.h5")) == 130
    assert 0 < len(read_loops(tmp_path / "cut.h5")[1]) < 4
    assert "exists already" in refusal(capsys, command.main, arguments("cut.h5"))
    assert "another run_seed" in refusal(capsys, command.main, arguments("cut.h5", "--resume", "--seed", "1"))
    assert command.main(arguments("cut.h5", "--resume")) == 0
    field = lattice.read_gauge(run / "field_3.npy")
    with h5py.File(tmp_path / "whole.h5") as whole, h5py.File(tmp_path / "cut.h5") as cut:
        assert np.array_equal(whole["value"], cut["value"])
        assert (whole.attrs["format_version"], whole.attrs["kappa"], whole.attrs["boundary"].tolist()) == (
            1,
            0.22,
            [1, -1],
        )
        assert whole["checksum"].asstr()[3] == measurement.checksum(field)
        again = lattice.loops(
            probetrace.load(run / "run"), field, 3000, seed=int(whole["seed"][3]), momenta=[[0], [-1]]
        )
        assert np.array_equal(whole["value"][3], again.value)
        wanted = np.einsum("ptab,gba->ptg", exact_loops(field, 0.22, [[0], [-1]]), whole.attrs["spin_matrices"])
        assert 0.6 < rms((whole["gamma_value"][3] - wanted) / whole["gamma_error"][3]) < 1.4
    (tmp_path / "other.h5").write_text("text")
    assert "not a file of loops" in refusal(capsys, command.main, arguments("other.h5", "--resume"))


def interrupt(*_, **__):
    raise KeyboardInterrupt


@pytest.mark.parametrize("passes", [0, 50])
def test_closed_paths_sum_to_the_hopping_expansion(passes):
    field = random_field((6, 8), 3, spread=0.3)
    hops = np.eye(288) - lattice.wilson(field, 0.2).matrix().toarray()
    series = [np.linalg.matrix_power(hops, power).trace().real for power in range(0, 25, 2)]
    found = PathModule([6, 8], 6, passes)(probetrace.inverse(lattice.wilson(field, 0.2))).item()
    assert found == (pytest.approx(sum(series), abs=0.3) if passes else pytest.approx(sum(series[:4]), rel=1e-10))


@pytest.mark.parametrize("exact_seconds", [1.0, 1000.0])
def test_the_planner_leaves_the_gauge_alone_where_paths_win(tmp_path, monkeypatch, exact_seconds):
    def seconds(self, model):
        return 1e-3 * model.order + 1e-2 * model.passes if isinstance(model, PathModule) else 0.5

    monkeypatch.setattr(Stopwatch, "seconds", seconds)
    monkeypatch.setattr(Stopwatch, "solve_seconds", lambda _: 0.01)
    monkeypatch.setattr(Stopwatch, "exact_seconds", lambda *_: exact_seconds)
    np.save(tmp_path / "fields.npy", [random_field((6, 6), 1, seed, 0.35).links for seed in range(60)])
    settings = ["ensemble.kind=gauge_files", "ensemble.kappa=0.18", "plan.error=0.02"]
    arguments = [
        "--config",
        str(ROOT / "configs/auto.yaml"),
        "--data",
        str(tmp_path / "fields.npy"),
        "--out",
        str(tmp_path / "run"),
    ]
    assert fit.main(arguments + [part for each in settings for part in ("--set", each)]) == 0
    model, fresh = probetrace.load(tmp_path / "run"), [random_field((6, 6), 1, seed, 0.35) for seed in range(100, 130)]
    misses = [
        lattice.estimate(model, each).value - np.einsum("ptaa->", exact_loops(each, 0.18, [[0]])) for each in fresh
    ]
    assert isinstance(model, PathModule)
    assert rms(misses) < 0.025
    assert not any(each.landau_rotations for each in fresh)
    assert estimate.main([str(tmp_path / "run"), str(tmp_path / "fields.npy")]) == 0
