"""Users' matrices and functions: every legal form is taken, nothing of theirs is changed, and nothing goes stale."""

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator
from support import dense_inverse, noise, ring

import probetrace
from probetrace import InputError, ProbetraceWarning, SolverError, as_operator, exact_trace, inverse

each_method = pytest.mark.parametrize("method", ["auto", "bicgstab", "torch", "lu"])
HOLDERS = {
    "array": lambda m: m.toarray(),
    "fortran array": lambda m: np.asfortranarray(m.toarray()),
    "single": lambda m: m.toarray().astype(np.float32),
    "csr": sp.csr_matrix,
    "csr array": sp.csr_array,
    "csc": sp.csc_matrix,
    "coo": sp.coo_matrix,
    "tensor": lambda m: torch.tensor(m.toarray()),
    "csr tensor": lambda m: torch.tensor(m.toarray()).to_sparse_csr(),
    "coo tensor": lambda m: torch.tensor(m.toarray()).to_sparse(),
}


def values_in(holder):
    if isinstance(holder, torch.Tensor):
        return holder if holder.layout == torch.strided else holder.values()
    return holder.data if sp.issparse(holder) else holder


@each_method
@pytest.mark.parametrize("form", HOLDERS)
def test_an_operator_follows_changes_in_place(form, method):
    holder, b = HOLDERS[form](ring(12)), noise(12, 2)
    product, solve = as_operator(holder), inverse(holder, method=method)
    for factor in (1, 2, 4):
        np.testing.assert_allclose(product @ b, factor * ring(12) @ b, atol=1e-5)
        np.testing.assert_allclose(solve @ b, dense_inverse(ring(12)) @ b / factor, atol=1e-4)
        np.testing.assert_allclose(solve.adjoint() @ b, dense_inverse(ring(12)).T @ b / factor, atol=1e-4)
        assert exact_trace(solve).value == pytest.approx(dense_inverse(ring(12)).trace() / factor, rel=1e-5)
        values_in(holder)[...] *= 2


def test_a_change_of_pattern_or_symmetry_is_followed_and_checked():
    matrix = sp.csr_matrix(np.diag([1.0, 2, 4]) + np.fliplr(np.diag([0.5, 0, 0.5])))
    solve = inverse(matrix, method="lu")
    assert solve.hermitian
    matrix.indices[1] = 1
    assert not solve.hermitian
    np.testing.assert_allclose(solve @ np.eye(3), dense_inverse(matrix))
    matrix.indices[1] = 9
    with pytest.raises(InputError, match="out of range"):
        solve @ np.eye(3)


@pytest.mark.parametrize("use", [probetrace.colouring, probetrace.hutchpp, lambda a, _: exact_trace(a)])
@pytest.mark.parametrize("method", ["auto", "lu"])
def test_unsorted_read_only_arrays_with_duplicates_are_left_alone(use, method):
    rows = np.arange(30)
    matrix = sp.csr_matrix(
        (np.tile([0.1, 1.5, 0.5], 30), np.c_[(rows + 1) % 30, rows, rows].ravel(), 3 * np.arange(31))
    )
    before = matrix.indices.copy()
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    assert use(inverse(matrix, method=method, jacobi=method != "lu"), 12).value == pytest.approx(15, abs=0.5)
    assert np.array_equal(matrix.indices, before)


SOURCES = {
    "reversed": lambda b: b[::-1].copy()[::-1],
    "reversed single column": lambda b: b[:, :1][:, ::-1],
    "broadcast": lambda b: np.broadcast_to(b[:, :1], b.shape),
    "no columns": lambda b: b[:, :0],
    "big-endian": lambda b: b.astype(">f8"),
    "whole numbers": lambda b: (9 * b).astype(np.int16),
    "long double": lambda b: b.astype(np.longdouble),
    "numpy matrix": np.asmatrix,
    "sparse": sp.csc_array,
    "sparse tensor": lambda b: torch.tensor(b).to_sparse(),
    "lazy sign": lambda b: torch.tensor(-1j * b).conj().imag,
    "lazy conjugate": lambda b: torch.tensor(1j * b).conj(),
}


@each_method
@pytest.mark.parametrize("form", SOURCES)
def test_every_kind_of_right_hand_side(form, method):
    b = SOURCES[form](noise(8, 3))
    plain = b.toarray() if sp.issparse(b) else b.to_dense().numpy(force=True) if torch.is_tensor(b) else np.asarray(b)
    found = inverse(ring(8), method=method) @ b
    np.testing.assert_allclose(
        found.numpy(force=True) if torch.is_tensor(b) else found, dense_inverse(ring(8)) @ plain, atol=1e-6
    )


@pytest.mark.parametrize(
    ("b", "cause"),
    [(np.ones((4, 1, 1)), "shape"), (np.ma.masked_equal([1.0, 0, 1, 1], 0), "masked"), ([[1], [1, 2]], "regular")],
)
def test_a_right_hand_side_without_a_meaning_is_refused(b, cause):
    with pytest.raises(InputError, match=cause):
        inverse(np.eye(4)) @ b


class WithMatvec:
    shape = (6, 6)

    def matvec(self, x):
        return np.arange(1, 7) * x


def in_place(x):
    x *= 3
    return x


def with_work_array(x, work={}):  # noqa: B006
    return np.multiply(np.asarray(x), 3, out=work.setdefault(tuple(x.shape), np.empty(x.shape)))


def circulant(x):
    return np.fft.ifft(np.arange(1, 7) * np.fft.fft(x))


