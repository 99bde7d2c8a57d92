"""What a release stored keeps opening: a run of each format version, and the shipped runs."""

import json
import shutil
import sqlite3

import numpy as np
import pytest
from support import ROOT, dense_inverse, refusal, ring

import probetrace
from probetrace import checkpoint, fit
from probetrace.catalogue import open_problem, stored_config
from probetrace.evaluation import label_cache
from probetrace.evaluation.labels import Labeller

FIXTURES = ROOT / "tests" / "fixtures"
# The most error allowed on fresh matrices.
SHIPPED = {
    "paper_L100": 0.025,
    "paper_L1000": 0.1,
    "fast_L100": 0.0015,
    "fast_L1000": 4e-5,
    "diffusion_16": 0.05,
    "anderson": 0.17,
}


def test_the_current_formats_have_a_fixture():
    assert (FIXTURES / f"checkpoint_{checkpoint.FORMAT_VERSION}.ckpt").exists()
    assert (FIXTURES / f"labels_{label_cache.FORMAT_VERSION}.sqlite").exists()


def test_checkpoint_format_1_gives_its_estimate():
    found = probetrace.load(FIXTURES / "checkpoint_1.ckpt").estimate(probetrace.inverse(ring(24), 1e-12))
    assert found == probetrace.Estimate(pytest.approx(17.622327884), pytest.approx(0.340381753), 3, True)


@pytest.fixture
def old_run(tmp_path):
    shutil.copy(FIXTURES / "checkpoint_1.ckpt", tmp_path / "last.ckpt")
    shutil.copy(FIXTURES / "labels_1.sqlite", tmp_path / "labels.sqlite")
    return ["--config", str(FIXTURES / "config_1.yaml"), "--out", str(tmp_path), "--resume", "--updates", "900"]


def test_a_format_1_run_resumes_on_its_own_labels(old_run, tmp_path, monkeypatch):
    monkeypatch.setattr(Labeller, "make", lambda *_: pytest.fail("a stored label was not found"))
    assert fit.main(old_run) == 0
    assert [entry[0] for entry in probetrace.load(tmp_path).record["history"]] == [0, 300, 600, 900]


def test_a_newer_or_foreign_label_cache_is_refused(old_run, tmp_path, capsys):
    database = sqlite3.connect(tmp_path / "labels.sqlite")
    database.execute("PRAGMA user_version = 99")
    database.close()
    assert "label cache format 99" in refusal(capsys, fit.main, old_run)
    (tmp_path / "labels.sqlite").write_text("notes " * 100)
    assert "not a label cache" in refusal(capsys, fit.main, old_run)


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_run_holds_on_fresh_matrices(name):
    folder = ROOT / "lightning_logs" / name
    model, summary = probetrace.load(folder), json.loads((folder / "summary.json").read_text())
    problem = open_problem(stored_config(model, name, {"ensemble.seed": 77}).settings)
    count = 40 if problem.size == 1000 else 150
    deviations = [
        model.estimate(problem.operator(n)).value - dense_inverse(problem.matrix(n)).trace() for n in range(count)
    ]
    assert summary["error"] <= SHIPPED[name]
    assert np.sqrt(np.mean(np.abs(deviations) ** 2)) == pytest.approx(summary["error_bar"], rel=0.3)
    assert sum(each.stat().st_size for each in folder.iterdir()) < 3e6
