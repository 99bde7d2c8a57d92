"""One suite for the three solvers, against dense solves."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import dense_inverse, noise, ring

import probetrace
from probetrace import InputError, SolverError, bicgstab, inverse, lattice
from probetrace.linalg.elimination import analysis
from probetrace.linalg.elimination import pattern as patterns
from probetrace.linalg.solvers.direct import factorisation

each_method = pytest.mark.parametrize("method", ["auto", "bicgstab", "torch", "lu"])
each_iteration = pytest.mark.parametrize("compiled", [True, False])
each_field = pytest.mark.parametrize("is_complex", [False, True])
each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])


def close(x, expected, tolerance=1e-6):
    return (np.linalg.norm(x - expected, axis=0) <= tolerance * np.linalg.norm(expected, axis=0)).all()


@each_method
@each_dtype
@pytest.mark.parametrize("columns", [1, 8, 19])
def test_solves_and_adjoint_solves(method, dtype, columns):
    is_complex = np.dtype(dtype).kind == "c"
    matrix, b = ring(40, is_complex=is_complex), noise(40, columns, is_complex=is_complex).astype(dtype)
    operator, tolerance = inverse(matrix.astype(dtype), method=method), 1e-3 if np.finfo(dtype).bits == 32 else 1e-7
    assert (operator @ b).dtype == dtype
    assert close(operator @ b, dense_inverse(matrix) @ b, tolerance)
    assert close(operator.adjoint() @ b, dense_inverse(matrix).conj().T @ b, tolerance)


@each_method
def test_unit_vectors_on_a_free_wilson_operator(method):
    matrix = lattice.wilson(lattice.GaugeField.from_angles(np.zeros((2, 6, 6))), 0.2).matrix()
    assert close(inverse(matrix, method=method) @ np.eye(72), dense_inverse(matrix))


@each_method
@pytest.mark.parametrize(
    ("dtype", "scales"), [(np.float32, [1e-6, 1, 1e-25, 1e25]), (np.float64, [1e-18, 1, 1e-200, 1e200])]
)
def test_the_result_scales_with_each_column(method, dtype, scales):
    matrix, b = ring(30), noise(30, 4)
    x = inverse(matrix.astype(dtype), method=method) @ (b * scales).astype(dtype)
    assert close(x.astype(float) / scales, dense_inverse(matrix) @ b, 1e-3)


@each_method
@each_field
def test_a_source_whose_unconjugated_square_is_zero(method, is_complex):
    matrix, b = ring(30, is_complex=is_complex), np.tile([1, 1j], 15)
    assert close(inverse(matrix, method=method) @ b, dense_inverse(matrix) @ b)


@each_method
def test_zero_and_early_columns_are_frozen_while_others_go_on(method):
    matrix = sp.block_diag([sp.eye(3), ring(30)], format="csr")
    b = np.column_stack([np.zeros(33), np.eye(33)[0], noise(33)])
    assert close(inverse(matrix, method=method) @ b, dense_inverse(matrix) @ b)
    assert close(inverse(sp.eye(33), method=method) @ b, b, 1e-14)


@each_method
def test_a_skew_matrix_with_a_zero_diagonal(method):
    """Its stabilising step is zero, and elimination without pivoting fails."""
    matrix = sp.block_diag([np.array([[0, k], [-k, 0.0]]) for k in (1, 2, 3)], format="csr")
    assert close(inverse(matrix, method=method) @ noise(6, 2), dense_inverse(matrix) @ noise(6, 2))


@each_method
def test_a_singular_matrix_is_named(method):
    singular = ring(20).tolil()
    singular[3] = 0
    operator = probetrace.as_operator(singular, name="bad.mtx")
    with pytest.raises(SolverError, match=r"bad\.mtx.*residual.*[Tt]ry"):
        inverse(operator, method=method) @ noise(20, 2)


@each_method
def test_a_source_with_nan_is_refused(method):
    with pytest.raises(InputError, match="NaN"):
        inverse(ring(10), method=method) @ np.full(10, np.nan)


@each_iteration
@each_field
def test_an_initial_guess_is_used(compiled, is_complex):
    matrix, b = ring(30), noise(30, 3, is_complex=is_complex)
    exact = dense_inverse(matrix) @ b
    assert bicgstab(matrix, b, x0=exact, compiled=compiled).iterations == 0
    near = bicgstab(matrix, b, x0=exact + 1e-5 * noise(30, 3), compiled=compiled)
    assert close(near.x, exact)
    assert near.iterations < bicgstab(matrix, b, compiled=compiled).iterations


@each_iteration
def test_only_the_true_residual_counts(compiled):
    matrix, b = ring(50), noise(50, 2)
    result = bicgstab(matrix, b, 1e-6, compiled=compiled)
    true = np.linalg.norm(b - matrix @ result.x, axis=0) / np.linalg.norm(b, axis=0)
    assert result.residual == pytest.approx(true.max(), rel=1e-6)
    # The recursive residual reaches this tolerance; the true one cannot.
    with pytest.raises(SolverError, match="double precision"):
        bicgstab(matrix.astype(np.float32), b.astype(np.float32), 1e-11, compiled=compiled)


@each_iteration
def test_jacobi_tames_bad_scaling(compiled):
    matrix, b = ring(60) @ sp.diags(np.logspace(0, 5, 60)), noise(60, 2)
    assert close(bicgstab(matrix, b, jacobi=True, max_iterations=40, compiled=compiled).x, dense_inverse(matrix) @ b)
    with pytest.raises(SolverError, match="40 iterations"):
        bicgstab(matrix, b, max_iterations=40, compiled=compiled)


@each_iteration
@each_field
def test_many_matrices_at_once(compiled, is_complex):
    matrices, b = [ring(20, seed, is_complex) for seed in range(3)], noise(3, 20, 5, is_complex=is_complex)
    x = bicgstab(matrices, b, compiled=compiled).x
    assert all(close(x[n], dense_inverse(matrices[n]) @ b[n]) for n in range(3))


@each_field
def test_the_twins_take_the_same_steps(is_complex):
    matrix, b = ring(50, is_complex=is_complex), noise(50, 4, is_complex=is_complex)
    fast, plain = bicgstab(matrix, b, 1e-4), bicgstab(matrix, b, 1e-4, compiled=False)
    assert fast.iterations == plain.iterations
    assert close(fast.x, plain.x, 1e-10)


@pytest.mark.parametrize("method", ["bicgstab", "lu"])
def test_threads_change_no_bit(method):
    operator, b = inverse(ring(1000), method=method), noise(1000, 1100)
    alone = operator @ b
    torch.set_num_threads(3)
    try:
        assert np.array_equal(operator @ b, alone)
    finally:
        torch.set_num_threads(1)


@each_field
@pytest.mark.parametrize("form", [sp.csr_matrix, lambda matrix: torch.tensor(matrix.toarray())])
def test_a_single_precision_matrix_reaches_a_double_precision_tolerance(form, is_complex):
    matrix, b = ring(30, is_complex=is_complex).astype(np.complex64 if is_complex else np.float32), noise(30, 2)
    exact = np.linalg.solve(matrix.toarray(), b)
    assert close(inverse(form(matrix), 1e-11) @ b, exact, 1e-10)
    assert close(bicgstab(form(matrix), b, 1e-11).x, exact, 1e-10)


def test_auto_turns_to_lu():
    matrix, b = ring(40), noise(40)
    solve = inverse(matrix, max_iterations=2, jacobi=True)
    assert close(solve @ b, dense_inverse(matrix) @ b)
    assert solve.choice == "Direct, since BiCGSTAB with jacobi did not converge"


def test_one_analysis_serves_every_matrix_of_a_general_pattern(monkeypatch):
    pattern = sp.random(80, 80, 0.04, format="csr", rng=0) + sp.eye(80)
    made, order = [], analysis._nested_dissection
    monkeypatch.setattr(analysis, "_nested_dissection", lambda *graph: made.append(graph) or order(*graph))
    patterns._recent.clear()
    for seed in range(3):
        matrix = sp.csr_matrix((noise(pattern.nnz, seed=seed), pattern.indices, pattern.indptr)) + 9 * sp.eye(80)
        operator = inverse(matrix, method="lu")
        assert close(operator @ noise(80), dense_inverse(matrix) @ noise(80), 1e-12)
        assert not factorisation(operator.system()).pivoted
        assert probetrace.exact_trace(inverse(matrix)).value == pytest.approx(dense_inverse(matrix).trace())
    assert len(made) == 1


FORMS = {
    "array": lambda m: m.toarray(),
    "coo": sp.coo_array,
    "csc": sp.csc_matrix,
    "dense tensor": lambda m: torch.tensor(m.toarray()),
    "csr tensor": lambda m: torch.tensor(m.toarray()).to_sparse_csr(),
    "csc tensor": lambda m: torch.tensor(m.toarray()).to_sparse_csc(),
    "coo tensor": lambda m: torch.tensor(m.toarray()).to_sparse(),
    "linear operator": aslinearoperator,
    "matvec only": lambda m: LinearOperator(m.shape, matvec=m.dot, dtype=m.dtype),
    "scipy function": lambda m: lambda x: m @ x,
    "numpy function": lambda m: lambda x: m.toarray() @ x,
    "torch function": lambda m: lambda x: torch.tensor(m.toarray()) @ x,
}


@each_field
@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_operator(form, is_complex):
    matrix, probes = ring(16, is_complex=is_complex), noise(3, 16)
    given, model = FORMS[form](matrix), probetrace.ProbeModule(probes)
    assert close(bicgstab(given, probes.T).x, dense_inverse(matrix) @ probes.T)
    assert model(given).item() == pytest.approx(np.trace(probes @ matrix @ probes.T))
    assert model(inverse(given, size=16)).item() == pytest.approx(np.trace(probes @ dense_inverse(matrix) @ probes.T))


@each_method
@each_field
@pytest.mark.parametrize("sparse", [False, True])
def test_gradients_come_from_an_adjoint_solve(method, is_complex, sparse):
    entries = torch.tensor(ring(8, is_complex=is_complex).toarray(), requires_grad=True)
    b = torch.tensor(noise(8, 2, is_complex=is_complex), requires_grad=True)
    places = entries.nonzero().T
    matrix = torch.sparse_coo_tensor(places, entries[tuple(places)], check_invariants=True) if sparse else entries
    ours = inverse(matrix, 1e-12, method=method) @ b
    found, expected = (
        torch.autograd.grad((x.abs() ** 2).sum(), (entries, b)) for x in (ours, torch.linalg.solve(entries, b))
    )
    torch.testing.assert_close(found[0].to_dense(), expected[0] * (entries != 0) if sparse else expected[0])
    torch.testing.assert_close(found[1], expected[1])


def test_a_gradient_needs_the_adjoint():
    matrix = ring(8)
    value = probetrace.ProbeModule(noise(2, 8))(inverse(FORMS["matvec only"](matrix)))
    with pytest.raises(InputError, match="no adjoint"):
        value.backward()


def broken_indices():
    matrix = ring(5)
    matrix.indices[2] = 7
    return matrix


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.ones((3, 4)), "not square"),
        (sp.eye(3, 4), "not square"),
        (np.full((3, 3), np.nan), "NaN"),
        (sp.eye(3) * np.inf, "NaN"),
        (broken_indices(), "out of range"),
        ("m.mtx", "not a matrix"),
        (lambda x: x, "needs a size"),
    ],
)
def test_bad_matrices(matrix, cause):
    with pytest.raises(InputError, match=cause):
        inverse(matrix)


def test_sources_of_another_length():
    with pytest.raises(InputError, match=r"size 5.*length 6"):
        bicgstab(ring(5), np.ones(6))


@pytest.mark.parametrize(
    ("name", "kappa", "trace"),
    [
        ("conf5.0-00l4x4-1000.mtx.gz", 0.2, 2748.46447993),
        ("conf6_0-4x4-30.mat", 0.16, 2746.826422265),
        ("jpwh_991.mtx.gz", None, -360.6077617654),
        ("orsirr_1.mtx.gz", None, -4.504776024653),
        ("K_0.mtx", None, 64.19322205351),
        ("schwinger16.mat", None, -0.80489967569),
        ("wilson_sequence/step_1.mat", None, 811.378693027 + 0.018244449j),
        ("wilson_sequence/step_20.mat", None, 817.267661466 + 0.045421944j),
    ],
)
def test_public_traces(public_data, name, kappa, trace):
    matrix = probetrace.read_matrix(public_data / "matrices" / name)
    if kappa:
        matrix = sp.eye(matrix.shape[0]) - kappa * matrix
    found = probetrace.exact_trace(inverse(matrix))
    assert found.value == pytest.approx(trace, rel=1e-10)


@pytest.mark.parametrize(("name", "trace"), [("watt__2.mtx.gz", -4.5793e10), ("K_10.mtx", 4.9196e7)])
def test_nearly_singular_public_traces_have_their_digits(public_data, name, trace):
    matrix = probetrace.read_matrix(public_data / "matrices" / name)
    assert probetrace.exact_trace(inverse(matrix)).value == pytest.approx(trace, rel=2e-5)


def test_freshly_compiled_and_cached_kernels_give_the_same_bits(tmp_path):
    """A first run compiles its kernels, and its resumed run loads them."""
    code = (
        "import numpy, probetrace, support; matrix = support.ring(24, is_complex=True);"
        "print([(probetrace.inverse(matrix, method=m) @ numpy.eye(24)).tobytes().hex() for m in ('bicgstab', 'lu')])"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    compiled, cached = (subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2))
    assert compiled == cached
