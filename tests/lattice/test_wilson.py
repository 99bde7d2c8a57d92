from itertools import permutations

import numpy as np
import pytest
import torch
from gauge_writers import random_field, random_unitary

from probetrace import bicgstab, inverse
from probetrace.base.errors import InputError, SolverError
from probetrace.lattice.dirac import hopping
from probetrace.lattice.dirac.gamma import gamma5, gamma_matrices, insertion
from probetrace.lattice.dirac.insertion import SpinInsertion
from probetrace.lattice.dirac.wilson import wilson
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.formats.reading import read_gauge

LATTICES = [((4, 6), 1), ((3, 4), 1), ((4, 2), 3), ((2, 4, 2, 2), 1), ((2, 2, 4, 2), 3), ((2, 3, 2, 3), 3)]
lattices = pytest.mark.parametrize(("shape", "colours"), LATTICES)
clover = pytest.mark.parametrize("csw", [0.0, 1.3])


@pytest.fixture(params=["compiled", "torch"])
def backend(request, monkeypatch):
    """With "torch", the CPU takes the products that other devices take."""
    if request.param == "torch":
        monkeypatch.setattr(hopping, "COMPILED_DEVICES", ())
    return request.param


def operator(shape, colours, csw=0.0):
    return wilson(random_field(shape, colours, spread=0.5), 0.44 / len(shape), csw=csw)


def noise(rows, columns):
    return np.random.default_rng(1).normal(size=(rows, 2 * columns)).view(complex)


def trace(operator):
    return np.trace(operator @ np.eye(operator.size))


def dense_wilson(field, kappa, csw, boundary):
    """Site by site. The clover term is 2 kappa csw (i / 4) sigma_mu_nu F_mu_nu, summed over all mu and nu."""
    shape, gamma, eye = field.shape, gamma_matrices(len(field.shape)), np.eye(field.colours)
    one = np.eye(len(gamma[0]))
    n = len(one) * field.colours
    matrix = np.zeros((*shape, n, *shape, n), complex)

    def walk(site, *steps):
        x, product = list(site), eye
        for mu, step in steps:
            start = tuple(x)
            x[mu] = (x[mu] + step) % shape[mu]
            product = product @ (field.links[mu][start] if step > 0 else field.links[mu][tuple(x)].conj().T)
        return tuple(x), product

    def leaves(x, mu, nu):
        loop = [(mu, 1), (nu, 1), (mu, -1), (nu, -1)]
        return sum(walk(x, *loop[k:], *loop[:k])[1] for k in range(4))

    for x in np.ndindex(shape):
        here = np.moveaxis(matrix[x], 0, -2)
        here[x] += np.eye(n)
        for mu, step in ((mu, step) for mu in range(len(shape)) for step in (1, -1)):
            y, link = walk(x, (mu, step))
            sign = 1 if 0 <= x[mu] + step < shape[mu] else boundary[mu]
            here[y] -= kappa * sign * np.kron(one - step * gamma[mu], link)
        for mu, nu in permutations(range(len(shape)), 2):
            sigma = 0.5j * (gamma[mu] @ gamma[nu] - gamma[nu] @ gamma[mu])
            here[x] += 2 * kappa * csw * 0.25j * np.kron(sigma, (leaves(x, mu, nu) - leaves(x, nu, mu)) / 8)
    return matrix.reshape(np.prod(shape) * n, -1)


@pytest.mark.parametrize("d", [2, 4])
def test_gamma_matrices_form_a_chiral_clifford_algebra(d):
    gamma = [*gamma_matrices(d), gamma5(d)]
    for mu, nu in np.ndindex(d + 1, d + 1):
        np.testing.assert_array_equal(gamma[mu] @ gamma[nu] + gamma[nu] @ gamma[mu], 2 * (mu == nu) * np.eye(d))
        np.testing.assert_array_equal(gamma[mu], gamma[mu].conj().T)
    np.testing.assert_array_equal(np.linalg.multi_dot(gamma[:d]) * (-1j if d == 2 else 1), gamma5(d))
    np.testing.assert_array_equal(insertion("gtg5", d), gamma[d - 1] @ gamma5(d))
    np.testing.assert_array_equal(insertion("1", d), np.eye(d))


@lattices
def test_the_matrix_is_the_textbook_one(shape, colours):
    field, boundary = random_field(shape, colours), (-1, 1, 1, -1)[: len(shape)]
    found = wilson(field, 0.12, csw=1.3, boundary=boundary).matrix()
    np.testing.assert_allclose(found.toarray(), dense_wilson(field, 0.12, 1.3, boundary), atol=1e-14)


