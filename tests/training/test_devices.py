"""Device placement without a GPU, and the tests that need one."""

import numpy as np
import pytest
import torch
from support import COMPLEX, FAST, dense_inverse, noise, ring, run_fit, setup_of, trained
from torch.overrides import TorchFunctionMode

import probetrace
from probetrace.base.distributed import choose_device
from probetrace.linalg.solvers.torch_iterations import STEPS_BETWEEN_CHECKS
from probetrace.training.chunks import run_chunk
from probetrace.training.residuals import deviations_of

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
RECIPES = {
    "paper": [{"training.fused": False, "solver.method": "torch"}],
    "fast": [FAST, COMPLEX, {"solver.method": "torch", "pool.dense": False, "probes.cell": [2, 3]}],
    "gauss-newton": [FAST, {"optimizer": {"kind": "GaussNewton"}}],
}


class Synchronisations(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in (
            "item",
            "__bool__",
            "__float__",
            "__int__",
            "tolist",
            "cpu",
            "numpy",
            "nonzero",
        )
        return function(*args, **(kwargs or {}))


def test_the_torch_solver_does_not_synchronise_in_each_iteration():
    matrix, b = ring(200), torch.tensor(noise(200, 3))
    matrix.setdiag(0.35)
    with Synchronisations() as counter:
        iterations = probetrace.bicgstab(matrix, b, compiled=False).iterations
    assert iterations > 40
    assert counter.count <= iterations / STEPS_BETWEEN_CHECKS + 10


@pytest.mark.parametrize("jacobi", [False, True])
def test_the_solver_and_the_module_name_the_device_of_every_tensor(jacobi):
    matrix, probes = ring(12, is_complex=True), torch.tensor(noise(2, 12, is_complex=True))
    with torch.device("meta"):
        model = probetrace.ProbeModule(probes, grid=probetrace.Grid((12,)))
        value = model(probetrace.inverse(matrix, method="torch", jacobi=jacobi))
        value.real.backward()
        assert model.tile(24).probes.device.type == "cpu"
    assert value.item() == pytest.approx(np.trace(probes.numpy().conj() @ dense_inverse(matrix) @ probes.numpy().T))
    assert model.probes.grad.device.type == "cpu"


@pytest.mark.parametrize("recipe", RECIPES)
def test_training_names_the_device_of_every_tensor(recipe):
    def train(default_device):
        setup = setup_of(*RECIPES[recipe])
        learner, stream = trained(setup, 1), setup.data.stream
        with torch.device(default_device):
            run_chunk(learner, stream.drawn(1, 12))
            deviations_of(setup.model, setup.data._block("validation"))
            return setup.export().probes

    assert torch.equal(train("meta"), train("cpu"))


@pytest.mark.cuda
@needs_gpu
@pytest.mark.parametrize("is_complex", [False, True])
def test_solves_on_a_gpu(is_complex):
    matrices, b = [ring(50, seed, is_complex) for seed in range(3)], noise(3, 50, 4, is_complex=is_complex)
    x = probetrace.bicgstab(matrices, torch.tensor(b, device="cuda")).x
    assert x.is_cuda
    np.testing.assert_allclose(
        x.cpu(), [dense_inverse(m) @ each for m, each in zip(matrices, b, strict=True)], atol=1e-6
    )


@pytest.mark.cuda
@needs_gpu
@pytest.mark.parametrize("recipe", RECIPES)
def test_a_gpu_trains_as_the_cpu_does(tmp_path, recipe):
    errors = [
        run_fit(tmp_path / device, *RECIPES[recipe], {"device": device, "training.updates": 20, "solver.rtol": 1e-12})[
            "error"
        ]
        for device in ("cpu", "cuda")
    ]
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)


def test_auto_takes_a_gpu_for_large_work_only_and_each_rank_needs_its_own(monkeypatch):
    for name, value in {"is_available": True, "device_count": 2, "set_device": None}.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    assert [choose_device(*each).type for each in (("auto", 800), ("auto", 10**6), ("cuda", 800))] == [
        "cpu",
        "cuda",
        "cuda",
    ]
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    with pytest.raises(probetrace.InputError, match="3 ranks, but torch finds 2 GPUs"):
        choose_device("cuda")
