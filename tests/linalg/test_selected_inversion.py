"""The supernodal factorisation and selected inversion, against dense computations."""

import importlib

import numpy as np
import pytest
import scipy.sparse as sp
from support import ROOT, dense_inverse, noise, ring

import probetrace
from probetrace import InputError, ProbetraceWarning, SolverError, exact_trace, inverse
from probetrace.data.generated.diffusion import Diffusion
from probetrace.formats import limits
from probetrace.linalg import diagonal
from probetrace.linalg.elimination.pattern import GENERAL, HERMITIAN, SYMMETRIC, pattern_of
from probetrace.linalg.elimination.supernodal import Supernodal, forecast

PATTERNS = {
    "one row": sp.eye(1),
    "diagonal": sp.eye(50),
    "dense": np.ones((70, 70)),
    "ring": ring(90),
    "cube": Diffusion([7, 8, 9])[0].matrix(),
    "pieces": sp.block_diag([ring(40), sp.eye(3), Diffusion([6, 6])[0].matrix()]),
    "arrow": sp.eye(80) + sp.coo_matrix((np.ones(80), (np.zeros(80), np.arange(80))), (80, 80)),
    "fronts with wide panels": sp.random(700, 700, 0.02, rng=0),
}


def filled(places, symmetry, is_complex):
    matrix = sp.csr_matrix(places, dtype=complex if is_complex else float, copy=True)
    matrix.data = noise(matrix.nnz, is_complex=is_complex)
    matrix = matrix + {GENERAL: 0 * matrix, SYMMETRIC: matrix.T, HERMITIAN: matrix.conj().T}[symmetry]
    # Of both signs, so that the matrix is indefinite.
    signs = np.sign(noise(matrix.shape[0], seed=2))
    return sp.csr_matrix(matrix + sp.diags(signs * (1 + 1.1 * np.ravel(abs(matrix).sum(1))))).sorted_indices()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("symmetry", [GENERAL, SYMMETRIC, HERMITIAN])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_diagonal_the_selected_entries_log_det_and_solves(name, symmetry, is_complex):
    matrix = filled(PATTERNS[name], symmetry, is_complex)
    pattern, exact, b = pattern_of(matrix), dense_inverse(matrix), noise(matrix.shape[0], 3, is_complex=is_complex)
    factors = Supernodal(matrix, pattern, pattern.symmetry(matrix.data), name)
    found, (rows, columns), (sign, logdet) = (
        factors.selected_inverse(),
        matrix.tocoo().coords,
        np.linalg.slogdet(matrix.toarray()),
    )
    np.testing.assert_allclose(found.diagonal, exact.diagonal(), atol=1e-13)
    np.testing.assert_allclose(found.entries, exact[columns, rows], atol=1e-13)
    np.testing.assert_allclose(
        [factors.solve(b), factors.solve(b, adjoint=True)], [exact @ b, exact.conj().T @ b], atol=1e-12
    )
    assert (np.exp(factors.logdet - logdet), found.error) == (pytest.approx(sign), pytest.approx(0, abs=1e-13))


@pytest.mark.parametrize("name", PATTERNS)
def test_the_analysis_counts_the_fill_of_its_order(name):
    matrix = filled(PATTERNS[name], SYMMETRIC, False)
    analysis = pattern_of(matrix).analysis
    order = analysis.fronts.order
    edges = abs(matrix)[order][:, order].toarray() > 0
    for k in range(len(order)):
        below = k + 1 + np.flatnonzero(edges[k + 1 :, k])
        edges[np.ix_(below, below)] = True
    assert sorted(order) == list(range(len(order)))
    assert analysis.fill == np.tril(edges, -1).sum() <= analysis.factor_entries
    factors = Supernodal(matrix, pattern_of(matrix), HERMITIAN, name)
    assert forecast(pattern_of(matrix), HERMITIAN, False).kept_bytes == factors.lower.nbytes


