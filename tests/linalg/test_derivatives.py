"""A derivative is right, against dense autograd, or it raises."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from support import noise, ring
from torch import func
from torch.autograd import forward_ad

import probetrace
from probetrace import InputError, as_operator, inverse


def reverse(order):
    def differentiate(f):
        def derivative(s):
            value = f(s := s.clone().requires_grad_())
            for left in reversed(range(order)):
                (value,) = torch.autograd.grad(value, s, create_graph=left > 0)
            return value

        return derivative

    return differentiate


def dual(f):
    def derivative(s):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(s, torch.ones_like(s)))).tangent

    return derivative


MODES = {
    "first": reverse(1),
    "second": reverse(2),
    "third": reverse(3),
    "dual": dual,
    "grad": func.grad,
    "hessian": func.hessian,
    "forward twice": lambda f: func.jacfwd(func.jacfwd(f)),
    "vmap of grad": lambda f: lambda s: func.vmap(func.grad(f))(torch.stack([s, 2 * s])),
}


def as_function(m):
    return as_operator(lambda x: m @ x, 5, adjoint=lambda x: m.mH @ x)


def as_coo(m):
    return torch.sparse_coo_tensor(torch.ones(5, 5).nonzero().T, m.flatten(), check_invariants=True)


# From the varying matrix and a constant array to our operator and the dense one; and the modes that may raise.
CASES = {
    "product": (lambda m, c: as_operator(m), lambda m, c: m, []),
    "inverse": (lambda m, c: inverse(m, 1e-12), lambda m, c: m.inverse(), []),
    "adjoint": (lambda m, c: inverse(m, method="lu").adjoint(), lambda m, c: m.inverse().mH, []),
    "constant": (lambda m, c: inverse(sp.csr_matrix(c), 1e-12), lambda m, c: torch.tensor(np.linalg.inv(c)), []),
    "numpy function": (
        lambda m, c: as_operator(lambda x: c @ np.asarray(x), 5, adjoint=lambda x: c.conj().T @ np.asarray(x)),
        lambda m, c: torch.tensor(c),
        [],
    ),
    "closure": (lambda m, c: as_function(m), lambda m, c: m, ["vmap of grad"]),
    "inverse of a closure": (
        lambda m, c: inverse(as_function(m), 1e-12),
        lambda m, c: m.inverse(),
        ["third", "vmap of grad"],
    ),
    "shift": (
        lambda m, c: inverse(sp.csr_matrix(c), 1e-12, shift=m[0, 1]),
        lambda m, c: (torch.tensor(c) + m[0, 1] * torch.eye(5)).inverse(),
        ["third", "vmap of grad"],
    ),
    "coo": (lambda m, c: inverse(as_coo(m), 1e-12), lambda m, c: m.inverse(), list(MODES)[1:]),
}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", CASES)
def test_a_derivative_is_right_or_raises(case, mode, is_complex):
    constant = noise(5, 5, is_complex=is_complex) + 4 * np.eye(5)
    start, slope, probes = (
        torch.tensor(each) for each in (constant, noise(5, 5, seed=2, is_complex=is_complex), noise(5, 2, seed=3))
    )
    ours, dense, may_raise = CASES[case]

    def loss(make):
        return lambda s: (
            (probes * (make(start + s * s * slope, constant) @ (probes * s.cos() + s).to(start))).sum().abs() ** 2
            + s**3
        )

    point = torch.tensor(0.3, dtype=torch.float64)
    if mode in may_raise:
        with pytest.raises((InputError, RuntimeError)):
            MODES[mode](loss(ours))(point)
    else:
        torch.testing.assert_close(MODES[mode](loss(ours))(point), MODES[mode](loss(dense))(point), rtol=1e-7, atol=0)


def test_torch_func_reaches_a_modules_probes_and_a_batch_of_matrices():
    model, matrices = (
        probetrace.ProbeModule(noise(2, 6)),
        torch.tensor(np.array([ring(6, n).toarray() for n in range(3)])),
    )
    probes, inverses = model.probes.detach(), matrices.inverse()
    values = func.vmap(lambda m: model(inverse(m, 1e-12)))(matrices)
    torch.testing.assert_close(values, (probes @ inverses @ probes.T).diagonal(dim1=1, dim2=2).sum(1))
    slope = func.grad(lambda p: func.functional_call(model, {"probes": p}, (inverse(matrices[0], 1e-12),)))(probes)
    torch.testing.assert_close(slope, probes @ (inverses[0] + inverses[0].T))


def test_a_csr_tensor_gets_the_gradient_on_its_pattern():
    dense = torch.tensor(ring(6).toarray(), requires_grad=True)
    sparse = dense.detach().to_sparse_csr().requires_grad_()
    ((inverse(sparse, 1e-12) @ torch.eye(6)).trace() + dense.inverse().trace()).backward()
    torch.testing.assert_close(sparse.grad.to_dense(), dense.grad * (dense != 0))


def test_the_gradient_is_that_of_the_matrix_as_it_was_applied():
    matrix, b = ring(6), torch.ones(6, dtype=torch.float64, requires_grad=True)
    total = (inverse(matrix) @ b).sum()
    matrix.data *= 2
    total.backward()
    np.testing.assert_allclose(b.grad, np.linalg.inv(ring(6).toarray()).sum(0), atol=1e-7)


def test_a_function_that_has_changed_since_refuses_its_gradient():
    factors, b = np.full((4, 1), 2.0), torch.ones(4, dtype=torch.float64, requires_grad=True)
    total = (inverse(as_operator(lambda x: factors * np.asarray(x), 4, hermitian=True)) @ b).sum()
    factors += 1
    with pytest.raises(InputError, match="has changed"):
        total.backward()


@pytest.mark.parametrize("claim", ["hermitian", "transpose"])
def test_a_wrong_adjoint_is_refused(claim):
    matrix = ring(8, is_complex=True)
    options = {"hermitian": True} if claim == "hermitian" else {"adjoint": lambda x: matrix.T @ x}
    value = probetrace.ProbeModule(noise(2, 8))(as_operator(lambda x: matrix @ x, 8, **options))
    with pytest.raises(InputError, match=r"not Hermitian|does not match"):
        value.abs().backward()


def test_what_has_no_derivative_says_so():
    matrix = torch.tensor(ring(8, is_complex=True).toarray(), requires_grad=True)
    aligning = probetrace.ProbeModule(noise(2, 8, is_complex=True), template=sp.triu(ring(8, 1, True), 1))
    for model in (aligning, probetrace.Baseline("hutchinson", 2)):
        with pytest.raises(InputError, match="no derivative"):
            model(inverse(matrix))


def test_a_matrix_that_needs_a_gradient_travels_to_the_vectors():
    matrix = torch.tensor(ring(6).toarray(), requires_grad=True)
    assert as_operator(matrix).traced(torch.ones(6, 1, device="meta")).is_meta
