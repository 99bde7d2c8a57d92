"""A matrix is known by its content: in splits, in labels, and in all that is kept."""

import errno
import fcntl
import shutil
import sqlite3

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from gauge_writers import random_unitary
from scipy.signal import lfilter
from support import (
    FAST,
    ROOT,
    dense_inverse,
    deviations,
    fit_arguments,
    refusal,
    ring,
    rms,
    run_fit,
    same_bits,
    write_rings,
)

import probetrace
from probetrace import InputError, ProbetraceWarning, Target, fit, lattice, tile
from probetrace.data.label_cache import LabelCache
from probetrace.data.labels import Labeller
from probetrace.data.splits import BLOCKS, split
from probetrace.data.user import as_ensemble
from probetrace.lattice.ensemble import GaugeFiles

CLASS = """
import numpy as np
import probetrace

class Chain:
    def __init__(self):
        self.size, self.entries = 12, np.zeros((12, 12))

    def __getitem__(self, index):
        hop = np.roll(np.eye(12), 1, 0)
        self.entries[:] = np.diag(np.random.default_rng({seed}).uniform(2.5, 3.5, 12) + {shift}) - hop - hop.T
        return {result}
"""


def chain(folder, seed="index", shift="0", result="self.entries.copy()"):
    (folder / "chain.py").write_text(CLASS.format(seed=seed, shift=shift, result=result))
    return {"ensemble": {"kind": f"{folder / 'chain.py'}:Chain"}, "pool": {"size": 20, "dense": False}}


def contents(matrices, **options):
    ensemble = as_ensemble(matrices)
    splits = split(ensemble, **options)
    return [[ensemble.key(index) for index in getattr(splits, name)] for name in BLOCKS]


def test_the_key_is_the_same_for_every_storage_and_changes_with_any_entry():
    matrix, other = sp.csr_matrix(np.round(ring(6).toarray() * 64)), np.round(ring(6).toarray() * 64)
    padded = sp.coo_matrix(
        (np.append(matrix.data, 0), [np.append(each, n) for each, n in zip(matrix.nonzero(), (0, 3), strict=True)])
    )
    other[5, 2] = 1e-300
    ensemble = as_ensemble([matrix, matrix.toarray(), matrix.astype(np.float32), matrix.astype(complex), padded, other])
    assert [ensemble.key(index) == ensemble.key(0) for index in range(6)] == [True] * 5 + [False]


def test_splits_do_not_depend_on_order_or_repeats():
    matrices = [ring(12, seed) for seed in range(40)]
    with pytest.warns(ProbetraceWarning, match="80 of 120 matrices repeat"):
        repeated = contents(matrices[::-1] + matrices + [each.astype(np.float32) for each in matrices])
    assert repeated == contents(matrices)


def test_a_field_in_another_gauge_is_the_same_matrix(tmp_path):
    random = np.random.default_rng(0)
    fields = [lattice.GaugeField.from_angles(each) for each in random.normal(size=(12, 2, 4, 4))]
    np.save(tmp_path / "a.npy", [each.links for each in fields])
    np.save(tmp_path / "b.npy", [each.transformed(random_unitary(random, (4, 4), 1)).links for each in fields])
    with pytest.warns(ProbetraceWarning, match="12 of 24"):
        assert sorted(split(GaugeFiles(data=str(tmp_path), kappa=0.1)).indices) == list(range(12))


@pytest.mark.parametrize("disorder", [0, 0.01, 0.3])
@pytest.mark.parametrize("inner", [1, 2, 10])
def test_every_block_of_a_sweep_spans_it(disorder, inner):
    shifts = [(a, b) for a in np.geomspace(1, 9, 200 // inner) for b in np.linspace(0, 0.4, inner)]
    matrices = [a * sp.eye(20) + b * sp.eye(20, k=1) + disorder * ring(20, n) for n, (a, b) in enumerate(shifts)]
    splits = split(as_ensemble(matrices))
    assert splits.correlation == 0
    assert all(np.ptp(getattr(splits, name)) > 120 for name in BLOCKS)


@pytest.mark.parametrize("correlation", [0.6, 0.9])
def test_a_markov_chain_is_cut_into_stretches(correlation):
    walk = lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(300, 30)), axis=0)[100:]
    ensemble = as_ensemble([sp.diags(30 + each) for each in walk])
    splits = split(ensemble)
    assert (splits.indices, splits.correlation) == (list(range(200)), pytest.approx(correlation, abs=0.15))
    assert split(ensemble, order="content").indices != list(range(200))


def test_renamed_and_doubly_named_files_give_the_same_model(tmp_path):
    files = write_rings(tmp_path / "data", 30)
    run_fit(tmp_path / "first", files)
    (tmp_path / "other").mkdir()
    for n in range(30):
        shutil.copy(tmp_path / "data" / f"m_{n}.mtx", tmp_path / "other" / f"x_{7 * n % 30}.mtx")
    run_fit(tmp_path / "second", files, flags=["--data", str(tmp_path / "other"), str(tmp_path / "other" / "*")])
    assert same_bits(tmp_path / "first", tmp_path / "second")


