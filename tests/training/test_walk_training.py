"""The one learner trains probes together with walks, and the row-wise network."""

from functools import partial

import numpy as np
import pytest
import torch
from support import (
    COMPLEX,
    FAST,
    dense_inverse,
    deviations,
    medium,
    noise,
    quiet_trainer,
    rms,
    run_fit,
    same_bits,
    setup_of,
    trained,
)

import probetrace
from probetrace import ProbeModule, WalkModule
from probetrace.linalg.walks.closed import closed_walks
from probetrace.linalg.walks.splitting import Splitting
from probetrace.training import TraceData, TraceLearner
from probetrace.training.joint import JointResiduals

ADAM = partial(torch.optim.Adam, lr=0.01)
KINDS = {"real": {}, "complex": {"is_complex": True, "hermitian": False}}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
JOINT = FAST | {"walks": {"order": 2, "degree": 3}}
NETWORK = FAST | {
    "walks": {"order": 4, "probes": False, "horizon": 4},
    "training.symmetries": False,
    "training.images": 1,
}


def error_of(model, fresh):
    return rms(deviations(model, fresh)[0])


@pytest.mark.parametrize("solve", [True, False])
@pytest.mark.parametrize("kind", [{}, {"hermitian": False}, {"is_complex": True}, KINDS["complex"]], ids=str)
def test_the_joint_gradient_is_that_of_autograd(kind, solve):
    model = WalkModule(2, ProbeModule(noise(2, 12, is_complex="is_complex" in kind)), degree=3, solve=solve)
    data = TraceData([medium((3, 4), seed, **kind) for seed in range(60)], batch=4)
    quiet_trainer(max_steps=1, limit_val_batches=0).fit(TraceLearner(model, 1e-9), datamodule=data)
    batch = next(iter(data.stream))
    joint = JointResiduals(model, batch, False).values
    plain = torch.stack([model.terms(batch.pool.operator(index)).sum() for index in batch.indices])
    plain = plain - torch.as_tensor(batch.labels)
    losses = [joint.square().sum(), plain.abs().square().sum()]
    assert losses[0].item() == pytest.approx(losses[1].item(), rel=1e-5)
    quick, slow = (torch.autograd.grad(each, model.probes.probes)[0] for each in losses)
    np.testing.assert_allclose(quick, slow, atol=1e-5 * slow.abs().max().item())


@pytest.mark.parametrize(("kind", "solve"), [({}, True), ({}, False), (KINDS["complex"], True)], ids=str)
def test_probes_learn_what_walks_leave(kind, solve):
    matrices = [medium((4, 4), seed, **kind) for seed in range(400)]
    start = probetrace.colouring_probes(matrices[0], 2)
    fixed, model = (WalkModule(2, ProbeModule(start), degree=4, solve=solve) for _ in range(2))
    probetrace.calibrate(fixed, map(probetrace.inverse, matrices[:100]))
    learner = TraceLearner(model, optimizer=partial(torch.optim.Adam, lr=0.05))
    quiet_trainer(max_steps=200 if kind else 60, limit_val_batches=0).fit(
        learner, datamodule=TraceData(matrices[:350], batch=48)
    )
    assert error_of(model, matrices[350:]) < 0.8 * error_of(fixed, matrices[350:])


@each_kind
def test_the_network_learns_from_patterns_that_differ(kind):
    matrices = [medium((14, 14), seed, mass=0.1, active=0.9, **kind) for seed in range(130)]
    assert len({each.shape for each in matrices}) > 10
    model, errors = WalkModule(4, horizon=8), []
    for steps in (1, 200):
        trainer = quiet_trainer(max_steps=steps, limit_val_batches=0)
        trainer.fit(TraceLearner(model, optimizer=ADAM), datamodule=TraceData(matrices[:90]))
        split = Splitting(matrices[-1])
        (rows,) = model.network.rows(split, closed_walks(split, 4))
        errors.append(rms(model.network(rows).detach().numpy() - dense_inverse(matrices[-1]).diagonal()))
    assert errors[1] < (0.9 if kind else 0.6) * errors[0]
    misses, found = deviations(model, matrices[90:])
    assert rms(misses) < 2 * found[0].error


@pytest.mark.parametrize(
    "recipe", [JOINT, JOINT | COMPLEX | {"optimizer": {"kind": "GaussNewton"}}, NETWORK], ids=range(3)
)
def test_a_resumed_fit_ends_on_the_same_bits(tmp_path, recipe):
    recipe = recipe | {"schedule": {"kind": "constant"}}
    summary = run_fit(tmp_path / "whole", recipe)
    assert summary["error"] < 3 * summary["error_bar"] < 3
    run_fit(tmp_path / "halves", recipe, {"training.updates": 10})
    run_fit(tmp_path / "halves", recipe, flags=["--resume"])
    assert same_bits(tmp_path / "whole", tmp_path / "halves")


@pytest.mark.parametrize("recipe", [JOINT | COMPLEX, NETWORK], ids=["joint", "network"])
def test_training_names_the_device_of_every_tensor(recipe):
    def train(default_device):
        setup = setup_of(recipe, {"solver.method": "torch"})
        learner = trained(setup, 1)
        setup.data.stream.stop = 2
        with torch.device(default_device):
            learner.loss(next(iter(setup.data.stream))).backward()
        return torch.cat([each.grad.flatten() for each in setup.model.parameters() if each.requires_grad])

    assert torch.equal(train("meta"), train("cpu"))


@pytest.mark.parametrize("walks", [None, {"order": 2, "degree": 3, "solve": False}], ids=["probes", "walks"])
def test_probes_learn_a_log_det(tmp_path, walks):
    recipe = {"target": "logdet", "ensemble": {"kind": "diffusion", "shape": [3, 4], "mass": 1}, "pool.size": 20}
    recipe |= {"training.symmetries": False, "training.images": 1} | ({"walks": walks} if walks else {})
    summary = run_fit(tmp_path / "run", FAST, recipe)
    constant = next(each["error"] for each in summary["baselines"] if each["name"] == "constant guess")
    assert summary["error"] < constant / 2


def test_a_diagonal_trains_in_a_plain_trainer_and_is_calibrated_at_a_new_size():
    model, data = (
        probetrace.DiagonalModule(4, horizon=8),
        TraceData([medium((9, 9), n) for n in range(40)], target="diagonal"),
    )
    quiet_trainer(max_steps=100).fit(TraceLearner(model, optimizer=ADAM), datamodule=data)
    large = [medium((20, 20), seed) for seed in range(3)]
    with pytest.warns(probetrace.ProbetraceWarning, match="at other sizes"):
        model.estimate(probetrace.inverse(large[0]))
    probetrace.calibrate(model, map(probetrace.inverse, large[1:]))
    found, wanted = model.estimate(probetrace.inverse(large[0])), dense_inverse(large[0]).diagonal()
    assert found.in_distribution
    assert 0.7 < rms(found.error) / rms(found.value - wanted) < 1.4
    assert rms(found.value - wanted) < 0.03 * rms(wanted)
