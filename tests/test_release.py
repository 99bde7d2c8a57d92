"""What the first release offered and stored keeps working. The fixtures were written by that release."""

import dataclasses
import importlib
import inspect
import json
import operator
import shutil
import sqlite3

import h5py
import numpy as np
import pytest
import torch
from support import ROOT, dense_inverse, refusal, ring

import probetrace
from probetrace import fit, lattice, report, sources
from probetrace.data import label_cache
from probetrace.data.labels import Labeller
from probetrace.estimators import checkpoint
from probetrace.runs.catalogue import KINDS
from probetrace.runs.settings import Geometry, Settings

FIXTURES = ROOT / "tests" / "fixtures"
SURFACE = json.loads((FIXTURES / "release_1_surface.json").read_text())
# A fixed default seed made the errors of all calls alike, which was a wrong result.
FRESH_NOISE = ("colouring", "dilution", "hierarchical", "hutchinson", "hutchpp", "xtrace")


def assert_accepts(function, released, may_change=()):
    now = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    by_name = {each.name: each for each in now}
    for place, (name, kind, *default) in enumerate(released):
        assert by_name[name].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        assert kind == "KEYWORD_ONLY" or now[place].name == name
        assert not default or name in may_change or repr(by_name[name].default) == default[0]
    added = [each for each in now if each.name not in [name for name, *_ in released]]
    assert all(each.default is not each.empty for each in added)


@pytest.mark.parametrize("name", SURFACE["names"])
def test_a_public_name_keeps_its_arguments(name):
    found = operator.attrgetter(name)(probetrace)
    if isinstance(found, type) and issubclass(found, Exception):
        assert issubclass(found, probetrace.ProbetraceError | UserWarning)
    else:
        assert_accepts(found, SURFACE["names"][name], ["seed"] if name in FRESH_NOISE else [])


@pytest.mark.parametrize("command", SURFACE["commands"])
def test_a_command_keeps_its_flags(command, capsys):
    module, *action = command.split()
    with pytest.raises(SystemExit):
        importlib.import_module(f"probetrace.{module}").main([*action, "--help"])
    assert set(SURFACE["commands"][command]) <= set(capsys.readouterr().out.split())


def test_configuration_keys_keep_their_defaults():
    now = dataclasses.asdict(Settings({}, geometry=Geometry()))
    for section, released in SURFACE["keys"].items():
        assert released.items() <= now[section].items() if isinstance(released, dict) else released == now[section]


@pytest.mark.parametrize("kind", SURFACE["ensembles"])
def test_an_ensemble_keeps_its_keys(kind):
    module, name = KINDS[kind].split(":")
    assert_accepts(getattr(importlib.import_module(module), name), SURFACE["ensembles"][kind])


def test_the_current_formats_have_a_fixture():
    assert (FIXTURES / f"checkpoint_{checkpoint.FORMAT_VERSION}.ckpt").exists()
    assert (FIXTURES / f"labels_{label_cache.FORMAT_VERSION}.sqlite").exists()


def test_a_format_2_run_keeps_its_calibration_and_its_labels(tmp_path, monkeypatch):
    shutil.copy(FIXTURES / "checkpoint_2.ckpt", tmp_path / "last.ckpt")
    shutil.copy(FIXTURES / "labels_2.sqlite", tmp_path / "labels.sqlite")
    found = probetrace.load(tmp_path).estimate(probetrace.inverse(ring(24), 1e-12))
    assert (found.value, found.error, found.half_width(0.9)) == pytest.approx((17.1888023, 0.46202634, 0.45849979))
    monkeypatch.setattr(Labeller, "make", lambda *arguments: pytest.fail("a stored label was made again"))
    arguments = ["--config", str(FIXTURES / "config_1.yaml"), "--out", str(tmp_path), "--resume", "--updates", "900"]
    assert fit.main(arguments) == 0


