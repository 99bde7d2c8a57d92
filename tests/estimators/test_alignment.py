import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import FAST, dense_inverse, ring, run_fit

import probetrace
from probetrace import InputError, report
from probetrace.data.generated.diffusion import Diffusion
from probetrace.estimators.alignment import aligned, learn_template


def scrambled(size, seed, is_complex):
    random = np.random.default_rng([seed, 1])
    phases = np.exp(2j * np.pi * random.random(size)) if is_complex else random.choice([-1.0, 1.0], size)
    return sp.csr_matrix(sp.diags(phases) @ ring(size, seed, is_complex) @ sp.diags(phases.conj()))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("size", [20, 300])
def test_alignment_undoes_arbitrary_phases(size, is_complex):
    template = ring(size, 9, is_complex)
    template.setdiag(0)
    found = aligned(scrambled(size, 0, is_complex), template)
    assert abs(found - aligned(ring(size, 0, is_complex), template)).max() < 1e-2
    assert abs(found - ring(size, 0, is_complex)).max() < 0.2
    assert dense_inverse(found).trace() == pytest.approx(dense_inverse(ring(size, 0, is_complex)).trace())


def test_a_template_is_kept_only_where_it_helps():
    assert learn_template([scrambled(20, seed, True) for seed in range(24)]) is not None
    assert learn_template([ring(20, seed) for seed in range(24)]) is None
    assert (
        learn_template([sp.csr_matrix(np.random.default_rng(seed).normal(size=(20, 20))) for seed in range(24)]) is None
    )


def test_a_medium_of_high_contrast_is_not_even_tried(monkeypatch):
    monkeypatch.setattr("probetrace.estimators.alignment.aligned", lambda *_: pytest.fail("a matrix was aligned"))
    assert learn_template([Diffusion([6, 6], sigma=3)[n].matrix() for n in range(24)]) is None


def test_aligned_probes_take_raw_matrices(tmp_path):
    for seed in range(200):
        scipy.io.mmwrite(tmp_path / f"m_{seed}.mtx", scrambled(16, seed, True))
    files = {"ensemble": {"kind": "files", "data": str(tmp_path / "*.mtx")}, "pool": {}, "holdout": {}}
    training = {"training": {"updates": 40, "batch": 64, "centred": True}, "optimizer": {"kind": "GaussNewton"}}
    plain, helped = (
        run_fit(tmp_path / str(flag), FAST, files, training, {"probes.align": flag}) for flag in (False, True)
    )
    assert helped["error"] < plain["error"] / 3
    model, fresh = probetrace.load(tmp_path / "True"), [scrambled(16, seed, True) for seed in range(900, 960)]
    deviations = [model.estimate(probetrace.inverse(each)).value - dense_inverse(each).trace() for each in fresh]
    assert np.sqrt(np.mean(np.abs(deviations) ** 2)) == pytest.approx(helped["error_bar"], rel=0.4)
    assert report.main([str(tmp_path / "True"), "--max-solves", "3"]) == 0
    with pytest.raises(InputError, match="matrix-free"):
        model(lambda block: block)
