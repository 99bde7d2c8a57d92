"""`TraceLearner` and `TraceData` in a user's own `Trainer`, and `probetrace.train`."""

import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from support import dense_inverse, deviations, noise, quiet_trainer, ring, rms, write_rings

import probetrace
from probetrace import InputError, ProbeModule, estimate, report
from probetrace.linalg.solvers.direct import Direct
from probetrace.training import TraceData, TraceLearner
from probetrace.training.residuals import Residuals

MATRICES, FRESH = [ring(40, seed) for seed in range(200)], [ring(40, seed) for seed in range(1000, 1100)]


def fitted(learner=None, data=None, **options):
    learner = learner or TraceLearner(ProbeModule(noise(4, 40) / 2))
    trainer = quiet_trainer(**options)
    trainer.fit(learner, datamodule=data or TraceData(MATRICES[:60], 8))
    return trainer, learner


@pytest.mark.parametrize(
    "start", [noise(4, 40), noise(4, 40) / 2, torch.tensor(noise(4, 40, seed=5)).float()], ids=["1", "1/2", "float"]
)
def test_a_plain_trainer_learns_and_its_checkpoint_loads(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = deviations(ProbeModule(start), FRESH)[0].std()
    trainer = pl.Trainer(max_steps=300, val_check_interval=50, callbacks=[ModelCheckpoint(monitor="validation/error")])
    trainer.fit(learner := TraceLearner(ProbeModule(start)), datamodule=TraceData(MATRICES))
    assert trainer.global_step == 300
    for model in (learner.model, probetrace.load(trainer.checkpoint_callback.best_model_path)):
        misses, found = deviations(model, FRESH)
        assert rms(misses) < before / 3
        assert 0.7 < found[0].error / rms(misses) < 1.9


def test_callbacks_loggers_and_limits_mean_what_lightning_says(tmp_path):
    logger, callbacks = CSVLogger(tmp_path), [LearningRateMonitor(), EarlyStopping("validation/error", 1e9, patience=2)]
    trainer, learner = fitted(
        max_epochs=9, val_check_interval=7, logger=logger, callbacks=callbacks, log_every_n_steps=1
    )
    assert trainer.global_step == 21
    header = (tmp_path / "lightning_logs" / "version_0" / "metrics.csv").read_text().splitlines()[0].split(",")
    assert {"train/loss", "validation/error", "validation/bias", "lr-SGD"} <= set(header)
    assert set(trainer.test(learner, datamodule=trainer.datamodule, verbose=False)[0]) == {"test/error", "test/bias"}
    trainer, _ = fitted(max_epochs=2, limit_train_batches=6, accumulate_grad_batches=3)
    assert (trainer.global_step, trainer.datamodule.stream.position) == (4, 12)
    clipped = TraceLearner(ProbeModule(noise(4, 40)), lr=1.0)
    fitted(clipped, max_steps=1, gradient_clip_val=1e-3)
    assert np.linalg.norm(clipped.model.probes.detach() - noise(4, 40)) == pytest.approx(1e-3, rel=1e-3)


def test_mixed_precision_changes_nothing_of_ours():
    plain, mixed = (fitted(max_steps=5, precision=each)[1].model.probes for each in ("32-true", "bf16-mixed"))
    assert torch.equal(plain, mixed)


@pytest.mark.parametrize("stop", [30, 100])
def test_lightnings_own_resume_ends_on_the_same_bits(tmp_path, stop):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=10, save_top_k=-1)
    whole = fitted(max_steps=120, callbacks=[saver], enable_checkpointing=True)[1]
    learner = TraceLearner(ProbeModule(np.zeros((4, 40))))
    quiet_trainer(max_steps=120).fit(
        learner, datamodule=TraceData(MATRICES[:60], 8), ckpt_path=tmp_path / f"step={stop}.ckpt"
    )
    assert torch.equal(whole.model.probes, learner.model.probes)


def test_real_probes_learn_complex_traces_with_another_optimiser():
    matrices = [ring(12, seed, True) for seed in range(140)]
    learner = TraceLearner(ProbeModule(noise(4, 12) / 2), optimizer=partial(torch.optim.Adam, lr=0.03))
    before = deviations(learner.model, matrices[100:])[0].std()
    fitted(learner, TraceData(matrices[:100], 16, vectors=4000), max_steps=150)
    assert rms(deviations(learner.model, matrices[100:])[0]) < before / 2