def test_the_clover_term_cancels_the_wilson_terms_shift_of_a_zero_mode():
    # In a constant field B, the Wilson term lifts the zero mode by B / 2 in units of 2 kappa.
    extent, kappa = 16, 0.25
    strength = 2 * np.pi / extent**2
    angles = np.zeros((2, extent, extent))
    angles[1] = strength * np.arange(extent)[:, None]
    angles[0, -1] = -strength * extent * np.arange(extent)
    plain, improved = (
        np.abs(np.linalg.eigvals(wilson(GaugeField.from_angles(angles), kappa, csw=csw).matrix().toarray())).min()
        for csw in (0, 1)
    )
    assert plain == pytest.approx(kappa * strength, rel=0.05)
    assert improved < plain / 20


@lattices
@clover
def test_products_agree_with_the_matrix(shape, colours, csw, backend):
    dirac = operator(shape, colours, csw)
    matrix, block = dirac.matrix(), noise(dirac.size, 11)
    np.testing.assert_allclose(dirac @ block, matrix @ block, atol=1e-13)
    np.testing.assert_allclose(dirac.adjoint() @ block, matrix.conj().T @ block, atol=1e-13)
    np.testing.assert_allclose(dirac.adjoint().matrix() @ block, matrix.conj().T @ block, atol=1e-13)


