import numpy as np
import pytest
import torch
from scipy import stats
from support import dense_inverse, noise, ring

from probetrace import Grid, InputError, as_operator
from probetrace.data.generated.anderson import Anderson
from probetrace.data.generated.diffusion import Diffusion
from probetrace.data.generated.ring import Ring
from probetrace.data.geometry import declared_geometry, lacking_symmetries
from probetrace.data.splits import contiguous
from probetrace.data.symmetry import SymmetryTable, space_group
from probetrace.lattice.ensemble import Quenched
from probetrace.runs.settings import Geometry


def test_the_ring_is_the_papers():
    matrices = np.array([Ring(100)[index].matrix().toarray() for index in range(200)])
    rows = np.arange(100)
    below, above = matrices[:, rows, rows - 1] - 0.5, matrices[:, rows - 1, rows] + 0.5
    assert np.count_nonzero(matrices) == 200 * 300
    assert (matrices[:, rows, rows] == 1).all()
    assert stats.kstest(np.ravel([below, above]) / 0.1, "norm").pvalue > 0.01
    assert abs(np.corrcoef([below[1:].ravel(), above[1:].ravel(), below[:-1].ravel()])[0, 1:]).max() < 0.03
    traces = np.linalg.inv(matrices).trace(axis1=1, axis2=2)
    assert (traces.mean(), traces.std()) == (pytest.approx(70.92, abs=0.12), pytest.approx(0.51, rel=0.15))


def test_a_matrix_is_a_function_of_seed_and_index():
    assert np.array_equal(Ring(9).entries(np.array([4, 7]))[1], Ring(9)[7].matrix().data)
    assert not np.array_equal(Ring(9, seed=1)[7].matrix().data, Ring(9)[7].matrix().data)


@pytest.mark.parametrize("shape", [[200], [12, 15], [5, 6, 7]])
def test_diffusion_and_anderson(shape):
    sites = np.arange(np.prod(shape)).reshape(shape)
    adjacency = np.zeros((sites.size, sites.size))
    for axis in range(len(shape)):
        adjacency[sites, np.roll(sites, 1, axis)] = adjacency[np.roll(sites, 1, axis), sites] = 1
    matrix = Diffusion(shape)[3].matrix().toarray()
    np.testing.assert_allclose(matrix, matrix.T)
    np.testing.assert_allclose(matrix.sum(axis=1), 0.1)
    assert ((matrix < 0) == adjacency).all()
    assert stats.kstest(np.log(-matrix[np.triu(adjacency) > 0]) / 0.5, "norm").pvalue > 0.01
    matrix = Anderson(shape, disorder=3, energy=0.7, broadening=0.2)[3].matrix().toarray()
    assert (matrix - np.diag(matrix.diagonal()) == adjacency).all()
    np.testing.assert_allclose(matrix.diagonal().imag, 0.2)
    assert stats.kstest(0.7 - matrix.diagonal().real, stats.uniform(-1.5, 3).cdf).pvalue > 0.01


@pytest.mark.parametrize("ensemble", [Ring(10), Diffusion([4, 4]), Anderson([3, 4, 4])], ids=type)
def test_generated_ensembles_have_their_symmetries(ensemble):
    assert lacking_symmetries(ensemble.symmetries(), [ensemble[index] for index in range(200)]) == []


def test_a_symmetry_that_the_data_lacks_is_found():
    matrices = [as_operator(ring(12, seed)) for seed in range(48)]
    _, periodic = declared_geometry(Geometry([12], reflections=[0]), 12)
    _, antiperiodic = declared_geometry(Geometry([12], boundary=[-1]), 12)
    assert lacking_symmetries(periodic, matrices) == ["reflection of axis 0"]
    assert lacking_symmetries(antiperiodic, matrices) == ["translation along axis 0"]


def test_signed_permutations_come_from_a_file(tmp_path):
    np.save(tmp_path / "p.npy", [[2, -3, 1]])
    _, (symmetry,) = declared_geometry(Geometry(permutations=str(tmp_path / "p.npy")), 3)
    moved = SymmetryTable.of([symmetry], torch.float64).apply(torch.tensor([[10.0], [20], [30]]).double())
    assert moved.flatten().tolist() == [20, -30, 10]
    with pytest.raises(InputError, match="1 to 4"):
        declared_geometry(Geometry(permutations=str(tmp_path / "p.npy")), 4)


def test_sampling_reaches_the_whole_group():
    table = SymmetryTable.sample(space_group(Grid((4, 4))), torch.float64, seed=0)
    assert len(table.sources.unique(dim=0)) == 16 * 8


@pytest.mark.parametrize("gamma", ["1", "g5", "gxg5"])
@pytest.mark.parametrize("shape", [[4, 4], [3, 3, 3, 3]])
def test_dirac_symmetries_map_the_operator_to_another_fields(shape, gamma):
    """Each sampled element must give a Wilson operator again, with links that differ only in their places."""
    ensemble = Quenched(shape=shape, beta=20.0, fields=1, colours=1, kappa=0.1, gamma=gamma, thermalisation=3)
    matrix = torch.tensor(ensemble[0].matrix().toarray())
    free = Quenched(shape=shape, beta=1e12, fields=1, colours=1, kappa=0.1, gamma=gamma, thermalisation=0, separation=1)
    target = free.observable(as_operator(dense_inverse(free[0]))) @ torch.eye(len(matrix)).to(matrix)
    table = SymmetryTable.sample(ensemble.symmetries(), torch.complex128, seed=0)[torch.arange(24)]
    vectors = torch.tensor(noise(len(matrix), 2, is_complex=True))
    images = table.apply(vectors)
    torch.testing.assert_close(table.undo(images), vectors.expand_as(images))
    forms = (images.conj() * (target @ images)).sum(1)
    # The free field is left alone by every symmetry, while a real one is not.
    torch.testing.assert_close(forms, (vectors.conj() * (target @ vectors)).sum(0).expand_as(forms), atol=1e-3, rtol=0)
    assert (images.conj() * (matrix @ images)).sum(1).real.std(0).min() > 1e-2


def test_blocks_are_contiguous_and_disjoint():
    held = [None] * 3
    assert contiguous(100, [None, *held]).indices == list(range(100))
    assert contiguous(None, [10, *held])[1:] == contiguous(None, [10**6, *held])[1:]
    with pytest.raises(InputError, match="at least 8"):
        contiguous(5, [None, *held])
    with pytest.raises(InputError, match=r"pool\.size"):
        contiguous(100, [90, *held])