def test_checkpoint_format_1_gives_its_estimate():
    found = probetrace.load(FIXTURES / "checkpoint_1.ckpt").estimate(probetrace.inverse(ring(24), 1e-12))
    assert found == probetrace.Estimate(pytest.approx(17.622327884), pytest.approx(0.340381753), 3, True)


def test_a_state_dict_of_the_first_release_loads_strictly():
    model = probetrace.ProbeModule(np.zeros((3, 24)))
    model.load_state_dict(torch.load(FIXTURES / "checkpoint_1.ckpt")["state_dict"])
    assert model.estimate(probetrace.inverse(ring(24))).value == pytest.approx(17.622327884)


@pytest.fixture(params=["", "_files"])
def old_run(request, tmp_path, monkeypatch):
    """A finished run of the first release in the working folder, with its data. Gives the arguments to extend it."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rings").mkdir()
    for n in range(24):
        np.save(f"rings/m_{n}.npy", np.round(ring(12, n).toarray() * 1024) / 1024)
    shutil.copy(FIXTURES / f"checkpoint_1{request.param}.ckpt", "last.ckpt")
    shutil.copy(FIXTURES / f"labels_1{request.param}.sqlite", "labels.sqlite")
    updates = probetrace.load(".").record["updates"] * 3 // 2
    config = FIXTURES / f"config_1{request.param}.yaml"
    return ["--config", str(config), "--out", ".", "--resume", "--updates", str(updates)]


def test_a_format_1_run_resumes_on_its_own_labels(old_run, monkeypatch):
    before = probetrace.load(".").record
    made, make = [], Labeller.make
    monkeypatch.setattr(Labeller, "make", lambda *arguments: made.append(arguments) or make(*arguments))
    assert fit.main(old_run) == 0
    # Three of each kind, as a check.
    assert len(made) == 6
    history = probetrace.load(".").record["history"]
    assert (history[:-1], history[-1][0]) == (before["history"], int(old_run[-1]))


def test_a_format_1_run_is_reported_on_its_own_test_block(old_run, tmp_path):
    assert report.main([".", "--max-solves", "3"]) == 0
    found = json.loads((tmp_path / "report.json").read_text())
    assert found["error"] == pytest.approx(0.0767604060 if "files" in old_run[1] else 0.158545770, rel=1e-5)


def test_a_newer_or_foreign_label_cache_is_refused(old_run, tmp_path, capsys):
    database = sqlite3.connect(tmp_path / "labels.sqlite")
    database.execute("PRAGMA user_version = 99")
    database.close()
    assert "label cache format 99" in refusal(capsys, fit.main, old_run)
    (tmp_path / "labels.sqlite").write_text("notes " * 100)
    assert "not a label cache" in refusal(capsys, fit.main, old_run)


def test_sources_of_format_1_are_still_written_and_combined(tmp_path, capsys):
    angles = np.random.default_rng(0).integers(-40, 41, (24, 2, 4, 4))[23] / 64
    np.save(tmp_path / "field.npy", angles)
    common = [str(FIXTURES / "checkpoint_1_gauge.ckpt"), str(tmp_path / "field.npy")]
    assert sources.main(["export", *common, str(tmp_path / "b.h5")]) == 0
    with h5py.File(FIXTURES / "sources_1.h5") as old, h5py.File(tmp_path / "b.h5") as new:
        b = old["sources"][()]
        np.testing.assert_allclose(new["sources"][()], b, atol=1e-6)
        np.testing.assert_equal(dict(new["sources"].attrs), dict(old["sources"].attrs))
    inverse = dense_inverse(lattice.wilson(lattice.GaugeField.from_angles(angles), 0.2))
    with h5py.File(shutil.copy(FIXTURES / "sources_1.h5", tmp_path / "x.h5"), "a") as file:
        file["solutions"] = (b.reshape(2, -1) @ inverse.T).reshape(b.shape)
    capsys.readouterr()
    assert sources.main(["combine", *common, str(tmp_path / "x.h5")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["value"], found["error"]) == (pytest.approx(30.7172343), pytest.approx(0.18736433))