@pytest.mark.parametrize(
    "result", ["self.entries", "probetrace.as_operator(lambda x: self.entries @ np.asarray(x), 12, hermitian=True)"]
)
def test_an_ensemble_may_refill_one_object(tmp_path, result):
    changes = {"training": {"updates": 4, "batch": 4, "centred": True}, "probes.start": "unit", "solver.rtol": 1e-12}
    run_fit(tmp_path / "refilled", FAST, chain(tmp_path, result=result), changes)
    run_fit(tmp_path / "copied", FAST, chain(tmp_path), changes)
    refilled, copied = (probetrace.load(tmp_path / name) for name in ("refilled", "copied"))
    np.testing.assert_allclose(refilled.probes.detach(), copied.probes.detach(), atol=1e-7)
    assert refilled.error.item() == pytest.approx(copied.error.item())


def test_a_generator_may_refill_one_array():
    def refilling(array=np.zeros((3, 3))):  # noqa: B008
        for n in range(1, 4):
            array[:] = n * np.eye(3)
            yield array

    ensemble = as_ensemble(refilling())
    assert [ensemble.matrix(index).matrix().trace() for index in range(3)] == [3, 6, 9]


def test_a_class_that_repeats_itself_or_forgets_its_seed_is_refused(tmp_path, capsys):
    assert "differ from those that train" in refusal(
        capsys, fit.main, fit_arguments(tmp_path / "a", chain(tmp_path, "index % 20"))
    )
    assert "same matrix for the same index" in refusal(
        capsys, fit.main, fit_arguments(tmp_path / "b", chain(tmp_path, ""))
    )


def test_a_change_that_spares_the_first_matrix_gets_new_labels_and_stops_a_resume(tmp_path, capsys):
    shared = {"labels.cache": str(tmp_path / "shared.sqlite")}
    run_fit(tmp_path / "before", chain(tmp_path, shift="0 * (index > 0)"), shared)
    changed = chain(tmp_path, shift="1 * (index > 0)")
    run_fit(tmp_path / "after", changed, shared)
    run_fit(tmp_path / "uncached", changed)
    assert same_bits(tmp_path / "after", tmp_path / "uncached")
    assert "changed" in refusal(capsys, fit.main, [*fit_arguments(tmp_path / "before", changed, shared), "--resume"])


@pytest.mark.parametrize("damage", ["UPDATE labels SET real = real + 1", "SELECT 1"])
def test_labels_of_format_1_are_checked_before_they_are_trusted(tmp_path, damage):
    fixtures = ROOT / "tests" / "fixtures"
    with sqlite3.connect(shutil.copy(fixtures / "labels_1.sqlite", tmp_path)) as database:
        database.execute(damage)
    common = ["--config", str(fixtures / "config_1.yaml"), "--set", f"labels.cache={tmp_path / 'labels_1.sqlite'}"]
    assert fit.main([*common, "--out", str(tmp_path / "run")]) == 0
    assert abs(deviations(probetrace.load(tmp_path / "run"), [ring(24, n) for n in range(100)])[0].mean()) < 0.4
    # Labels that failed the check are not used, and not lost either.
    assert bool(LabelCache(tmp_path / "labels_1.sqlite").unchecked()[2]) == ("real + 1" in damage)


def test_what_trained_a_model_never_calibrates_it_later(tmp_path):
    files = write_rings(tmp_path / "data", 60) | {"geometry": {"shape": [24]}}
    run_fit(tmp_path / "first", files)
    assert (
        tile.main(
            [
                str(tmp_path / "first"),
                "--shape",
                "24",
                "--data",
                str(tmp_path / "data"),
                "--out",
                str(tmp_path / "tiled"),
            ]
        )
        == 0
    )
    run_fit(tmp_path / "again", write_rings(tmp_path / "data", 90), {"probes.start": str(tmp_path / "first")})
    first, *later = (probetrace.load(tmp_path / name).record["members"] for name in ("first", "tiled", "again"))
    for members in later:
        assert members["calibration"]
        assert not set(first["pool"] + first["validation"]) & set(members["calibration"] + members["test"])


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    connect, addresses = sqlite3.connect, []
    monkeypatch.setattr(
        sqlite3,
        "connect",
        lambda address, *more, **options: addresses.append(address) or connect(address, *more, **options),
    )
    run_fit(tmp_path / "run")
    assert {each.endswith("nolock=1") for each in addresses} == {True}
    assert not list((tmp_path / "run").glob(".*lock"))


def test_a_file_that_changes_during_a_run_is_noticed(tmp_path):
    write_rings(tmp_path, 3)
    labeller = Labeller(as_ensemble(tmp_path), Target())
    (label,) = labeller.get(labeller.exact, [1], None)
    assert rms([label.value - dense_inverse(ring(24, 1)).trace()]) < 1e-6
    scipy.io.mmwrite(tmp_path / "m_1.mtx", ring(24, 9))
    with pytest.raises(InputError, match=r"m_1\.mtx has changed"):
        labeller.operator(1)