SCRIPT = """
import sys, pytorch_lightning as pl, probetrace
from probetrace.training import TraceData, TraceLearner
from support import noise, ring

if __name__ == "__main__":
    learner = TraceLearner(probetrace.ProbeModule(noise(4, 40) / 2))
    trainer = pl.Trainer(max_steps=20, accelerator="cpu", devices=2, strategy=sys.argv[1], logger=False)
    trainer.fit(learner, datamodule=TraceData([ring(40, seed) for seed in range(60)], 7))
    if trainer.is_global_zero:
        probetrace.save(learner.model, "model.ckpt")
"""


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_a_users_strategy_with_two_ranks_matches_one(tmp_path, monkeypatch, strategy):
    (tmp_path / "script.py").write_text(SCRIPT)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    done = subprocess.run([sys.executable, "script.py", strategy], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    alone = fitted(data=TraceData(MATRICES[:60], 7), max_steps=20)[1].model
    for path in (tmp_path / "model.ckpt", *(tmp_path / "checkpoints").iterdir()):
        shared = probetrace.load(path)
        torch.testing.assert_close(
            [shared.probes, shared.bias, shared.error], [alone.probes, alone.bias, alone.error], rtol=1e-6, atol=1e-6
        )


class SameProbes(ProbeModule):
    """A subclass takes the path of any estimator."""


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_probes_own_path_agrees_with_autograd(is_complex):
    data = TraceData([ring(12, seed, is_complex) for seed in range(20)], 5, target=probetrace.Target(solver=Direct()))
    data.setup()
    batch, start = next(iter(data.stream)), noise(3, 12, is_complex=is_complex)
    fast, plain = (Residuals(kind(start), batch, centred=True) for kind in (ProbeModule, SameProbes))
    assert (fast.plain, plain.plain) == (True, False)
    torch.testing.assert_close(fast.linearisation(), plain.linearisation())
    torch.testing.assert_close(
        *(torch.autograd.grad(each.values.square().sum(), each.weights) for each in (fast, plain))
    )


def test_train_needs_nothing_but_matrices(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    misses, found = deviations(probetrace.train(MATRICES), FRESH)
    out, err = capsys.readouterr()
    # The choice goes by the clock, and may be the exact trace, whose bar is 0.
    assert rms(misses) < min(0.01, 2 * found[0].error + 1e-9)
    assert ("Use " in out, "trying " in err, list(tmp_path.iterdir())) == (True, True, [])


class Rings:
    def __getitem__(self, index):
        return ring(24, index)


@pytest.mark.parametrize("form", ["pattern", "paths", "stack", "generator", "endless"])
def test_train_takes_every_kind_of_collection(tmp_path, form):
    write_rings(tmp_path / "data", 30)
    matrices = {
        "pattern": str(tmp_path / "data" / "*.mtx"),
        "paths": (tmp_path / "data").glob("*"),
        "stack": torch.tensor(np.array([ring(24, n).toarray() for n in range(30)])),
        "generator": (ring(24, n) for n in range(30)),
        "endless": Rings(),
    }[form]
    small = {"pool.size": 20, "holdout": {"validation": 3, "calibration": 4, "test": 3}, "training.updates": 3}
    model = probetrace.train(matrices, out=tmp_path / "run", settings=small)
    assert rms(deviations(model, [ring(24, 99)])[0]) < 0.05
    torch.testing.assert_close(probetrace.load(tmp_path / "run").state_dict(), model.state_dict())
    assert (
        form == "endless"
        or report.main([str(tmp_path / "run"), "--data", str(tmp_path / "data"), "--max-solves", "1"]) == 0
    )


@pytest.mark.parametrize(
    ("matrices", "options", "cause"),
    [
        (MATRICES[0], {}, "many matrices"),
        (MATRICES[:5], {}, "at least 8"),
        ([], {}, "no matrices"),
        ([*MATRICES[:9], ring(9)], {}, "mixed sizes"),
        (MATRICES, {"settings": {"probes.cont": 3}}, "did you mean count"),
        (MATRICES, {"target": "invers"}, "did you mean inverse"),
    ],
)
def test_train_names_a_mistake(matrices, options, cause):
    with pytest.raises(InputError, match=cause):
        probetrace.train(matrices, **options)


class Neumann(probetrace.Estimator):
    """A fitted series in the matrix behind the operator, without a solve."""

    def __init__(self, orders):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.full((len(orders),), 0.1, dtype=torch.float64))
        self.orders = orders

    def terms(self, operator):
        hops = operator.graph().toarray() - np.eye(operator.size)
        return self.weights * torch.tensor([np.linalg.matrix_power(hops, n).trace() for n in self.orders])


def test_a_new_estimator_is_trained_calibrated_compared_saved_and_loaded(tmp_path, capsys):
    model = probetrace.train(
        MATRICES, estimator=Neumann(np.array([2, 4, 6])), out=tmp_path / "run", settings={"training.updates": 30}
    )
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    misses, found = deviations(probetrace.load(tmp_path / "run"), FRESH)
    assert rms(misses) < np.std([dense_inverse(each).trace() for each in FRESH]) / 10
    assert found[0] == model.estimate(probetrace.inverse(FRESH[0]))
    assert (found[0].solves, 0.6 < found[0].error / rms(misses) < 2.5) == (0, True)
    assert "Neumann" in summary["verdict"]
    write_rings(tmp_path / "data", 200, 40)
    assert report.main([str(tmp_path / "run"), "--data", str(tmp_path / "data"), "--max-solves", "2"]) == 0
    assert estimate.main([str(tmp_path / "run"), str(tmp_path / "data" / "m_0.mtx")]) == 0


def test_a_new_estimator_runs_in_a_plain_trainer(tmp_path):
    before = deviations(Neumann([2, 4]), FRESH)[0].std()
    trainer, _ = fitted(TraceLearner(Neumann([2, 4])), max_steps=60)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    assert rms(deviations(probetrace.load(tmp_path / "a.ckpt"), FRESH)[0]) < before / 3


def test_a_checkpoint_names_no_class_that_has_not_been_defined(tmp_path, monkeypatch):
    rival = probetrace.Baseline("dilution", 4, grid=probetrace.Grid((20,), 2))
    for model in (rival, Neumann([2])):
        probetrace.save(model, tmp_path / "a.ckpt")
        assert repr(probetrace.load(tmp_path / "a.ckpt")) == repr(model)
    monkeypatch.delitem(probetrace.Estimator.kinds, "Neumann")
    with pytest.raises(InputError, match="class Neumann; define or import"):
        probetrace.load(tmp_path / "a.ckpt")
    with pytest.raises(InputError, match="given a range"):
        probetrace.save(Neumann(range(3)), tmp_path / "a.ckpt")
