"""Products, functions of a matrix, log det and the pseudo-inverse, against dense computations."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from support import dense_inverse, medium, noise, ring

import probetrace
from probetrace import (
    InputError,
    SolverError,
    as_operator,
    diagonal,
    exact_trace,
    inverse,
    log,
    logdet,
    matrix_function,
)
from probetrace.linalg.spectral.quadrature import Quadrature

MATRICES = {
    "symmetric": medium((6, 7)),
    "unsymmetric": medium((6, 7), hermitian=False),
    "Hermitian": medium((6, 7), is_complex=True),
    "complex": medium((6, 7), is_complex=True, hermitian=False),
    "with fronts": medium((7, 7, 7)),
    "complex, with fronts": medium((7, 7, 7), is_complex=True, hermitian=False),
}
SMALL = dict(list(MATRICES.items())[:4])
each_matrix = pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
each_small = pytest.mark.parametrize("matrix", SMALL.values(), ids=SMALL)


def close(found, wanted, tolerance=1e-9):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * np.max(np.abs(wanted)))


def dense_logdet(matrix):
    sign, size = np.linalg.slogdet(matrix.toarray() if sp.issparse(matrix) else matrix)
    return size + 1j * np.angle(sign)


def laplacian(shape, **kind):
    hops = sp.triu(medium(shape, **kind), 1)
    hops = hops + hops.T
    return sp.csr_matrix(hops - sp.diags(np.asarray(hops.sum(1)).ravel()))


@each_matrix
def test_the_exact_diagonal_and_log_det(matrix):
    found = diagonal(inverse(matrix))
    close(found.value, dense_inverse(matrix).diagonal())
    assert (found.error.shape, found.error.any(), found.solves) == (found.value.shape, False, 2)
    close(exact_trace(log(matrix)).value, dense_logdet(matrix))
    close(logdet(matrix), dense_logdet(matrix))


@each_matrix
@pytest.mark.parametrize("pattern", ["inside", "diagonal", "outside", "one column", "dense", "zero"])
def test_an_inverse_times_a_matrix(matrix, pattern):
    size = matrix.shape[0]
    masks = {
        "inside": matrix.toarray() != 0,
        "diagonal": np.eye(size),
        "outside": noise(size, size) > 2.3,
        "dense": 1,
        "zero": 0,
    }
    factor = noise(size, size, seed=2, is_complex=pattern == "outside") * masks.get(pattern, np.arange(size) == 3)
    solved, given, dense = inverse(matrix, 1e-12), as_operator(sp.csr_matrix(factor)), dense_inverse(matrix)
    close(diagonal(solved @ given).value, (dense @ factor).diagonal())
    close(diagonal(given @ solved).value, (factor @ dense).diagonal())
    found = exact_trace(given @ solved @ given)
    close(found.value, (factor @ dense @ factor).trace())
    assert pattern not in ("inside", "diagonal") or exact_trace(solved @ given).solves == 2


@each_small
def test_a_product_is_lazy_and_has_an_adjoint_and_derivatives(matrix):
    first, second = (torch.tensor(each, requires_grad=True) for each in (matrix.toarray(), noise(42, 42)))
    product, x = inverse(first, 1e-12) @ as_operator(second), torch.tensor(noise(42, 2))
    dense = torch.linalg.solve(first, second.to(first.dtype))
    close(product.adjoint() @ x.numpy(), dense.detach().numpy().conj().T @ x.numpy())
    ours, theirs = (
        torch.autograd.grad(each.abs().sum(), [first, second]) for each in (product @ x, dense @ x.to(first.dtype))
    )
    for pair in zip(ours, theirs, strict=True):
        close(*(each.resolve_conj().numpy() for each in pair))
    close(
        exact_trace(inverse(matrix) @ inverse(matrix)).value,
        (dense_inverse(matrix) @ dense_inverse(matrix)).trace(),
        1e-7,
    )
    with pytest.raises(InputError, match="sizes 42 and 3 cannot be multiplied"):
        product @ as_operator(np.eye(3))


@each_matrix
@pytest.mark.parametrize("name", ["log", "sqrt", "wave"])
def test_a_function_of_a_matrix(matrix, name):
    scalar, dense = {
        "log": (np.log, scipy.linalg.logm),
        "sqrt": (np.sqrt, scipy.linalg.sqrtm),
        "wave": (lambda x: np.exp(0.3j * x), lambda m: scipy.linalg.expm(0.3j * m)),
    }[name]
    operator, wanted, x = matrix_function(matrix, scalar), dense(matrix.toarray()), noise(matrix.shape[0], 3)
    x[:, 1] = 0
    close(operator @ x, wanted @ x, 1e-7)
    close(operator.adjoint() @ x, wanted.conj().T @ x, 1e-7)
    if len(x) < 100:
        close(diagonal(operator).value, wanted.diagonal(), 1e-7)


@pytest.mark.parametrize(
    "matrix", [np.eye(5), 2 * np.eye(6) + np.eye(6, k=1), np.diag([1.0, 2, 2, 3]), [[3.0]]], ids=str
)
def test_spaces_that_end_early_or_lack_eigenvectors(matrix):
    x = noise(len(matrix))
    np.testing.assert_allclose(log(matrix) @ x, scipy.linalg.logm(matrix) @ x, atol=1e-8)
    close(matrix_function(matrix, np.exp) @ x, scipy.linalg.expm(matrix) @ x, 1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["dense", "complex", "zero diagonal", "indefinite", "negated row"])
def test_a_determinant_gets_its_sign_or_phase(kind, seed):
    matrix = {
        "dense": lambda: noise(50, 50, seed=seed),
        "complex": lambda: noise(50, 50, seed=seed, is_complex=True),
        "zero diagonal": lambda: ring(40, seed)[np.random.default_rng(seed).permutation(40)],
        "indefinite": lambda: medium((7, 7, 7), seed, mass=-2),
        "negated row": lambda: sp.diags(np.where(np.arange(900) <= seed, -1.0, 1)) @ medium((30, 30)),
    }[kind]()
    close(exact_trace(log(matrix)).value, dense_logdet(matrix))
    if kind == "negated row":
        close(probetrace.trace(log(matrix), 5, seed=0).value, dense_logdet(matrix))


@pytest.mark.parametrize(
    "matrix", [laplacian((9, 9)), laplacian((7, 7, 7)), np.ones((3, 3)), np.diag([1.0, 0])], ids=range(4)
)
def test_a_singular_matrix_has_no_log_det(matrix):
    for use in (exact_trace, logdet, lambda each: probetrace.trace(each, 50)):
        with pytest.raises(SolverError, match="singular"):
            use(log(matrix))


def test_what_has_no_logarithm_says_so():
    for matrix in (medium((6, 7), mass=-1), medium((6, 7), mass=-1, hermitian=False)):
        with pytest.raises(SolverError, match="no finite real value"):
            log(matrix) @ np.ones(42)
    with pytest.raises(SolverError, match="has not converged in 5"):
        log(medium((6, 7)), max_iterations=5) @ noise(42)
    with pytest.raises(InputError, match="one value for each"):
        matrix_function(np.eye(2), np.sum)


@each_matrix
@pytest.mark.parametrize("layout", ["dense", "csr", "coo"])
def test_the_gradient_of_log_det(matrix, layout):
    dense = torch.tensor(matrix.toarray())
    given = {"dense": dense, "csr": dense.to_sparse_csr(), "coo": dense.to_sparse()}[layout].requires_grad_()
    (logdet(given) * (1 + 2j)).real.backward()
    wanted = ((1 + 2j) * dense_inverse(matrix)).conj().T * (1 if layout == "dense" else matrix.toarray() != 0)
    close(given.grad.to_dense().resolve_conj(), wanted if dense.is_complex() else wanted.real)


def test_log_det_has_a_derivative_in_a_shift_and_refuses_a_second():
    matrix, shift = MATRICES["symmetric"], torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    probetrace.Baseline("exact")(log(matrix, shift=shift)).backward()
    close(shift.grad, dense_inverse(matrix + 0.5 * sp.eye(42)).trace())
    for value in (logdet(log(matrix, shift=shift)), (log(matrix, shift=shift) @ torch.ones(42).double()).sum()):
        with pytest.raises(InputError, match="first derivatives"):
            torch.autograd.grad(value, shift, create_graph=True)


@each_small
@pytest.mark.parametrize("adjoint", [False, True])
def test_the_derivatives_of_a_function_match_a_difference(matrix, adjoint):
    is_complex = matrix.dtype.kind == "c"
    point = [matrix.toarray(), noise(42, 2, is_complex=is_complex)]
    steps, weights = [noise(*each.shape, seed=3, is_complex=is_complex) for each in point], noise(42, 2, seed=4)

    def value(size):
        dense, x = (each + size * step for each, step in zip(point, steps, strict=True))
        return np.sum(weights * (scipy.linalg.logm(dense.conj().T if adjoint else dense) @ x)).real

    tensors = [torch.tensor(each, requires_grad=True) for each in point]
    operator = log(tensors[0], 1e-11)
    (torch.tensor(weights) * ((operator.adjoint() if adjoint else operator) @ tensors[1])).sum().real.backward()
    slope = sum(np.vdot(each.grad.resolve_conj(), step).real for each, step in zip(tensors, steps, strict=True))
    assert slope == pytest.approx((value(1e-5) - value(-1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("kind", ["connected", "two parts", "phases", "function"])
def test_the_pseudo_inverse_and_its_determinant(kind):
    matrix, null = laplacian((5, 6)), np.ones(30)
    if kind == "two parts":
        matrix, null = sp.block_diag([matrix, laplacian((4,))], format="csr"), scipy.linalg.block_diag(null, null[:4]).T
    if kind == "phases":
        null = np.exp(1j * noise(30))
        matrix = sp.csr_matrix(sp.diags(null) @ matrix @ sp.diags(null.conj()))
    given, dense = as_operator(matrix.dot, 30, hermitian=True) if kind == "function" else matrix, matrix.toarray()
    operator, wanted, x = inverse(given, 1e-12, null_space=null), np.linalg.pinv(dense, 1e-10), noise(len(dense))
    close(operator @ x, wanted @ x)
    close(diagonal(operator).value, wanted.diagonal())
    eigenvalues = np.linalg.eigvalsh(dense)
    close(exact_trace(log(given, null_space=null)).value, np.log(eigenvalues[eigenvalues > 1e-10]).sum())
    close(log(given, null_space=null) @ x, scipy.linalg.logm(dense + np.eye(len(x)) - wanted @ dense) @ x, 1e-7)


def test_the_pseudo_inverse_has_a_derivative():
    weight, matrix = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), laplacian((3, 4)).toarray()
    probetrace.ProbeModule(np.eye(12))(inverse(weight * torch.tensor(matrix), null_space=np.ones(12))).backward()
    close(weight.grad, -np.linalg.pinv(matrix, 1e-10).trace() / 4, 1e-6)


@pytest.mark.parametrize(
    ("null", "message"),
    [(np.arange(12.0), "is not null"), (np.ones(5), "of length 12"), (np.ones((12, 2)), "independent")],
)
def test_a_wrong_null_space_is_refused(null, message):
    with pytest.raises(InputError, match=message):
        inverse(laplacian((3, 4)), null_space=null)


@pytest.mark.parametrize("is_complex", [False, True])
def test_quadrature_encloses_the_dense_forms(is_complex):
    matrix, patterns = medium((25, 26), is_complex=is_complex), noise(256, 8)
    quadrature, choices = Quadrature.of(as_operator(matrix).fixed()), np.arange(650).astype(np.uint8)
    wanted = np.einsum("ic,ij,jc->c", patterns[choices], dense_inverse(matrix), patterns[choices]).real
    quadrature.start(patterns, choices, quadrature.split.roots, single=False)
    quadrature.advance(6)
    low, high = (
        (each.weights / each.nodes).sum(1) for each in (quadrature.gauss(), quadrature.radau(quadrature.lowest))
    )
    assert ((0.8 * wanted < low) & (low < wanted) & (wanted < high) & (high < 1.3 * wanted)).all()
    close(quadrature.inverse_forms(1e-6, 100), wanted)
