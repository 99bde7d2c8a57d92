"""The commands, called as functions."""

import json
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import torch
from processes import finish, obey_permissions, start
from support import COMPLEX, FAST, ROOT, dense_inverse, fit_arguments, refusal, ring, run_fit, same_bits, write_rings
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import probetrace
from probetrace import estimate, example, fit, report, sweep, tile
from probetrace.commands.cli import exit_status
from probetrace.data.labels import Labeller
from probetrace.runs.findings import normality


def output(capsys, main, *arguments):
    capsys.readouterr()
    assert main([str(each) for each in arguments]) == 0
    return capsys.readouterr().out


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A run on 40 complex files, in a folder whose name is markup."""
    home = tmp_path_factory.mktemp("files")
    files = write_rings(home / "<b>my data", 40, is_complex=True)
    run_fit(home / "run", FAST, files, {"geometry": {"shape": [24]}})
    return home / "run", home / "<b>my data"


def test_a_run_writes_its_folder_and_tensorboard(tmp_path, capsys):
    summary = run_fit(tmp_path / "run")
    out, err = capsys.readouterr()
    assert all(name in out for name in ("learned probes", "constant guess", "Hutchinson", summary["verdict"]))
    assert "training" in err
    events = EventAccumulator(str(tmp_path / "run")).Reload()
    assert [each.step for each in events.Scalars("held_out/error")] == [100, 200, 300]
    for tag in ("train/loss", "train/rate", "held_out/bias", "solver/iterations", "labels/cache_hit_fraction"):
        assert events.Scalars(tag)[-1].step == 300
    assert (events.Tags()["histograms"], events.Tags()["images"]) == (["held_out/deviations"], ["probes"])
    picked = torch.load(tmp_path / "run" / "last.ckpt")["training"]["progress"]["seen"].sum()
    # Labels of 16 solves, 8 exact validation traces probed 4 times, 2 solves a probe an update, 10 line searches.
    assert summary["training_solves"] == picked * 16 + 8 * (24 + 4 * 3) + 300 * 6 + 10 * 6
    assert fit.main(["--config", str(tmp_path / "run" / "config.yaml"), "--out", str(tmp_path / "again")]) == 0
    assert same_bits(tmp_path / "run", tmp_path / "again")


@pytest.mark.parametrize(
    "changes", [[], [COMPLEX, {"training.fused": False}], [FAST, {"schedule": {"kind": "constant"}}]]
)
def test_a_longer_resume_ends_on_the_same_bits(tmp_path, changes):
    run_fit(tmp_path / "whole", *changes, flags=["--updates", "3e1"])
    run_fit(tmp_path / "parts", *changes, flags=["--updates", "7"])
    run_fit(tmp_path / "parts", *changes, flags=["--updates", "30", "--resume"])
    assert same_bits(tmp_path / "whole", tmp_path / "parts")


def test_a_folder_is_never_overwritten_or_resumed_with_other_settings(tmp_path, capsys):
    folder = tmp_path / "run"
    run_fit(folder)
    before = (folder / "last.ckpt").read_bytes()
    assert "finished run" in refusal(capsys, fit.main, fit_arguments(folder))
    changed = [*fit_arguments(folder, {"optimizer": {"kind": "SGD", "momentum": 0.5}}), "--resume"]
    assert "optimizer.momentum was 0.8 and is now 0.5" in refusal(capsys, fit.main, changed)
    assert "made 300 already" in refusal(capsys, fit.main, [*fit_arguments(folder), "--resume", "--updates", "5"])
    run_fit(folder, flags=["--resume"])
    assert (folder / "last.ckpt").read_bytes() == before


def test_default_folders_are_new_and_resume_takes_the_last(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    config = fit_arguments(tmp_path / "tiny", {"training.updates": 2})[:2]
    assert "no run" in refusal(capsys, fit.main, [*config, "--resume"])
    ends = [output(capsys, fit.main, *config, *more).split()[-1] for more in ([], [], ["--resume", "--updates", 3])]
    assert ends == [f"lightning_logs/{name}/last.ckpt" for name in ("tiny", "tiny_2", "tiny_2")]


@pytest.mark.parametrize("fused", [True, False])
def test_divergence_stops_and_keeps_a_good_checkpoint(tmp_path, capsys, fused):
    changes = {"optimizer": {"kind": "SGD", "lr": 5.0}, "training.fused": fused, "training.checkpoint_seconds": 0}
    assert "Lower optimizer.lr" in refusal(capsys, fit.main, fit_arguments(tmp_path / "run", changes))
    assert probetrace.load(tmp_path / "run").probes.abs().max() < 10


def test_labels_are_reused_until_the_files_change(tmp_path, capsys, monkeypatch):
    changes = write_rings(tmp_path / "data"), {"labels.cache": str(tmp_path / "shared.sqlite")}
    run_fit(tmp_path / "first", *changes)
    with monkeypatch.context() as patch:
        patch.setattr(Labeller, "make", lambda *_: pytest.fail("a label was made again"))
        run_fit(tmp_path / "second", *changes)
    assert same_bits(tmp_path / "first", tmp_path / "second")
    scipy.io.mmwrite(tmp_path / "data" / "m_20.mtx", ring(24, 20))
    assert "added, removed" in refusal(capsys, fit.main, [*fit_arguments(tmp_path / "first", *changes), "--resume"])
    scipy.io.mmwrite(tmp_path / "data" / "m_3.mtx", ring(24, 99))
    run_fit(tmp_path / "third", *changes)
    run_fit(tmp_path / "uncached", changes[0])
    assert same_bits(tmp_path / "third", tmp_path / "uncached")


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (ring(25), "mixed sizes"),
        (sp.eye(24, 23), "not square"),
        (sp.diags(np.arange(24.0)), "singular"),
        (ring(24) * np.nan, "nan"),
    ],
    ids=["size", "shape", "singular", "nan"],
)
def test_a_bad_last_file_stops_the_run_before_training(tmp_path, capsys, matrix, cause):
    files = write_rings(tmp_path / "data")
    scipy.io.mmwrite(tmp_path / "data" / "m_19.mtx", matrix)
    message = refusal(capsys, fit.main, fit_arguments(tmp_path / "run", files))
    assert "m_19.mtx" in message
    assert cause in message.lower()
    assert not (tmp_path / "run" / "last.ckpt").exists()
    run_fit(tmp_path / "run", write_rings(tmp_path / "data"))


def test_a_lacking_symmetry_is_reported_and_left_out(tmp_path, capsys):
    summary = run_fit(
        tmp_path / "run", FAST, write_rings(tmp_path / "data", 60), {"geometry": {"shape": [24], "reflections": [0]}}
    )
    assert summary["lacking_symmetries"] == ["reflection of axis 0"]
    assert "warning: the data lacks" in capsys.readouterr().err


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_files_template_is_not_clearly_worse_than_any_baseline(tmp_path, capsys, is_complex):
    write_rings(tmp_path / "data", 100, 64, is_complex)
    flags = "--data", tmp_path / "data" / "*.mtx", "--out", tmp_path / "run", "--updates", 100
    output(capsys, fit.main, "--config", ROOT / "configs" / "files.yaml", *flags)
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["verdict_per_solve"].startswith(
        ("Use the learned", "No clear")
    )


MATRIX_FREE = """
import numpy as np
import probetrace
from probetrace.commands.cli import exit_status

