"""Nothing is lost: after any stop the checkpoint opens, and --resume ends on an undisturbed run's bits."""

import itertools
import json
import os
import resource
import signal
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from processes import finish, obey_permissions, start, updates_saved, wait_until
from support import COMPLEX, FAST, fit_arguments, refusal, run_fit, same_bits, untimed

import probetrace
from probetrace import fit
from probetrace.data.label_cache import LabelCache
from probetrace.training import TraceLearner

pytestmark = pytest.mark.xdist_group("crashes")
RECIPES = {
    "paper": [{"pool.size": 3000, "training.updates": 25_000, "training.validate_every": 250}],
    "fast": [FAST, COMPLEX, {"training.updates": 250, "training.keep_best": True, "probes.cell": [2, 3]}],
}
OFTEN = {"training.checkpoint_seconds": 0}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    home = tmp_path_factory.mktemp("undisturbed")
    for name, changes in RECIPES.items():
        run_fit(home / name, *changes)
    return home


def arguments_for(folder, recipe="fast"):
    return [*fit_arguments(folder, *RECIPES[recipe], OFTEN), "--resume"]


def assert_recovers(folder, undisturbed, recipe="fast"):
    probetrace.load(folder)
    assert not (folder / "summary.json").exists()
    run_fit(folder, *RECIPES[recipe], flags=["--resume"])
    assert same_bits(folder, undisturbed / recipe)
    assert untimed(json.loads((folder / "summary.json").read_text())) == untimed(
        json.loads((undisturbed / recipe / "summary.json").read_text())
    )


def die_in_checkpoint_write():
    """With half of the third checkpoint on the disk."""
    sync, calls = os.fsync, []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == 4:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        sync(descriptor)

    os.fsync = fsync


def die_in_label_write():
    def store(self, method, labels):
        with self._transaction() as database:
            database.execute("PRAGMA cache_size = 1")
            rows = [(method, key, 1e9) for key in labels] + [("junk", str(n), 0) for n in range(9000)]
            database.executemany("INSERT OR REPLACE INTO traces VALUES (?, ?, ?, NULL, 0, 1, 0, 0)", rows)
            os.kill(os.getpid(), signal.SIGKILL)

    LabelCache.store = store


@pytest.mark.parametrize("recipe", RECIPES)
def test_sigkill_at_random_moments(tmp_path, undisturbed, recipe):
    folder, random = tmp_path / "run", np.random.default_rng(0)
    for death in [die_in_label_write, *[None, None, None, die_in_checkpoint_write] * 3]:
        before = updates_saved(folder)
        process = start(arguments_for(folder, recipe), tmp_path / "log", death)
        if death is None:
            if random.random() < 0.75:
                wait_until(lambda before=before: updates_saved(folder) > before, process)
            time.sleep(random.uniform(0, 0.06))
            process.kill()
        assert finish(process) == -signal.SIGKILL
        assert updates_saved(folder) >= before
    assert updates_saved(folder) > 0
    assert_recovers(folder, undisturbed, recipe)


def signal_within_a_chunk(number, times=1):
    step, calls = TraceLearner.training_step, itertools.count()

    def training_step(self, chunk):
        if next(calls) == 3:
            for _ in range(times):
                signal.raise_signal(number)
        return step(self, chunk)

    TraceLearner.training_step = training_step


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
def test_a_signal_saves_and_stops(tmp_path, undisturbed, number, recipe):
    folder, log = tmp_path / "run", tmp_path / "log"
    rarely = "--set", "training.checkpoint_seconds=1e6"
    process = start([*arguments_for(folder, recipe), *rarely], log, partial(signal_within_a_chunk, number))
    assert finish(process) == 128 + number
    assert "Traceback" not in log.read_text()
    assert updates_saved(folder) > 0
    assert_recovers(folder, undisturbed, recipe)


def test_a_second_ctrl_c_stops_at_once(tmp_path, undisturbed):
    folder = tmp_path / "run"
    process = start(arguments_for(folder), tmp_path / "log", partial(signal_within_a_chunk, signal.SIGINT, 2))
    assert finish(process) == 130
    assert_recovers(folder, undisturbed)


def limit_file_size(size):
    """Writes beyond it fail, as they do on a full disk."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def half_done(folder, recipe="fast"):
    process = start(arguments_for(folder, recipe), folder.with_suffix(".log"))
    wait_until(lambda: updates_saved(folder) > 0, process)
    return process


@pytest.mark.parametrize(("recipe", "room"), [("fast", 3000), ("fast", 40_000), ("paper", 90_000)])
def test_a_full_disk(tmp_path, undisturbed, recipe, room):
    """In turn the checkpoint, the events and the labels are what no longer fits."""
    folder = tmp_path / "run"
    process = half_done(folder, recipe)
    process.kill()
    finish(process)
    assert finish(start(arguments_for(folder, recipe), tmp_path / "log", partial(limit_file_size, room))) == 2
    assert "error: cannot use" in (tmp_path / "log").read_text()
    assert "Traceback" not in (tmp_path / "log").read_text()
    assert_recovers(folder, undisturbed, recipe)


@pytest.mark.skipif(not Path("/proc").exists(), reason="needs Linux")
def test_a_folder_that_becomes_unwritable(tmp_path, undisturbed):
    folder = tmp_path / "run"
    process = start(arguments_for(folder), tmp_path / "log", obey_permissions)
    wait_until(lambda: updates_saved(folder) > 0, process)
    folder.chmod(0o555)
    assert finish(process) == 2
    assert finish(start(arguments_for(folder), tmp_path / "log", obey_permissions)) == 2
    assert (tmp_path / "log").read_text().count("error: cannot use") == 2
    folder.chmod(0o755)
    assert_recovers(folder, undisturbed)


def test_two_runs_cannot_share_a_folder(tmp_path, capsys):
    folder = tmp_path / "run"
    process = half_done(folder)
    os.kill(process.pid, signal.SIGSTOP)
    try:
        assert "another run is using" in refusal(capsys, fit.main, arguments_for(folder))
    finally:
        process.kill()
        finish(process)
    assert "add --resume" in refusal(capsys, fit.main, arguments_for(folder)[:-1])
