import gc
import json
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from gauge_writers import random_unitary
from support import FAST, dense_inverse, refusal, run_fit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import probetrace
from probetrace import InputError, estimate, lattice, report, sources, tile
from probetrace.lattice.dirac.gamma import insertion
from probetrace.lattice.ensemble import GaugeFiles

pytestmark = pytest.mark.xdist_group("lattice runs")
KAPPA = 0.15


def save_fields(path, shape, colours, count, seed=0):
    chain = lattice.markov_chain(shape, 3.0 * colours**2, colours, seed, thermalisation=20, separation=2)
    fields = [next(chain) for _ in range(count)]
    np.save(path, [np.angle(each.links[..., 0, 0]) if colours == 1 else each.links for each in fields])
    return fields


@pytest.fixture(scope="module", params=[((4, 4), 1, "1"), ((4, 4), 1, "g5"), ((2, 2, 2, 2), 3, "gtg5")], ids=str)
def run(request, tmp_path_factory):
    shape, colours, gamma = request.param
    home = tmp_path_factory.mktemp("lattice")
    fields = save_fields(home / "fields.npy", shape, colours, 40)
    ensemble = {"kind": "gauge_files", "data": str(home / "fields.npy"), "kappa": KAPPA, "gamma": gamma, "csw": 0.5}
    run_fit(home / "run", FAST, {"ensemble": ensemble, "pool": {}, "holdout": {}, "probes.count": 6})
    return home, fields[-1], gamma


def exact(field, gamma):
    spin = np.kron(insertion(gamma, len(field.shape)), np.eye(field.colours))
    return np.trace(np.kron(np.eye(np.prod(field.shape)), spin) @ dense_inverse(lattice.wilson(field, KAPPA, csw=0.5)))


def scrambled(field):
    return field.transformed(random_unitary(np.random.default_rng(5), field.shape, field.colours))


def test_the_estimate_is_right_in_any_gauge(run, capsys):
    home, field, gamma = run
    model = probetrace.load(home / "run")
    found = lattice.estimate(model, field)
    assert found.solves == 6
    assert abs(found.value - exact(field, gamma)) < 5 * found.error
    assert lattice.estimate(model, scrambled(field)).value == pytest.approx(found.value, abs=1e-5)
    capsys.readouterr()
    assert estimate.main([str(home / "run"), str(home / "fields.npy"), "--json"]) == 0
    row = json.loads(capsys.readouterr().out)[-1]
    assert (row["index"], row["value"], row["value_imag"]) == (39, pytest.approx(found.value, abs=1e-5), 0)


@pytest.mark.parametrize("ending", [".npy", ".h5"])
def test_sources_round_trip_through_another_solver(run, tmp_path, capsys, ending):
    home, field, _ = run
    field = scrambled(field)
    np.save(tmp_path / "field.npy", field.links)
    common = [str(home / "run"), str(tmp_path / "field.npy")]
    assert sources.main(["export", *common, str(tmp_path / f"b{ending}")]) == 0
    if ending == ".npy":
        b = np.load(tmp_path / "b.npy")
    else:
        with h5py.File(tmp_path / "b.h5") as file:
            b = file["sources"][()]
            assert file["sources"].attrs["kappa"] == KAPPA
    x = (b.reshape(6, -1) @ dense_inverse(lattice.wilson(field, KAPPA, csw=0.5)).T).reshape(b.shape)

    def combine(solutions):
        if ending == ".npy":
            np.save(tmp_path / "x.npy", solutions)
        else:
            with h5py.File(tmp_path / "x.h5", "w") as file:
                file["solutions"] = solutions
        capsys.readouterr()
        return ["combine", *common, str(tmp_path / f"x{ending}")]

    assert sources.main(combine(x)) == 0
    expected = lattice.estimate(probetrace.load(home / "run"), field).value
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(expected, abs=1e-5)
    assert "about 0.3 b" in refusal(capsys, sources.main, combine(2 * KAPPA * x))
    assert "shape" in refusal(capsys, sources.main, combine(x[1:]))


def test_tiling_and_a_report_that_counts_gauge_fixing(run, tmp_path):
    home, field, _ = run
    shape = (*field.shape[:-1], 2 * field.shape[-1])
    large = save_fields(tmp_path / "large.npy", shape, field.colours, 6)
    with pytest.raises(InputError, match="trained for"):
        lattice.estimate(probetrace.load(home / "run"), large[0])
    flags = ["--shape", *map(str, shape), "--data", str(tmp_path / "large.npy"), "--out", str(tmp_path / "tiled")]
    assert tile.main([str(home / "run"), *flags]) == 0
    assert sum(lattice.estimate(probetrace.load(tmp_path / "tiled"), each).in_distribution for each in large) >= 5
    assert report.main([str(home / "run"), "--out", str(tmp_path), "--max-solves", "12"]) == 0
    found = json.loads((tmp_path / "report.json").read_text())
    assert found["break_even"]["solves_per_matrix"] > 6
    assert {"hierarchical probing", "spin-colour dilution", "Hutchinson, Z4"} < {
        each["name"] for each in found["curves"]
    }


def test_other_probes_are_refused():
    with pytest.raises(InputError, match="not trained on gauge fields"):
        lattice.estimate(probetrace.ProbeModule(np.ones((1, 32))), lattice.GaugeField.from_angles(np.zeros((2, 4, 4))))


def test_tensorboard_counts_iterations_behind_insertions_and_partial_traces(tmp_path):
    ensemble = {"kind": "quenched", "shape": [2, 2], "beta": 8.0, "fields": 8, "kappa": 0.1, "gamma": "g5"}
    changes = {"ensemble": ensemble, "pool": {"dense": False}, "holdout": {}, "training.updates": 1}
    run_fit(tmp_path / "run", FAST, changes, {"solver.method": "bicgstab"})
    assert EventAccumulator(str(tmp_path / "run")).Reload().Scalars("solver/iterations")[0].value > 1


def test_the_cache_of_fixed_fields_holds_only_what_it_counts(tmp_path):
    save_fields(tmp_path / "fields.npy", (24, 24), 1, 9)
    ensemble = GaugeFiles(data=str(tmp_path / "fields.npy"), kappa=KAPPA, csw=1.0, landau_starts=1)

    def use(index):
        probetrace.hutchinson(probetrace.inverse(ensemble[index], method="bicgstab"), 1)
        ensemble[index].matrix()

    use(0)
    tracemalloc.start()
    for index in range(1, 9):
        use(index)
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 1 <= kept / (8 * ensemble.field(0).links.nbytes) < 1.5


def test_exported_sources_carry_the_phase_alignment(run):
    home, field, _ = run
    model = probetrace.load(home / "run")
    dirac = lattice.wilson(field, KAPPA, csw=0.5)
    aligning = probetrace.ProbeModule(
        model.probes, grid=model.grid, template=sp.triu(lattice.wilson(scrambled(field), KAPPA).matrix(), 1)
    )
    aligning.record = model.record
    b = lattice.sources(aligning, field)
    x = (b.reshape(6, -1) @ dense_inverse(dirac).T).reshape(b.shape)
    assert lattice.estimate_from_solutions(aligning, field, x).value == pytest.approx(
        lattice.estimate(aligning, field).value, abs=1e-5
    )
