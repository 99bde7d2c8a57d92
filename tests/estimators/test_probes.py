import copy
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import dense_inverse, noise, ring

import probetrace
from probetrace import Grid, InputError, ProbeModule, ProbetraceWarning, inverse


def calibrated(is_complex=False, **options):
    model = ProbeModule(noise(3, 12, is_complex=is_complex) / 2, **options)
    matrices = [ring(12, seed, is_complex) for seed in range(30)]
    probetrace.calibrate(model, map(inverse, matrices), [dense_inverse(each).trace() for each in matrices])
    return model


@pytest.mark.parametrize("is_complex", [False, True])
def test_value_and_gradient_match_dense_autograd(is_complex):
    model, matrix = calibrated(is_complex), ring(12, 99, is_complex)
    probes = model.probes.detach().clone().requires_grad_()
    expected = (probes.conj() @ torch.tensor(dense_inverse(matrix)) @ probes.T).trace() + model.bias
    found = model(inverse(matrix, 1e-12))
    (expected.abs() + found.abs()).backward()
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(model.probes.grad, probes.grad)


def test_it_composes_like_any_module():
    model, operator = calibrated(True), inverse(ring(12, 99, True))
    value, blank = model(operator), ProbeModule(torch.zeros_like(model.probes))
    blank.load_state_dict(copy.deepcopy(model).state_dict())
    assert blank.estimate(operator) == model.estimate(operator)
    outer = torch.nn.ModuleDict({"probes": model})
    assert outer.float().probes.probes.dtype == torch.complex64
    assert outer.to(torch.float64).probes.probes.dtype == torch.complex128
    assert model(operator).item() == pytest.approx(value.item(), rel=1e-5)
    assert model.to("meta").probes.is_meta


def test_an_unfamiliar_matrix_is_flagged():
    model = calibrated()
    assert all(model.estimate(inverse(ring(12, seed))).in_distribution for seed in range(100, 150))
    assert not model.estimate(inverse(3 * ring(12))).in_distribution


def test_uncalibrated_probes_warn_and_another_size_is_refused():
    with pytest.warns(ProbetraceWarning, match="not calibrated"):
        assert np.isnan(ProbeModule(np.ones((1, 4))).estimate(np.eye(4)).error)
    with pytest.raises(InputError, match=r"size 5.*size 4"):
        ProbeModule(np.ones((1, 4)))(np.eye(5))


def test_tiling_repeats_the_cell_and_warns():
    cell = noise(2, 2, 3, 2)
    small = ProbeModule(np.tile(cell, (1, 2, 1, 1)).reshape(2, -1), grid=Grid((4, 3), 2), cell=(2, 3))
    small.bias.fill_(5)
    small.error.fill_(1)
    large = small.tile((6, 9))
    np.testing.assert_array_equal(large.probes.detach(), np.tile(cell, (1, 3, 3, 1)).reshape(2, -1))
    assert (large.bias, large.error) == (22.5, pytest.approx(4.5**0.5))
    with pytest.warns(ProbetraceWarning, match="extrapolated"):
        large.estimate(np.eye(108))
    with pytest.raises(InputError, match="not a multiple"):
        small.tile((5, 3))
    with pytest.raises(InputError, match="no grid"):
        ProbeModule(cell[0, 0]).tile(4)


@pytest.mark.parametrize("extent", [8, 12, 16])
def test_tiling_leaves_no_seam_at_an_antiperiodic_boundary(extent):
    small = ProbeModule(np.exp(1j * np.pi * np.arange(4) / 4)[None], grid=Grid((4,), boundary=(-1,)))
    probe = small.tile(extent).probes.detach().numpy()[0]
    steps = np.append(probe[1:], -probe[0]) / probe
    np.testing.assert_allclose(steps, steps[0])
    assert abs(np.angle(steps[0]) - np.pi / 4) <= np.pi / extent + 1e-12


def test_a_checkpoint_round_trip_needs_no_lightning(tmp_path):
    model = calibrated(True, grid=Grid((6,), 2), cell=(3,))
    probetrace.save(model, tmp_path / "a.ckpt")
    loaded = probetrace.load(tmp_path / "a.ckpt")
    assert (loaded.grid, loaded.cell) == (model.grid, model.cell)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    code = "import sys, probetrace; probetrace.load(sys.argv[1]); assert 'pytorch_lightning' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.ckpt"], check=True)


class MakesFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_loading_runs_no_code(tmp_path):
    torch.save({"format": "probetrace", "record": MakesFolder(tmp_path / "made")}, tmp_path / "a.ckpt")
    with pytest.raises(InputError, match="tensors and primitives"):
        probetrace.load(tmp_path / "a.ckpt")
    assert not (tmp_path / "made").exists()


def test_bad_checkpoints_are_named(tmp_path):
    path, model = tmp_path / "a.ckpt", calibrated()
    with pytest.raises(InputError, match=r"a\.ckpt: No such file"):
        probetrace.load(path)
    probetrace.save(model, path)
    whole, content = path.read_bytes(), torch.load(path)
    flipped = whole.replace(model.probes.detach().numpy().tobytes()[:8], b"\0" * 8)
    for raw, cause in ((whole[:-50], "truncated"), (flipped, "checksum")):
        path.write_bytes(raw)
        with pytest.raises(InputError, match=cause):
            probetrace.load(path)
    for change, cause in (
        ({"format_version": 99}, "format 99"),
        ({"state_dict": {}}, "damaged"),
        ({"format": 1}, "not a"),
    ):
        torch.save(content | change, path)
        with pytest.raises(InputError, match=cause):
            probetrace.load(path)


def test_every_public_name_resolves():
    assert all(getattr(probetrace, name).__name__.endswith(name) for name in dir(probetrace))
