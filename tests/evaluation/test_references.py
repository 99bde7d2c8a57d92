"""Unbiased references for matrices that are too large for exact traces."""

import numpy as np
import pytest
from support import dense_inverse, medium, rms

from probetrace import inverse
from probetrace.data.generated.diffusion import Diffusion
from probetrace.data.pieces import Pieces
from probetrace.data.user import as_ensemble
from probetrace.estimators.baselines.couplings import Couplings
from probetrace.evaluation.references import References, colour_forms


@pytest.fixture(scope="module", params=[False, True], ids=["real", "complex"])
def ensemble(request):
    matrices = [medium((12, 13), seed, request.param) for seed in range(4)]
    return [inverse(each, method="lu").fixed() for each in matrices], [dense_inverse(each).trace() for each in matrices]


def test_a_colourings_noise_is_predicted(ensemble):
    operators, traces = ensemble
    misses = [colour_forms(operators[0], 17, seed).sum() - traces[0] for seed in range(200)]
    for predict in (Couplings(operators).error, Couplings(operators).measured_error):
        assert predict(17, common=False) == pytest.approx(rms(misses), rel=0.4)


def test_couplings_that_the_sampled_columns_miss_do_not_spoil_the_stride():
    matrix = medium((4000,), mass=2).tolil()
    stride = Couplings([inverse(matrix).fixed()]).stride_for(0.05, False, 400)
    unsampled = np.setdiff1d(
        np.arange(0, 3900, 97), Couplings([inverse(matrix).fixed()]).rows[:, None] + np.arange(-60, 60)
    )
    matrix[unsampled, unsampled + 5 * stride] = matrix[unsampled + 5 * stride, unsampled] = -1.5
    couplings = Couplings([inverse(matrix).fixed()])
    assert couplings.error(stride, False) < 0.05 < couplings.measured_error(stride, False)
    assert couplings.stride_for(0.05, False, 400) != stride


def test_references_have_no_bias_and_an_honest_error(ensemble):
    operators, traces = ensemble
    couplings, pulls = Couplings(operators), []
    for seed in range(40):
        plan = References(operators[:3], couplings, 0.15, 128, seed)
        found = plan.unbiased([plan.coarse_trace(each) for each in operators], plan.fine_trace())[-1]
        pulls.append((found.value - traces[-1]) / found.error)
    assert plan.coarse < plan.fine < 156
    assert abs(np.mean(pulls)) < 0.5
    assert 0.6 < rms(pulls) < 1.4


def test_a_piece_of_a_medium_is_a_medium_with_the_same_leak():
    pieces = Pieces(as_ensemble([medium((20, 20), seed) for seed in range(2)]), [0, 1], 4, 60)
    for piece in (pieces[index].toarray() for index in range(4)):
        assert piece.shape == (60, 60)
        assert np.count_nonzero(piece) > 4 * 60
        np.testing.assert_allclose(piece.sum(1), 0.3)
        np.testing.assert_array_equal(piece, piece.T)


def test_a_stride_that_joins_close_rows_across_an_edge_is_not_taken():
    matrix = Diffusion([40, 40], mass=2).matrix(0)
    couplings, dense = Couplings([inverse(matrix).fixed()]), dense_inverse(matrix)
    np.fill_diagonal(dense, 0)
    for stride in range(300, 800):
        noise = np.sqrt(4 * sum(np.sum(dense.diagonal(offset) ** 2) for offset in range(stride, 1600, stride)))
        assert couplings._is_safe(stride, 0.01, False) <= (noise < 0.012)
        assert couplings._is_safe(stride, 0.01, False) >= (noise < 1e-4)
    assert not couplings._is_safe(1599, 0.01, False)