class Shifted:
    def __init__(self, size: int, adjoint: bool = True):
        self.size, self.adjoint = size, adjoint

    def __getitem__(self, index):
        d = 2 + np.random.default_rng(index).random((self.size, 1))
        back = (lambda x: d * x + np.roll(x, -1, 0)) if self.adjoint else None
        return probetrace.as_operator(lambda x: d * x + np.roll(x, 1, 0), self.size, adjoint=back)
"""


def test_a_matrix_free_class_trains_and_is_imported_only_on_request(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(MATRIX_FREE)
    ensemble = {"kind": f"{tmp_path / 'mine.py'}:Shifted", "size": 12}
    summary = run_fit(
        tmp_path / "run",
        FAST,
        {"ensemble": ensemble, "geometry": {"shape": [12]}, "pool": {"size": 20, "dense": False}},
    )
    assert summary["error"] < summary["baselines"][0]["error"] / 3
    assert "--run-code" in refusal(capsys, report.main, [tmp_path / "run"])
    assert "Report" in output(capsys, report.main, tmp_path / "run", "--run-code", "--max-solves", 3)
    lame = fit_arguments(tmp_path / "lame", {"ensemble": ensemble | {"adjoint": False}})
    assert "no adjoint" in refusal(capsys, fit.main, lame)
    assert not (tmp_path / "lame" / "last.ckpt").exists()


def test_estimate_prints_traces(trained, tmp_path, capsys):
    run, data = trained
    scipy.io.mmwrite(tmp_path / "odd.mtx", 5 * ring(24, is_complex=True))
    rows = json.loads(
        output(capsys, estimate.main, run / "last.ckpt", data / "m_39.mtx", tmp_path / "odd.mtx", "--json")
    )
    trace = dense_inverse(ring(24, 39, True)).trace()
    assert abs(complex(rows[0]["value"], rows[0]["value_imag"]) - trace) < 4 * rows[0]["error"] < abs(trace.imag)
    assert [(row["file"], row["in_distribution"]) for row in rows] == [
        (str(data / "m_39.mtx"), True),
        (str(tmp_path / "odd.mtx"), False),
    ]
    assert "OUT OF DISTRIBUTION" in output(capsys, estimate.main, run, tmp_path / "odd.mtx")
    scipy.io.mmwrite(tmp_path / "big.mtx", ring(30))
    assert "big.mtx has size 30" in refusal(capsys, estimate.main, [run, tmp_path / "big.mtx"])
    assert "not a probetrace checkpoint" in refusal(capsys, estimate.main, [tmp_path / "big.mtx", tmp_path / "big.mtx"])


@pytest.mark.parametrize(
    "flags",
    [
        ["--function", "square", "--subset", "first"],
        ["--reference", "colouring", "--reference-solves", 12, "--autocorrelation"],
    ],
)
def test_estimate_gives_the_unbiased_mean(trained, capsys, flags):
    run, data = trained
    mean = json.loads(output(capsys, estimate.main, run, data, "--json", "--mean", "--wanted-error", 0.01, *flags))[
        "mean"
    ]
    truth = np.mean([dense_inverse(ring(24, n, True)).trace() ** (2 if "square" in flags else 1) for n in range(40)])
    assert abs(complex(mean["value"], mean["value_imag"]) - truth) < mean["error"]
    assert mean["suggestion"]["matrices"] >= mean["suggestion"]["references"] >= 2
    assert "Unbiased mean" in output(capsys, estimate.main, run, data, "--mean", *flags)


def test_the_report_is_self_contained_and_names_stay_text(trained, tmp_path, capsys):
    run, data = trained
    shutil.copytree(data, tmp_path / "<i>moved")
    output(capsys, report.main, run / "last.ckpt", "--out", tmp_path, "--data", tmp_path / "<i>moved")
    page, found = (tmp_path / "report.html").read_text(), json.loads((tmp_path / "report.json").read_text())
    assert "&lt;i&gt;moved" in page
    assert not any(each in page for each in ("<i>", "http", "<script"))
    assert found["error"] == json.loads((run / "summary.json").read_text())["error"]
    assert {"Hutch++", "XTrace", "Hutchinson, Z4", "colouring, fixed signs"} < {
        each["name"] for each in found["curves"]
    }
    even = found["break_even"]
    assert even["matrices_by_solves"] == np.ceil(
        (found["training_solves"] + found["calibration_solves"]) / (even["baseline_solves"] - 3)
    )
    (tmp_path / "<i>moved" / "m_0.mtx").unlink()
    assert "not those" in refusal(capsys, report.main, [run, "--out", tmp_path, "--data", tmp_path / "<i>moved"])


def test_heavy_tails_fail_the_normality_test():
    random = np.random.default_rng(0)
    assert normality(random.normal(size=400))["normal"]
    assert not normality(random.standard_t(2, size=400))["normal"]


@pytest.mark.parametrize("size", [96, 4800])
def test_tile_calibrates_a_larger_lattice(tmp_path, capsys, size, monkeypatch):
    """The larger size takes stochastic references, as it would if its exact trace were dear."""
    monkeypatch.setattr(Labeller, "_exact_price", size)
    small = run_fit(tmp_path / "small", FAST, {"solver.method": "lu", "probes.cell": [6], "holdout.calibration": 60})
    output(capsys, tile.main, tmp_path / "small", "--shape", size, "--matrices", 24, "--out", tmp_path / "large")
    model, summary = probetrace.load(tmp_path / "large"), json.loads((tmp_path / "large" / "summary.json").read_text())
    assert (summary["references"] == "exact") == (size == 96)
    assert not model.extrapolated
    assert summary["error_bar"] == pytest.approx(small["error_bar"] * np.sqrt(size / 24), rel=0.5)
    operator = probetrace.inverse(ring(size), method="lu")
    assert model.estimate(operator).value == pytest.approx(
        probetrace.exact_trace(operator).value, abs=4 * summary["error_bar"]
    )
    assert "not a multiple" in refusal(capsys, tile.main, [tmp_path / "small", "--shape", 50])


def test_a_sweep_shares_labels_and_resumes(tmp_path, capsys, monkeypatch):
    arguments = [*fit_arguments(tmp_path / "sweep"), "--vary", "probes.count=2,3"]
    made, make = [], Labeller.make
    monkeypatch.setattr(Labeller, "make", lambda self, *label: made.append(label) or make(self, *label))
    first = output(capsys, sweep.main, *arguments)
    assert len(made) == len(set(made))
    stamp = (tmp_path / "sweep" / "probes.count=2" / "last.ckpt").stat().st_mtime_ns
    assert output(capsys, sweep.main, *arguments) == first
    assert (tmp_path / "sweep" / "probes.count=2" / "last.ckpt").stat().st_mtime_ns == stamp
    assert [each["summary"]["probes"] for each in json.loads((tmp_path / "sweep" / "sweep.json").read_text())] == [2, 3]
    assert (tmp_path / "sweep" / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_an_example_is_copied_but_never_over_a_file(tmp_path, capsys):
    assert "quickstart" in output(capsys, example.main)
    output(capsys, example.main, "files", "--out", tmp_path / "mine.yaml")
    assert (tmp_path / "mine.yaml").read_text() == (ROOT / "configs" / "files.yaml").read_text()
    assert "exists already" in refusal(capsys, example.main, ["files", "--out", tmp_path / "mine.yaml"])


@pytest.mark.parametrize("command", ["fit", "estimate", "report", "tile", "sweep", "sources", "loops", "example"])
def test_help_imports_no_torch(command):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", f"probetrace.{command}", "--help"], capture_output=True, text=True
    )
    assert (result.returncode, result.stdout.startswith("usage:"), " torch" in result.stderr) == (0, True, False)


def test_a_sweep_shows_validation_errors(tmp_path, capsys):
    shown = output(capsys, sweep.main, *fit_arguments(tmp_path / "sweep"), "--vary", "probes.count=2")
    (result,) = json.loads((tmp_path / "sweep" / "sweep.json").read_text())
    assert shown.splitlines()[0] == f"probes.count=2: validation error {result['history'][-1][1]:.3g}"


WIDER_TEST_BLOCK = """
from support import ring

