"""The `probetrace` command, the demo, shipped names and CSV."""

import csv
import io
import json
import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from support import ROOT, dense_inverse, refusal, ring, run_fit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import probetrace
from probetrace import lattice, training
from probetrace.base.shipped import MODELS
from probetrace.commands.main import main


@pytest.mark.parametrize(
    ("words", "text"),
    [(["--version"], r"probetrace \d+\.\d+"), (["--help"], "estimate"), (["demo", "--help"], "usage: probetrace demo")],
)
def test_it_answers_without_torch(words, text):
    command = [sys.executable, "-X", "importtime", "-m", "probetrace", *words]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert re.search(text, result.stdout)
    assert "argparse" in result.stderr
    assert "torch" not in result.stderr


def test_an_unknown_command_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fitt"])
    assert "invalid choice: 'fitt'" in capsys.readouterr().err


def test_the_demo_leaves_a_report_and_curves(tmp_path, capsys):
    assert (
        main(["demo", "--out", str(tmp_path / "run"), "--set", "ensemble.shape=[5,5,5]", "--set", "plan.error=0.2"])
        == 0
    )
    assert f"tensorboard --logdir {tmp_path}" in capsys.readouterr().out
    assert "The candidates" in (tmp_path / "run/report.html").read_text()
    events = EventAccumulator(str(tmp_path / "run")).Reload()
    assert (
        min(each.value for each in events.Scalars("plan/error"))
        <= events.Scalars("plan/target")[-1].value
        == pytest.approx(0.2)
    )


def test_tensorboard_shows_the_rivals_beside_the_validation_error(tmp_path):
    summary, events = run_fit(tmp_path / "run"), EventAccumulator(str(tmp_path / "run")).Reload()
    for each in summary["baselines"]:
        last = events.Scalars(f"rivals/{each['name']}")[-1]
        assert (last.step, last.value) == (events.Scalars("validation/error")[-1].step, pytest.approx(each["error"]))
    assert len(events.Scalars("validation/constant")) == len(events.Scalars("validation/error"))


def test_shipped_names_and_csv(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = ["m,1.npy", "=1+1.npy", "007", "MAR1", "@é.npy"]
    for seed, name in enumerate(names):
        with (tmp_path / name).open("wb") as file:
            np.save(file, ring(100, seed).toarray())
    assert main(["estimate", "fast_L100", *names, "--csv"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [row["file"] for row in rows] == ["m,1.npy", "./=1+1.npy", "./007", "./MAR1", "./@é.npy"]
    assert float(rows[1]["value"]) == pytest.approx(dense_inverse(ring(100, 1)).trace(), abs=1e-3)
    assert "no such file" in refusal(capsys, main, ["fit", "--config", "no_such"])
    np.save("all.npy", [ring(24, seed).toarray() for seed in range(30)])
    assert main(["fit", "--config", "auto", "--data", "all.npy", "--set", "plan.error=0.3", "--out", "run"]) == 0
    capsys.readouterr()
    assert main(["estimate", "run", "all.npy", "--json"]) == 0
    assert [row["index"] for row in json.loads(capsys.readouterr().out)] == list(range(30))


def test_every_package_and_model_is_installed():
    setup = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {".".join(each.parent.relative_to(ROOT).parts) for each in (ROOT / "probetrace").rglob("__init__.py")}
    assert set(setup["packages"]) == found | {"probetrace.configs", "probetrace.models"}
    assert sorted(setup["package-data"]["probetrace.models"]) == sorted(f"{name}/last.ckpt" for name in MODELS)


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(
        f"{room.__name__}.{name}" for room in (probetrace, training, lattice) for name in room.__all__
    )
