"""Conjugate gradients, preconditioners, shifts, the automatic choice, and what an estimate says of its cost."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spilu
from support import dense_inverse, noise, ring

import probetrace
from probetrace import CG, Auto, BiCGSTAB, Direct, InputError, SolverError, inverse, lattice
from probetrace.data.generated.diffusion import Diffusion
from probetrace.linalg.cost import metered

each_field = pytest.mark.parametrize("is_complex", [False, True])


def definite(is_complex=False, shape=(24, 24), **options):
    matrix = Diffusion(list(shape), **options)[0].matrix()
    phases = sp.diags(np.exp(0.2j * noise(matrix.shape[0])) if is_complex else np.ones(matrix.shape[0]))
    turned = phases @ matrix @ phases.conj()
    return sp.csr_matrix((turned + turned.conj().T) / 2)


def solved(matrix, b, **options):
    with metered() as cost:
        return inverse(matrix, **options) @ b, cost


@each_field
@pytest.mark.parametrize("preconditioner", [None, "jacobi"])
def test_compiled_and_torch_cg_take_the_same_steps(is_complex, preconditioner):
    matrix, b = definite(is_complex), noise(576, 11, is_complex=is_complex)
    b[:, 3] = 0
    (fast, cost), (plain, same) = (
        solved(matrix, b, solver=CG(1e-7, None, preconditioner, flag)) for flag in (True, False)
    )
    assert abs(cost.iterations - same.iterations) <= 1
    np.testing.assert_allclose([fast, plain], [dense_inverse(matrix) @ b] * 2, atol=1e-5)


@pytest.mark.parametrize("form", [aslinearoperator, lambda m: m.toarray(), lambda m: m.astype(np.float32)])
def test_cg_takes_any_operator(form):
    matrix, b = definite(shape=(6, 6)), noise(36, 2)
    np.testing.assert_allclose(inverse(form(matrix), method="cg").adjoint() @ b, dense_inverse(matrix) @ b, atol=1e-3)


@pytest.mark.parametrize("compiled", [False, True])
def test_cg_refuses_an_indefinite_matrix_and_auto_solves_it(compiled):
    matrix, b = definite(shape=(16, 16, 16)) - 2.05 * sp.eye(4096), noise(4096)
    with pytest.raises(SolverError, match="positive definite"):
        inverse(matrix, solver=CG(compiled=compiled)) @ b
    assert np.linalg.norm(matrix @ (inverse(matrix) @ b) - b) < 1e-8 * np.linalg.norm(b)


def own_preconditioner(matrix):
    factors = spilu(matrix.tocsc(), 1e-9, 50)
    return LinearOperator(matrix.shape, factors.solve, dtype=matrix.dtype)


@each_field
@pytest.mark.parametrize("method", ["cg", "bicgstab", "auto"])
@pytest.mark.parametrize("helper", ["amg", "operator", "function", "matrix"])
def test_a_preconditioner_saves_most_iterations(helper, method, is_complex):
    matrix, b = definite(is_complex, mass=1e-3), noise(576, 3, is_complex=is_complex)
    given = {
        "operator": own_preconditioner,
        "function": lambda m: own_preconditioner(m).matvec,
        "matrix": dense_inverse,
    }
    solve = inverse(matrix, method=method, preconditioner=given[helper](matrix) if helper in given else helper)
    with metered() as cost:
        np.testing.assert_allclose([solve @ b, solve.adjoint() @ b], [dense_inverse(matrix) @ b] * 2, atol=1e-4)
    assert cost.products < solved(matrix, np.hstack([b, b]), method="cg")[1].products / 2


@each_field
def test_multigrid_on_an_unsymmetric_matrix_and_its_adjoint(is_complex):
    matrix, b = definite(is_complex) + 0.1 * sp.eye(576, k=1) - 0.1 * sp.eye(576, k=-1), noise(576, 2)
    solve, exact = inverse(matrix, method="bicgstab", preconditioner="amg"), dense_inverse(matrix)
    np.testing.assert_allclose([solve @ b, solve.adjoint() @ b], [exact @ b, exact.conj().T @ b], atol=1e-6)


@pytest.mark.parametrize(
    "solver", [CG(compiled=False), CG(preconditioner="amg"), BiCGSTAB(preconditioner="amg"), Direct(), Auto()], ids=repr
)
def test_every_solver_names_the_device_of_its_tensors(solver):
    matrix, b = definite(), torch.tensor(noise(576, 2))
    with torch.device("meta"):
        x, trace = inverse(matrix, solver=solver) @ b, probetrace.exact_trace(inverse(matrix, solver=solver))
    np.testing.assert_allclose(x, dense_inverse(matrix) @ b.numpy(), atol=1e-6)
    assert trace.value == pytest.approx(dense_inverse(matrix).trace())


def wilson():
    return lattice.wilson(lattice.GaugeField.from_angles(noise(2, 4, 4)), 0.2)


@pytest.mark.parametrize("shift", [0.7, 0.2 - 0.5j])
@pytest.mark.parametrize(
    "make",
    [
        lambda: ring(32),
        lambda: ring(32).toarray(),
        lambda: aslinearoperator(ring(32)),
        wilson,
        lambda: ring(32) - sp.eye(32),
    ],
)
def test_a_shift(make, shift):
    solve, b = inverse(make(), shift=shift), noise(32, 2)
    exact = np.linalg.inv(probetrace.as_operator(make()) @ np.eye(32) + shift * np.eye(32))
    np.testing.assert_allclose([solve @ b, solve.adjoint() @ b], [exact @ b, exact.conj().T @ b], atol=1e-6)
    assert probetrace.exact_trace(solve).value == pytest.approx(exact.trace())


def test_a_shift_that_is_trained_is_followed():
    shift = torch.ones((), dtype=torch.float64)
    solve = inverse(sp.eye(4), shift=shift)
    assert probetrace.exact_trace(solve).value == 2
    shift += 2
    assert probetrace.exact_trace(solve).value == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"preconditioner": "ilu"}, "jacobi, amg or an operator"),
        ({"preconditioner": np.eye(3)}, "size 3"),
        ({"preconditioner": 1j * np.eye(4)}, "is complex"),
        ({"preconditioner": "amg", "method": "lu"}, "no preconditioner"),
        ({"preconditioner": "amg", "jacobi": True}, "only one"),
        ({"solver": CG(), "rtol": 1e-3}, "holds its own"),
        ({"solver": "cg"}, "solver object"),
        ({"shift": np.nan}, "finite"),
        ({"shift": [1, 2]}, "one finite"),
    ],
)
def test_options_that_do_not_fit_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        inverse(np.eye(4), **options) @ np.ones(4)


@pytest.mark.parametrize(
    ("make", "columns", "choice"),
    [
        (lambda: ring(2000), 16, "Direct, since for 16 right-hand sides"),
        (lambda: definite(shape=(64, 64)), 16, "Direct"),
        (lambda: definite(shape=(20, 20, 20)), 8, "CG with jacobi, since it took"),
        (lambda: definite(shape=(20, 20, 20)), 400, "Direct"),
        (lambda: definite(shape=(20, 20, 20), sigma=0.0) + 0.1 * sp.eye(8000, k=1), 8, "BiCGSTAB, since it took"),
        (lambda: definite(shape=(20, 20, 20), sigma=3.5, mass=1e-2), 1, "Direct"),
        (lambda: definite(shape=(34, 34, 34), sigma=2.5, mass=1e-4), 1, "CG with amg"),
        (lambda: aslinearoperator(ring(50)), 1, "BiCGSTAB, since the matrix's entries are not known"),
    ],
)
def test_auto_chooses_by_the_matrix_and_the_columns_and_says_so(make, columns, choice):
    matrix = make()
    solve, b = inverse(matrix), noise(matrix.shape[0], columns)
    x = solve @ b
    assert solve.choice.startswith(choice)
    assert np.linalg.norm(matrix @ x - b) <= 1e-8 * np.linalg.norm(b)
    assert np.array_equal(inverse(matrix) @ b, x)


def test_an_estimator_tells_auto_how_many_vectors_will_follow():
    solve = inverse(definite(shape=(20, 20, 20)))
    probetrace.hutchinson(solve, 400)
    assert solve.choice.startswith("Direct, since for 400")


@pytest.mark.parametrize("method", ["bicgstab", "cg"])
def test_an_estimate_carries_its_solves_products_and_seconds(method):
    matrix, columns = definite(shape=(8, 8)), []
    counting = probetrace.as_operator(lambda x: columns.append(x.shape[1]) or matrix @ x, 64, hermitian=True)
    model = probetrace.ProbeModule(noise(5, 64))
    probetrace.calibrate(model, [inverse(matrix), inverse(1.1 * matrix)], [1, 2])
    for estimator in (model.estimate, lambda each: probetrace.hutchinson(each, 5, seed=0)):
        columns.clear()
        free, stored = (estimator(inverse(each, method=method)) for each in (counting, matrix))
        assert (free.solves, free.products, free.seconds > 0) == (5, sum(columns), True)
        # The compiled iteration stops each column as soon as it has finished.
        assert 0.7 * free.products <= stored.products <= free.products
    assert (probetrace.hutchinson(matrix, 5).products, model.estimate(inverse(matrix, method="lu")).products) == (5, 5)
