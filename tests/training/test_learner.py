import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from support import COMPLEX, FAST, dense_inverse, run_fit, setup_of, trained

import probetrace
from probetrace.data.labels import Method
from probetrace.training.dataset import PoolDataset
from probetrace.training.residuals import Residuals, deviations_of

each_field = pytest.mark.parametrize("field", [{}, COMPLEX], ids=["real", "complex"])
EXACT = {"solver": {"method": "lu"}}


def train(*changes, updates):
    setup = setup_of(*changes)
    start = setup.model.probes.detach().numpy().copy()
    setup.data.stream.chunk = setup.data.chunk = setup.data.chunk and 7
    return trained(setup, updates), setup, start


@each_field
@pytest.mark.parametrize("chunks", [False, True])
def test_updates_follow_the_papers_formula(field, chunks):
    options = {"training.fused": False, "schedule": {"kind": "inverse_time", "alpha": 0.05}, "probes.start": "unit"}
    setup = setup_of(EXACT, field, options)
    setup.data.stream.chunk = setup.data.chunk = 7 if chunks else None
    probes, learner = setup.model.probes.detach().numpy().copy(), trained(setup, 25)
    assert learner.automatic_optimization != chunks
    assert type(learner.descent.optimizer) is torch.optim.SGD
    assert type(learner.scheduler) is torch.optim.lr_scheduler.LambdaLR
    drawn = setup.data.stream.drawn(0, 25)
    samples = zip(drawn.indices[:, 0], drawn.labels[:, 0], strict=True)
    step, rates = 0, learner.descent.group["searched_rates"]
    for t, (index, label) in enumerate(samples, 1):
        a = dense_inverse(setup.pool.ensemble.matrix(index))

        def residual(p, a=a, label=label):
            return np.trace(p.conj() @ a @ p.T) - label

        gradient = 2 * (np.conj(residual(probes)) * probes @ a.T + residual(probes) * probes @ a.conj())
        if t <= 10:
            line = lambda rate, p=probes, g=gradient: abs(residual(p - rate * g)) ** 2  # noqa: E731
            best = minimize_scalar(line, bounds=(0, 1.2 * rates[t - 1]), options={"xatol": 1e-14}).x
            assert rates[t - 1] == pytest.approx(best, rel=1e-4)
        step = (rates[t - 1] if t <= 10 else np.median(rates) / (1 + 0.05 * t)) * gradient + 0.8 * step
        probes = probes - step
    assert len(rates) == 10
    np.testing.assert_allclose(learner.model.probes.detach(), probes, atol=1e-8)


@pytest.mark.parametrize("method", ["bicgstab", "lu"])
@pytest.mark.parametrize("field", [{}, COMPLEX, {"ensemble": {"kind": "diffusion", "shape": [4, 5]}}], ids=str)
def test_the_fused_path_follows_the_torch_optimiser(field, method):
    options = {"solver": {"method": method, "rtol": 1e-12}, "schedule": {"kind": "inverse_time", "alpha": 0.05}}
    options |= {"probes.start": "unit"}
    fused, plain = (train(field, options, {"training.fused": flag}, updates=60)[0] for flag in (True, False))
    assert fused.fused is not None
    assert plain.fused is None
    torch.testing.assert_close(fused.model.probes, plain.model.probes, atol=1e-7, rtol=0)
    assert fused.descent.group["lr"] == pytest.approx(plain.descent.group["lr"])
    assert fused.data.stream.pool.columns == plain.data.stream.pool.columns


SCHWINGER = {"kind": "quenched", "shape": [4, 4], "beta": 2.0, "fields": 12, "colours": 1, "kappa": 0.2}
SU3 = {"kind": "quenched", "shape": [4, 4], "beta": 8.0, "fields": 12, "kappa": 0.2, "thermalisation": 5}


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {"probes.cell": [8]},
        COMPLEX | {"probes.cell": [2, 3]},
        {"ensemble": SCHWINGER | {"gamma": "g5"}, "probes.cell": [2, 2], "pool": {}, "holdout": {}},
        {"ensemble": SU3, "probes.count": 6, "pool": {}, "holdout": {}},
    ],
    ids=["ring", "anderson", "schwinger", "su3"],
)
def test_the_batch_loss_and_gradient_match_dense_autograd(changes, dense):
    setup = setup_of(FAST, changes, {"pool.dense": dense, "probes.start": "unit", "solver.rtol": 1e-12})
    pool, chunk = setup.pool, setup.data.stream.drawn(0, 1)
    batch, (weights,) = chunk.batch(0), setup.model.parameters()
    images = batch.symmetries.apply(setup.model.probes.T).unflatten(0, (8, 4))
    residuals = []
    for index, vectors in zip(chunk.indices[0], images, strict=True):
        a = pool.ensemble.observable(probetrace.as_operator(dense_inverse(pool.ensemble.matrix(index))))
        a = a @ torch.eye(a.size).to(vectors)
        whole = torch.kron(vectors, torch.eye(pool.copies).to(vectors)[None])
        residuals.append((whole.conj() * (a @ whole)).sum((1, 2)) - a.trace())
    residuals = torch.cat(residuals).real if pool.labeller.real else torch.cat(residuals)
    expected, found = (
        residuals.var(correction=0),
        Residuals(setup.model, batch, centred=True).values.square().sum() / 32,
    )
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(loss, weights) for loss in (found, expected)))


