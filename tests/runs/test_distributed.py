"""Two real processes, over gloo on loopback, against one."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from gauge_writers import random_field
from processes import finish, start_ranks, updates_saved, wait_until
from support import COMPLEX, FAST, ROOT, fit_arguments, run_fit, same_bits, untimed, write_rings

import probetrace
from probetrace import estimate, fit, loops
from probetrace.lattice.formats.loop_files import read_loops

pytestmark = pytest.mark.xdist_group("ranks")
RECIPES = {
    "paper": [],
    "complex": [FAST, COMPLEX, {"training.batch": 7, "probes.cell": [2, 3], "probes.start": "unit"}],
    "gauss-newton": [FAST, {"optimizer": {"kind": "GaussNewton"}, "pool.dense": False, "solver.method": "lu"}],
    "line search": [FAST, {"optimizer": {"kind": "SGD"}, "training.line_search": 4, "probes.start": "unit"}],
}


def assert_close(first, second):
    one, other = (probetrace.load(each).state_dict() for each in (first, second))
    torch.testing.assert_close(one, other, rtol=1e-7, atol=1e-7)
    one, other = (json.loads((each / "summary.json").read_text()) for each in (first, second))
    assert (one["training_solves"], one["error"]) == (other["training_solves"], pytest.approx(other["error"]))


@pytest.mark.parametrize("recipe", RECIPES)
def test_two_ranks_match_one(tmp_path, recipe):
    run_fit(tmp_path / "one", *RECIPES[recipe])
    ranks = start_ranks(2, fit_arguments(tmp_path / "two", *RECIPES[recipe]), tmp_path / "log")
    assert [finish(each) for each in ranks] == [0, 0], (tmp_path / "log").read_text()
    assert_close(tmp_path / "one", tmp_path / "two")
    assert (tmp_path / "log").read_text().count("Checkpoint:") == 1


@pytest.mark.parametrize("victim", [0, 1])
def test_a_rank_dies_and_the_run_resumes_with_any_number_of_ranks(tmp_path, victim):
    changes = [*RECIPES["complex"], {"training.updates": 120, "training.checkpoint_seconds": 0}]
    whole, folder, log = tmp_path / "whole", tmp_path / "run", tmp_path / "log"
    assert [finish(each) for each in start_ranks(2, fit_arguments(whole, *changes), log)] == [0, 0]
    arguments = [*fit_arguments(folder, *changes), "--resume"]
    ranks = start_ranks(2, arguments, log)
    wait_until(lambda: updates_saved(folder) > 0, ranks[0])
    ranks[victim].kill()
    assert 0 not in [finish(each) for each in ranks]
    assert probetrace.load(folder).record["updates"] < 120
    if victim:
        assert [finish(each) for each in start_ranks(2, arguments, log)] == [0, 0]
        assert same_bits(folder, whole)
    else:
        assert fit.main(arguments) == 0
        assert_close(folder, whole)


def test_one_ranks_bad_file_stops_both(tmp_path):
    files = write_rings(tmp_path / "data")
    (tmp_path / "data" / "m_19.mtx").write_text("junk")
    ranks = start_ranks(2, fit_arguments(tmp_path / "run", files), tmp_path / "log")
    assert [finish(each) for each in ranks] == [2, 2]
    assert "m_19.mtx" in (tmp_path / "log").read_text()


def test_estimate_under_torchrun(tmp_path, capsys):
    run_fit(tmp_path / "run", write_rings(tmp_path / "data"))
    arguments = [str(tmp_path / "run"), str(tmp_path / "data"), "--json", "--mean"]
    capsys.readouterr()
    estimate.main(arguments)
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    result = subprocess.run(
        [*launcher, "-m", "probetrace.estimate", *arguments], capture_output=True, text=True, env=environment
    )
    assert (result.returncode, untimed(json.loads(result.stdout))) == (0, untimed(json.loads(capsys.readouterr().out)))


def test_two_ranks_fit_and_measure_the_loops_that_one_does(tmp_path):
    np.save(tmp_path / "fields.npy", [random_field((4, 4), 1, seed, 0.3).links for seed in range(3)])
    data, log = str(tmp_path / "fields.npy"), tmp_path / "log"
    arguments = ["--config", str(ROOT / "configs/loops.yaml"), "--data", data, "--set", "ensemble.kappa=0.2"]
    assert fit.main([*arguments, "--out", str(tmp_path / "one")]) == 0
    assert [finish(each) for each in start_ranks(2, [*arguments, "--out", str(tmp_path / "two")], log)] == [0, 0]
    assert torch.equal(*(probetrace.load(tmp_path / name).coefficients for name in ("one", "two")))
    arguments = [str(tmp_path / "two"), data, "--products", "2000", "--out"]
    assert loops.main([*arguments, str(tmp_path / "one.h5")]) == 0
    assert [finish(each) for each in start_ranks(2, [*arguments, str(tmp_path / "two.h5")], log, loops.main)] == [0, 0]
    assert np.array_equal(*([row["value"] for row in read_loops(tmp_path / name)[1]] for name in ("one.h5", "two.h5")))


def test_two_ranks_make_one_plan(tmp_path):
    plan = {"ensemble": {"kind": "diffusion", "shape": [5, 5], "mass": 2}, "plan": {"error": 0.01, "solve_seconds": 1}}
    assert [finish(each) for each in start_ranks(2, fit_arguments(tmp_path / "run", plan), tmp_path / "log")] == [0, 0]
    assert probetrace.load(tmp_path / "run").record["plan"]["error"] < 0.02
