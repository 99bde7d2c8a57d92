from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import dense_inverse, noise, ring, rms

import probetrace
from probetrace import Grid, InputError
from probetrace.estimators.baselines.colour_patterns import sublattice_colours
from probetrace.estimators.baselines.colour_search import annealed_colours

GRID = Grid((4, 4), components=2)
ESTIMATORS = {
    "rademacher": probetrace.hutchinson,
    "gaussian": partial(probetrace.hutchinson, noise="gaussian"),
    "z4": partial(probetrace.hutchinson, noise="z4"),
    "hutch++": probetrace.hutchpp,
    "xtrace": probetrace.xtrace,
    "colouring": partial(probetrace.colouring, colours=np.arange(32) % 3),
    "dilution": partial(probetrace.dilution, grid=GRID),
    "hierarchical": partial(probetrace.hierarchical, grid=GRID, repeats=2),
}
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)


def general_matrix(is_complex):
    spike = noise(32, 2, seed=5, is_complex=is_complex)
    return np.diag(np.linspace(1, 4, 32)) + 0.3 * noise(32, 32, is_complex=is_complex) + 0.3 * spike @ spike.conj().T


@each_estimator
@pytest.mark.parametrize("is_complex", [False, True])
def test_no_bias_and_a_fair_error(estimator, is_complex):
    matrix = general_matrix(is_complex)
    results = [estimator(probetrace.as_operator(matrix), 12, seed=seed) for seed in range(500)]
    deviations = np.array([each.value for each in results]) - matrix.trace()
    assert abs(deviations.mean()) < 3.5 * deviations.std() / np.sqrt(500)
    assert np.sqrt(np.mean([each.noise**2 for each in results])) == pytest.approx(deviations.std(), rel=0.3)
    assert results[0] == estimator(matrix, 12, seed=0) != results[1]


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("solves", [8, 24])
def test_few_estimates_lie_beyond_three_bars(name, solves):
    line = sp.diags([-1.0, 2.1, -1.0], [-1, 0, 1], shape=(10, 10))
    matrix, estimator = sp.kronsum(line, line), ESTIMATORS[name]
    options = {"colours": probetrace.colour_rows(matrix, solves // 2)} if name == "colouring" else {}
    options |= {"grid": Grid((10, 5), 2)} if name in ("dilution", "hierarchical") else {}
    inverse = dense_inverse(matrix)
    results = [estimator(inverse, solves, seed=seed, **options) for seed in range(600)]
    misses = np.array([abs(each.value - inverse.trace()) for each in results])
    assert np.mean(misses > 3 * np.array([each.error for each in results])) <= 0.03
    assert np.mean(misses > np.array([each.half_width(0.95) for each in results])) <= 0.08
    assert solves < 24 or np.mean([each.error for each in results]) < 1.5 * rms(misses)


@each_estimator
def test_without_a_seed_two_calls_differ(estimator):
    assert estimator(general_matrix(True), 12).value != estimator(general_matrix(True), 12).value


@each_estimator
def test_the_bar_covers_the_solvers_tolerance(estimator):
    """Nearly diagonal, so the noise is far smaller than what the solver leaves."""
    matrix = sp.diags([np.linspace(1, 9, 32), np.full(31, 1e-7)], [0, 1])
    found = estimator(probetrace.inverse(matrix, 0.03, method="bicgstab"), 12, seed=0)
    assert abs(found.value - dense_inverse(matrix).trace()) < 3 * found.error


def test_an_exact_trace_admits_a_coarse_solver():
    matrix = ring(60)
    coarse = probetrace.exact_trace(probetrace.inverse(aslinearoperator(matrix), 1e-2))
    assert 1e-3 < abs(coarse.value - dense_inverse(matrix).trace()) < 2 * coarse.error < 2
    assert probetrace.exact_trace(probetrace.inverse(matrix)).error == 0


@each_estimator
@pytest.mark.parametrize("solves", [6, 7, 13])
def test_the_identity_and_the_budget(estimator, solves):
    columns = []
    identity = probetrace.as_operator(lambda block: columns.append(block.shape[1]) or block, 32)
    columns.clear()
    result = estimator(identity, solves)
    assert result.value == pytest.approx(32)
    assert result.solves == sum(columns) <= solves


@each_estimator
def test_a_budget_of_the_size_gives_the_exact_trace(estimator):
    result = estimator(general_matrix(True), 40)
    assert (result.value, result.error, result.solves) == (pytest.approx(general_matrix(True).trace()), 0, 32)


@each_estimator
def test_an_empty_budget_is_refused(estimator):
    with pytest.raises(InputError, match="solves is 0"):
        estimator(np.eye(32), 0)


@pytest.mark.parametrize("estimator", [probetrace.hutchpp, probetrace.xtrace])
def test_low_rank_is_exact(estimator):
    matrix = noise(40, 2, is_complex=True) @ noise(2, 40, seed=2, is_complex=True)
    assert estimator(matrix, 12).value == pytest.approx(matrix.trace())


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("size", "colours", "error"), [(100, 8, 0.0135), (1000, 16, 0.000046)])
def test_colouring_the_ring(size, colours, error, shuffled):
    """The variance with random signs is known from the dense inverse."""
    order = np.random.default_rng(0).permutation(size) if shuffled else np.arange(size)
    matrices = [ring(size, seed)[order][:, order] for seed in range(4000 // size)]
    assigned = probetrace.colour_rows(matrices[0], colours)
    together = (assigned[:, None] == assigned) & ~np.eye(size, dtype=bool)
    variances = [np.sum((inverse + inverse.T)[together] ** 2) / 2 for inverse in map(dense_inverse, matrices)]
    assert assigned.max() < colours
    assert np.sqrt(np.mean(variances)) < error


@pytest.mark.parametrize("count", [2, 5, 7, 16])
def test_colouring_a_graph_keeps_neighbours_apart(count):
    path = sp.diags([1.0, 1.0], [-1, 1], shape=(12, 12))
    rows, columns = sp.kronsum(path, path).nonzero()
    assigned = probetrace.colour_rows(sp.kronsum(path, path), count)
    assert set(assigned) == set(range(count))
    assert (assigned[rows] != assigned[columns]).all()


def test_fixed_signs_with_a_calibrated_bias():
    matrices = [ring(48, seed) for seed in range(60)]
    model = probetrace.ProbeModule(probetrace.colouring_probes(matrices[0], 4))
    traces = [dense_inverse(each).trace() for each in matrices]
    probetrace.calibrate(model, map(probetrace.inverse, matrices[:40]), traces[:40])
    deviations = [
        model.estimate(probetrace.inverse(m)).value - t for m, t in zip(matrices[40:], traces[40:], strict=True)
    ]
    assert abs(model.bias) > 10 * model.error
    assert np.sqrt(np.mean(np.square(deviations))) == pytest.approx(model.error.item(), rel=0.4)


def test_sublattices_are_periodic_and_balanced():
    found = [each.reshape(6, 4) for each in sublattice_colours((6, 4), 4, 50)]
    assert len(found) > 1
    for colours in found:
        assert np.bincount(colours.ravel()).tolist() == [6] * 4
        assert all(len(set(np.roll(colours, 1, axis)[colours == 0])) == 1 for axis in (0, 1))


def test_annealing_finds_a_planted_colouring():
    planted = np.random.default_rng(0).integers(3, size=45)
    weights = (planted[:, None] != planted) * 1.0
    colours = annealed_colours(weights, 3, 100, np.random.default_rng(1))
    assert weights[colours[:, None] == colours].sum() == 0


def test_hierarchical_probing_cancels_neighbours_then_all_within_a_block():
    cycle = sp.csr_matrix(np.roll(np.eye(8), 1, 0) + np.roll(np.eye(8), -1, 0))
    hop = sp.kronsum(cycle, cycle)
    assert probetrace.hierarchical(hop, 2, Grid((8, 8))).value == pytest.approx(0, abs=1e-12)
    cubic = hop @ hop @ hop + hop @ hop
    assert probetrace.hierarchical(cubic, 8, Grid((8, 8))).value == pytest.approx(cubic.trace())