@lattices
@clover
def test_solves_meet_the_tolerance_on_the_full_system(shape, colours, csw, backend):
    dirac = operator(shape, colours, csw)
    assert (dirac.reduction() is None) == (3 in shape)
    sources = np.hstack([noise(dirac.size, 7), np.eye(dirac.size)[:, [0, dirac.size // 2 - 1, -1]]])
    for system, matrix in ((dirac, dirac.matrix()), (dirac.adjoint(), dirac.matrix().conj().T)):
        solution = bicgstab(system, sources, 1e-9, compiled=backend == "compiled")
        residuals = np.linalg.norm(sources - matrix @ solution.x, axis=0) / np.linalg.norm(sources, axis=0)
        assert residuals.max() <= 1e-9
        assert solution.residual == pytest.approx(residuals.max(), rel=1e-3)


def test_even_odd_saves_iterations_and_no_matrix_is_built(monkeypatch):
    dirac = operator((4, 4, 4, 4), 3)
    sources = noise(dirac.size, 24)
    plain = bicgstab(dirac.matrix(), sources)
    monkeypatch.delattr(type(dirac._entries), "matrix")
    monkeypatch.delattr("probetrace.linalg.solvers.bicgstab.run_in_torch")
    reduced = bicgstab(operator((4, 4, 4, 4), 3), sources)
    assert reduced.iterations < 0.65 * plain.iterations
    np.testing.assert_allclose(reduced.x, plain.x, atol=1e-6)


def test_a_singular_clover_block_is_not_eliminated():
    field = random_field((4, 4), 1)
    diagonal = wilson(field, 0.05, csw=1.0).matrix().diagonal().real
    dirac = wilson(field, 0.05, csw=1 / (1 - diagonal[2]))  # row 2 belongs to an odd site
    assert dirac.reduction() is None
    sources = noise(dirac.size, 2)
    np.testing.assert_allclose(dirac @ (inverse(dirac) @ sources), sources, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "colours", "boundary"), [((6, 6), 1, None), ((5, 4), 1, (-1, 1)), ((2, 2, 4, 4), 3, None)]
)
def test_the_free_field_has_its_analytic_trace(shape, colours, boundary):
    d, kappa = len(shape), 0.48 / len(shape)
    signs = boundary or (1,) * (d - 1) + (-1,)
    p = np.meshgrid(*[np.pi * (2 * np.arange(n) + (sign < 0)) / n for n, sign in zip(shape, signs, strict=True)])
    mass = 1 - 2 * kappa * np.cos(p).sum(0)
    expected = d * colours * np.sum(mass / (mass**2 + 4 * kappa**2 * (np.sin(p) ** 2).sum(0)))
    free = GaugeField(np.tile(np.eye(colours), (d, *shape, 1, 1)))
    assert trace(inverse(wilson(free, kappa, csw=1.0, boundary=boundary), 1e-11, method="bicgstab")) == pytest.approx(
        expected, rel=1e-9
    )


@pytest.mark.parametrize(("shape", "colours"), [((4, 6), 1), ((2, 2, 4, 2), 3)])
@pytest.mark.parametrize("name", ["1", "g5", "gxg5", "gtg5"])
def test_traces_are_real_and_gauge_invariant(shape, colours, name):
    field, gamma = random_field(shape, colours, spread=0.5), insertion(name, len(shape))
    dense = np.linalg.inv(wilson(field, 0.11, csw=1.0).matrix().toarray())
    expected = np.trace(np.kron(np.eye(np.prod(shape)), np.kron(gamma, np.eye(colours))) @ dense).real
    assert abs(expected) > 1e-5
    rotated = field.transformed(random_unitary(np.random.default_rng(2), shape, colours))
    for other in (rotated, field.landau(phases=True)):
        found = trace(SpinInsertion(gamma, inverse(wilson(other, 0.11, csw=1.0), 1e-12), colours))
        assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("adjoint", [False, True])
def test_an_insertion_is_gamma_times_its_operator(adjoint):
    gamma = insertion("gyg5", 4)
    systems = [operator((2, 2, 2, 2), 3, csw) for csw in (0.0, 1.0)]
    inserted = [SpinInsertion(gamma, inverse(system, 1e-12), 3) for system in systems]
    blocks = torch.tensor(noise(2 * 192, 3)).reshape(2, 192, 3)
    together = SpinInsertion.apply_each(inserted, blocks, adjoint)
    for system, each, block, result in zip(systems, inserted, blocks, together, strict=True):
        dense = np.kron(np.eye(16), np.kron(gamma, np.eye(3))) @ np.linalg.inv(system.matrix().toarray())
        expected = (dense.conj().T if adjoint else dense) @ block.numpy()
        np.testing.assert_allclose(result.numpy(), expected, atol=1e-9)
        np.testing.assert_allclose(each.act(block, adjoint).numpy(), expected, atol=1e-9)
        assert each.graph() is system.matrix()


def test_gradients_reach_the_vectors():
    propagator = SpinInsertion(insertion("gtg5", 2), inverse(operator((2, 4), 1, csw=1.0), 1e-13), 1)
    assert torch.autograd.gradcheck(lambda block: propagator @ block, torch.tensor(noise(16, 1), requires_grad=True))


def test_no_tensor_is_made_on_the_default_device(backend):
    sources = torch.tensor(noise(192, 2))
    with torch.device("meta"):
        dirac = operator((2, 2, 2, 2), 3, csw=1.0)
        x = SpinInsertion(np.eye(4), inverse(dirac, method="torch" if backend == "torch" else "bicgstab"), 3) @ sources
        torch.testing.assert_close(dirac @ x, sources, atol=1e-6, rtol=0)


def test_every_tensor_follows_the_operator_to_its_device():
    meta = torch.device("meta")
    inserted = SpinInsertion(gamma5(4), operator((2, 2, 2, 2), 3, csw=1.0), 3).to(meta)
    block = torch.empty(192, 2, dtype=torch.complex128, device=meta)
    reduction = inserted.inner.adjoint().reduction()
    solution = reduction.solution(block, reduction.operator.apply(reduction.source(block)))
    for result in (inserted.apply(block), inserted.apply_adjoint(block), solution):
        assert (result.device, result.shape) == (meta, block.shape)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_solve_on_cuda_matches_the_cpu():
    dirac = operator((4, 4, 4, 4), 3, csw=1.0)
    sources = torch.tensor(noise(dirac.size, 3))
    torch.testing.assert_close(bicgstab(dirac, sources.cuda(), 1e-11).x.cpu(), bicgstab(dirac, sources, 1e-11).x)


def test_a_failed_solve_names_the_field():
    free = GaugeField.from_angles(np.zeros((2, 4, 4)), name="free")
    with pytest.raises(SolverError, match=r"Wilson operator of free at kappa 0\.25"):
        bicgstab(wilson(free, 0.25, boundary=(1, 1)), noise(32, 1))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda field: wilson(field, float("nan")), "kappa"),
        (lambda field: wilson(field, 0.1, csw=float("inf")), "csw"),
        (lambda field: wilson(field, 0.1, boundary=(1, 1, 1, -1)), "2 signs"),
        (lambda field: wilson(field, 0.1, boundary=(1, 0)), "1 or -1"),
        (lambda field: wilson(field.links, 0.1), "needs a GaugeField"),
        (lambda field: insertion("gzg5", 2), "one of 1, g5, gxg5, gtg5"),
        (lambda field: gamma_matrices(3), "2 or 4"),
        (lambda field: SpinInsertion(gamma5(2), wilson(field, 0.1), 3), "does not fit"),
    ],
)
def test_bad_arguments_are_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build(random_field((4, 4), 1))


@pytest.mark.parametrize(
    ("name", "kappa", "expected"),
    [
        ("schwinger/8x8.npy", 0.276, 103.9141590256),
        ("schwinger/16x16.npy", 0.276, 389.5216928952),
        ("schwinger/16x16_other_gauge.npy", 0.276, 389.5216928952),
        ("gauge/lat.sample.l4444", 0.125, 3010.62344173),
    ],
)
def test_public_traces(public_data, name, kappa, expected):
    dirac = wilson(read_gauge(public_data / name, 0), kappa)
    assert trace(inverse(dirac, 1e-10, method="bicgstab")) == pytest.approx(expected, rel=1e-9)