class Wider:
    def __getitem__(self, n):
        return ring(24, n) * (1 + (n >= 3e9) * (n % 3 - 1) / 4)
"""


def test_a_test_block_that_contradicts_the_bar_corrects_it(tmp_path, capsys):
    (tmp_path / "wider.py").write_text(WIDER_TEST_BLOCK)
    summary = run_fit(
        tmp_path / "run", FAST, {"ensemble": {"kind": f"{tmp_path / 'wider.py'}:Wider"}, "geometry": {"shape": [24]}}
    )
    assert "both blocks set a new one" in capsys.readouterr().out
    assert summary["within_error_bar"] < 0.5
    assert probetrace.load(tmp_path / "run").error.item() == summary["error_bar"] > summary["error"] / 2


def test_extending_a_cosine_run_says_that_it_differs(tmp_path, capsys):
    run_fit(tmp_path / "run", FAST, flags=["--updates", "3"])
    run_fit(tmp_path / "run", FAST, flags=["--updates", "5", "--resume"])
    assert "cosine schedule is stretched" in capsys.readouterr().err


def test_a_stray_slurm_rank_still_writes_events(tmp_path):
    environment = {"SLURM_PROCID": "3", "SLURM_NTASKS": "4"}
    assert finish(start(fit_arguments(tmp_path / "run"), tmp_path / "log", None, environment)) == 0
    assert EventAccumulator(str(tmp_path / "run")).Reload().Scalars("validation/error")[-1].step == 300


def test_a_report_on_a_read_only_folder(tmp_path):
    run_fit(tmp_path / "run", {"holdout.test": 4})
    (tmp_path / "run" / "labels.sqlite").chmod(0o444)
    (tmp_path / "run").chmod(0o555)
    assert (
        finish(
            start(["run", "--max-solves", "3"], tmp_path / "log", partial(obey_permissions, tmp_path), main=report.main)
        )
        == 0
    )
    assert (tmp_path / "report_run" / "report.html").exists()


def test_estimate_gives_an_interval(trained, capsys):
    run, data = trained
    (row,) = json.loads(output(capsys, estimate.main, run, data / "m_0.mtx", "--json", "--level", 0.8))
    assert row["half_width"] == probetrace.load(run).estimate(probetrace.inverse(ring(24, 0, True))).half_width(0.8)
    assert "between 0 and 1" in refusal(capsys, estimate.main, [run, data / "m_0.mtx", "--level", 95])


def test_running_out_of_gpu_memory_is_a_message(capsys):
    def exhaust():
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")

    assert "lower training.batch" in refusal(capsys, lambda _: exit_status(exhaust), [])