FUNCTIONS = {
    "in place": (in_place, 3 * np.eye(6)),
    "work array": (with_work_array, 3 * np.eye(6)),
    "factors for one vector": (lambda x: np.arange(1.0, 7) * np.asarray(x), np.diag(np.arange(1.0, 7))),
    "roll without an axis": (lambda x: 3 * np.asarray(x) + np.roll(x, 1), 3 * np.eye(6) + np.roll(np.eye(6), 1, 0)),
    "fft along the last axis": (circulant, np.array([circulant(each) for each in np.eye(6)]).T),
    "the same as a matvec": (
        LinearOperator((6, 6), circulant, dtype=complex),
        np.array([circulant(each) for each in np.eye(6)]).T,
    ),
    "an object with matvec": (WithMatvec(), np.diag(np.arange(1.0, 7))),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("columns", [1, 6])
def test_every_kind_of_function(name, columns):
    (function, matrix), b = FUNCTIONS[name], noise(6, columns)
    operator = as_operator(function, 6)
    first, second = operator @ b, operator @ (2 * b)
    np.testing.assert_allclose([first, second], [matrix @ b, 2 * matrix @ b], atol=1e-12)
    np.testing.assert_allclose(inverse(operator) @ b, np.linalg.solve(matrix, b), atol=1e-6)
    assert np.array_equal(b, noise(6, columns))


@pytest.mark.parametrize(
    ("function", "cause"),
    [(lambda x: x**2, "not a linear"), (lambda x: x[1:], "into"), (lambda x: x + 9, "not a linear")],
)
def test_a_function_that_is_no_matrix_is_refused(function, cause):
    with pytest.raises(InputError, match=cause):
        as_operator(function, 6)


def test_anything_with_an_array_is_a_matrix(tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        stored = file.create_dataset("M", data=ring(5).toarray())
        assert exact_trace(inverse(stored)).value == pytest.approx(dense_inverse(ring(5)).trace())


@each_method
@pytest.mark.parametrize("dense", [False, True])
def test_a_callers_autocast_does_not_reach_us(method, dense):
    matrix = (ring(30).toarray() if dense else ring(30)).astype(np.float32)
    model = probetrace.ProbeModule(torch.eye(30))
    with torch.autocast("cpu", torch.bfloat16):
        values = [exact_trace(inverse(matrix, method=method)).value, model(inverse(matrix, method=method)).item()]
    assert values == pytest.approx([dense_inverse(ring(30)).trace()] * 2, rel=1e-4)


@each_method
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_an_ill_conditioned_single_precision_matrix_is_solved(method, dtype):
    matrix = sp.diags([-1, 2, -1], [-1, 0, 1], shape=(120, 120), dtype=dtype)
    assert exact_trace(inverse(matrix, method=method)).value == pytest.approx(120 * 122 / 6, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "lu"])
@pytest.mark.parametrize("sides", ["rows", "columns", "both"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_rows_and_columns_in_very_different_units(method, sides, is_complex):
    core, (left, right) = ring(40, 0, is_complex), 10 ** np.random.default_rng(0).uniform(-9, 9, (2, 40))
    left, right = left ** (sides != "columns"), right ** (sides != "rows")
    solve, exact = (
        inverse(sp.diags(left) @ core @ sp.diags(right), method=method),
        dense_inverse(core) / right[:, None] / left,
    )
    assert exact_trace(solve).value == pytest.approx(exact.trace(), rel=1e-7)
    assert np.linalg.norm(solve @ np.ones(40) - exact.sum(1)) < 1e-7 * np.linalg.norm(exact.sum(1))


@pytest.mark.parametrize("jitter", [1e-8, 1e-10, 1e-12])
def test_a_kernel_with_a_tiny_jitter_gets_its_trace_and_a_bar_that_holds(jitter):
    points = np.linspace(0, 1, 60)
    kernel = np.exp(-20 * (points[:, None] - points) ** 2) + jitter * np.eye(60)
    # Gauss-Jordan in extended precision.
    both = np.hstack([kernel, np.eye(60)]).astype(np.longdouble)
    for n in range(60):
        both[n] /= both[n, n]
        both -= np.outer(both[:, n] * (np.arange(60) != n), both[n])
    found, exact = exact_trace(inverse(kernel)), float(both[:, 60:].trace())
    assert abs(found.value - exact) <= 3 * found.error + 1e-7 * exact < 0.1 * exact


@pytest.mark.parametrize("method", ["auto", "lu"])
@pytest.mark.parametrize("size", [5, 300])
@pytest.mark.parametrize("seed", range(4))
def test_a_graph_laplacian_is_singular_although_rounding_hides_it(method, size, seed):
    edges = sp.diags(np.random.default_rng(seed).uniform(0.5, 2, size - 1), 1)
    laplacian = sp.diags(np.ravel((edges + edges.T).sum(1))) - edges - edges.T
    with pytest.raises(SolverError, match="singular"):
        exact_trace(inverse(laplacian, method=method, max_iterations=50))


def test_jacobi_is_never_dropped_in_silence():
    with pytest.warns(ProbetraceWarning, match="jacobi has no effect"):
        inverse(ring(5), method="lu", jacobi=True)
    with pytest.raises(InputError, match="matrix-free"):
        inverse(lambda x: x, size=5, jacobi=True) @ np.ones(5)
    field = probetrace.lattice.GaugeField.from_angles(noise(2, 4, 4))
    dirac, b = probetrace.lattice.wilson(field, 0.2, csw=2.0), noise(32, 2, is_complex=True)
    solves = [probetrace.bicgstab(each, b, jacobi=True).iterations for each in (dirac, dirac.matrix())]
    assert solves[0] == solves[1] > probetrace.bicgstab(dirac, b).iterations