def test_labels_are_made_at_first_pick_up_and_only_then():
    setup = setup_of()
    dataset, before = PoolDataset(setup.pool, 1, 0, chunk=20), setup.pool.labeller.made
    assert isinstance(dataset, torch.utils.data.IterableDataset)
    first = next(iter(dataset))
    assert setup.pool.labeller.made - before == len(np.unique(first.indices)) < 20
    again = dataset.drawn(5, 20)
    assert dataset.cache_hits == 1
    assert np.array_equal(again.labels, first.labels[5:])


@each_field
@pytest.mark.parametrize("method", [Method("hutchinson", 40), Method("colouring", 3, 2)], ids=str)
def test_labels_are_unbiased(field, method):
    labeller = setup_of(field).pool.labeller
    labels = labeller.get(method, range(150), None)
    deviations = np.array(
        [each.value - dense_inverse(labeller.ensemble.matrix(n)).trace() for n, each in enumerate(labels)]
    )
    assert 0 < abs(deviations.mean()) < 3.5 * deviations.std() / np.sqrt(150)
    assert np.sqrt(np.mean([each.noise**2 for each in labels])) == pytest.approx(deviations.std(), rel=0.25)


@pytest.mark.parametrize(("error", "estimator"), [(1e-3, "colouring"), (3.0, "hutchinson"), (0, "exact")])
def test_automatic_labels_meet_the_wanted_error(error, estimator):
    labeller = setup_of(EXACT, {"ensemble": {"kind": "ring", "size": 200}}).pool.labeller
    # A solve for each row, as for a matrix-free operator.
    labeller._exact_price = 200
    method = labeller.automatic(error, range(60))
    labels = labeller.get(method, range(30), None)
    deviations = [each.value - dense_inverse(labeller.ensemble.matrix(n)).trace() for n, each in enumerate(labels)]
    assert method.estimator == estimator
    assert np.std(deviations) <= 1.3 * error + 1e-10


@pytest.mark.parametrize(
    "changes",
    [
        {"optimizer": {"kind": "GaussNewton", "damping": 0.1}},
        {"optimizer": {"kind": "GaussNewton", "damping": 0.1}, "probes.cell": [6], "probes.start": "unit"},
        {"optimizer": {"kind": "adamw", "lr": 0.02, "betas": [0.8, 0.99]}, "training.precision": "single"},
        {"optimizer": {"kind": "LBFGS", "max_iter": 4, "line_search_fn": "strong_wolfe"}},
        {"optimizer": {"kind": "SGD", "momentum": 0.5}, "training.line_search": 5},
        {"schedule": {"kind": "OneCycleLR", "max_lr": 0.03, "total_steps": 61}},
        {"schedule": {"kind": "ReduceLROnPlateau"}},
        {"target": "matrix", "ensemble": {"kind": "diffusion", "shape": [24]}, "probes.start": "unit"},
    ],
    ids=lambda changes: str(next(iter(changes.values()))),
)
def test_each_option_learns(changes):
    _, setup, start = train(FAST, {"training.updates": 60, "holdout.validation": 40}, changes, updates=60)
    models = probetrace.ProbeModule(start), setup.model
    before, after = (deviations_of(each, setup.data._block("validation")).std() for each in models)
    assert after < 0.7 * before


def test_the_fast_recipe_beats_every_baseline_with_a_true_error_bar(tmp_path):
    changes = {"optimizer": {"kind": "GaussNewton", "damping": 0.03}, "training.batch": 32, "training.updates": 40}
    summary = run_fit(tmp_path / "run", FAST, changes, {"holdout": {"validation": 8, "calibration": 150, "test": 40}})
    assert summary["verdict_per_solve"].startswith("Use the learned probes")
    model, ensemble = probetrace.load(tmp_path / "run"), probetrace.data.generated.ring.Ring(24, seed=5)
    deviations = [
        model.estimate(probetrace.inverse(ensemble[n])).value - dense_inverse(ensemble[n]).trace() for n in range(200)
    ]
    assert np.sqrt(np.mean(np.square(deviations))) == pytest.approx(summary["error_bar"], rel=0.25)


def test_early_stopping_keeps_the_best_probes(tmp_path):
    harmful = {"optimizer": {"kind": "Adam", "lr": 2.0}, "training.keep_best": True, "training.patience": 2}
    summary = run_fit(tmp_path / "run", FAST, harmful)
    start = run_fit(tmp_path / "start", FAST, {"training.updates": 0})
    assert (summary["updates"], summary["kept_update"], summary["error"]) == (10, 0, start["error"])


def test_a_start_from_a_smaller_lattices_checkpoint(tmp_path):
    run_fit(tmp_path / "small", FAST)
    setup = setup_of(FAST, {"ensemble": {"kind": "ring", "size": 48}, "probes.start": str(tmp_path / "small")})
    assert torch.equal(setup.model.probes, probetrace.load(tmp_path / "small").probes.repeat(1, 2))