@pytest.mark.parametrize("method", ["auto", "bicgstab", "lu", "cg"])
def test_an_exact_trace_takes_no_solve_for_each_row(method):
    matrix = Diffusion([20, 20])[0].matrix()
    solve = inverse(matrix, method=method)
    found = exact_trace(solve)
    assert (found.value, found.error, found.solves) == (pytest.approx(dense_inverse(matrix).trace(), rel=1e-13), 0, 2)
    assert solve.choice == "selected inversion"


def saddle_point(small):
    constraints = sp.random(60, 150, 0.03, rng=1) + sp.eye(60, 150)
    return sp.bmat([[Diffusion([10, 15])[0].matrix(), constraints.T], [constraints, small * sp.eye(60)]], "csr")


NEEDS_PIVOTING = {
    "zero block": saddle_point(0),
    "tiny block": saddle_point(-1e-13),
    "zero diagonal": sp.csr_matrix(np.roll(np.eye(200), 7, 0) @ ring(200).toarray()),
    "tiny diagonal": sp.csr_matrix(np.roll(np.eye(200), 7, 0) @ ring(200, 0, True).toarray() + 1e-11 * np.eye(200)),
    "indefinite": Diffusion([20, 20], sigma=0)[0].matrix() - (4.1 + 1e-5) * sp.eye(400),
}


@pytest.mark.parametrize("name", NEEDS_PIVOTING)
def test_a_matrix_that_needs_pivoting_gets_its_trace_and_its_solves(name):
    matrix, exact = NEEDS_PIVOTING[name], dense_inverse(NEEDS_PIVOTING[name])
    assert exact_trace(inverse(matrix)).value == pytest.approx(exact.trace(), abs=1e-8 * np.linalg.norm(exact))
    b = noise(len(exact), 2)
    np.testing.assert_allclose(inverse(matrix, method="lu") @ b, exact @ b, atol=1e-7 * np.linalg.norm(exact))


def test_an_empty_row_is_singular():
    matrix = sp.block_diag([Diffusion([9, 9])[0].matrix(), sp.csr_matrix((1, 1))])
    with pytest.raises(SolverError, match="singular"):
        exact_trace(inverse(matrix))


def test_what_would_not_fit_is_refused_with_its_size_or_solved_row_by_row(monkeypatch):
    matrix = Diffusion([8, 8, 8])[0].matrix()
    monkeypatch.setattr(limits, "_machine_limit", lambda: 300_000)
    found = exact_trace(inverse(matrix))
    assert (found.value, found.solves) == (pytest.approx(dense_inverse(matrix).trace()), 512)
    monkeypatch.setattr(diagonal, "_TOO_LONG", 0)
    for method in ("auto", "lu"):
        with pytest.raises(InputError, match=r"needs \d\.\d MB of memory and about .* ms, .* only 0\.3 MB"):
            exact_trace(inverse(matrix, method=method))
    assert exact_trace(inverse(matrix, method="cg")).solves == 512


def test_a_long_exact_trace_is_announced(monkeypatch):
    monkeypatch.setattr(diagonal, "_LONG", 0)
    with pytest.warns(ProbetraceWarning, match="will take about .* and .* MB"):
        exact_trace(inverse(ring(50)))


def test_solves_win_where_the_factors_fill_in():
    edges = sp.random(4000, 4000, 0.002, rng=0)
    found = exact_trace(inverse(sp.eye(4000) + 1e-3 * (edges + edges.T)))
    assert found.solves == 4000
    assert found.value == pytest.approx(4000 - 2e-3 * edges.trace() + 1e-6 * (edges + edges.T).power(2).sum(), rel=1e-9)


def test_a_block_of_the_public_reservoir(public_data, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    matrix = next(importlib.import_module("spe10").blocks(public_data / "spe10.npz", (17, 20, 20)))
    assert probetrace.exact_trace(inverse(matrix)).value == pytest.approx(278.2292102107, rel=1e-11)
    assert Supernodal(matrix, pattern_of(matrix), GENERAL, "block").logdet == pytest.approx(31607.12907787, rel=1e-11)
