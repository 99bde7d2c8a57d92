"""`trace` and `diagonal`: no bias, the error that was asked for, and a budget that is kept."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from support import dense_inverse, medium, noise, rms

from probetrace import InputError, ProbetraceWarning, as_operator, diagonal, inverse, log, trace
from probetrace.estimators.adaptive import lanczos, probing, untrained

SHAPE, SIZE = (24, 25), 600


@pytest.fixture(autouse=True)
def never_exact(monkeypatch):
    """These matrices are small, so that the truth is cheap. The exact way would always win."""
    for module in (lanczos, probing, untrained):
        monkeypatch.setattr(module, "exact_is_quicker", lambda *_, **__: False)


def few_directions():
    basis = np.linalg.qr(noise(SIZE, 60)).Q
    return np.eye(SIZE) + basis * (300 / np.arange(1, 61) ** 2) @ basis.T


def case(name):
    """An operator, and its dense form."""
    matrix = medium(SHAPE, is_complex="complex" in name, hermitian="general" not in name, mass=0.6)
    if "low rank" in name:
        dense = few_directions()
        return as_operator(dense.dot, SIZE), dense
    if "log" in name:
        values, vectors = np.linalg.eig(matrix.toarray()) if "general" in name else np.linalg.eigh(matrix.toarray())
        return log(matrix), vectors * np.log(values) @ np.linalg.inv(vectors)
    dense = dense_inverse(matrix)
    if "product" in name:
        return inverse(matrix) @ as_operator(medium(SHAPE, 1)), dense @ medium(SHAPE, 1)
    return as_operator(dense.dot, SIZE) if "function" in name else inverse(matrix), dense


@pytest.mark.parametrize(
    ("name", "error", "most_solves"),
    [
        ("definite", 3, 40),
        ("definite", 0.3, 100),
        ("definite complex", 0.3, 100),
        ("log", 5, 40),
        ("log", 0.2, 100),
        ("log general", 1, 100),
        ("general complex", 0.1, 200),
        ("product", 0.5, 300),
        ("function", 0.2, 300),
        ("low rank", 1.5, 400),
    ],
)
def test_the_error_is_met_without_bias(name, error, most_solves):
    operator, dense = case(name)
    found = [trace(operator, error, seed=seed) for seed in range(40)]
    misses = np.array([each.value for each in found]) - dense.trace()
    assert max(each.error for each in found) <= error
    assert rms(misses) < 1.15 * error
    assert abs(misses.mean()) < 3 * rms(misses) / len(found) ** 0.5
    assert 0.65 < rms([each.error for each in found]) / rms(misses) < 2.2
    assert np.median([each.solves for each in found]) < most_solves


@pytest.mark.parametrize("name", ["definite", "general complex", "function", "low rank"])
def test_a_diagonal_has_the_error_and_a_bar_for_each_row(name):
    operator, dense = case(name)
    found = diagonal(operator, 0.02, seed=0)
    misses = abs(found.value - dense.diagonal())
    assert 0 < np.linalg.norm(misses) < 0.023 * np.linalg.norm(dense.diagonal())
    assert 0.75 < rms(found.error) / rms(misses) < 1.3
    assert np.mean(misses > 3 * found.error) < 0.03
    assert np.mean(misses <= found.half_width(0.95)) > 0.9
    assert found.solves < SIZE


def test_a_relative_error_and_seeds():
    operator, dense = case("definite")
    first, again, other = (trace(operator, relative=0.01, seed=seed) for seed in (1, 1, None))
    assert first == again
    assert first.value != other.value
    assert abs(first.value - dense.trace()) < 4 * first.error < 0.04 * first.value


@pytest.mark.parametrize("name", ["definite", "function", "low rank"])
@pytest.mark.parametrize("budget", [3, 20, 150])
def test_an_error_beyond_the_budget_is_reported(name, budget):
    operator, dense = case(name)
    with pytest.warns(ProbetraceWarning, match=f"1e-05 cannot be reached within {budget} solves"):
        found = trace(operator, 1e-5, solves=budget, seed=0)
    assert found.solves <= budget
    assert 1e-5 < abs(found.value - dense.trace()) < 4 * found.error


def test_one_tiny_eigenvalue_is_not_missed():
    matrix = medium(SHAPE, mass=1e-5)
    found = trace(inverse(matrix), relative=0.05, seed=0)
    assert found.value == pytest.approx(dense_inverse(matrix).trace(), rel=0.15)


def test_the_exact_way_is_taken_where_it_is_quicker(monkeypatch):
    monkeypatch.undo()
    for name in ("definite", "log", "function"):
        operator, dense = case(name)
        found = trace(operator, 1e-5, seed=0)
        assert (found.value, found.error) == (pytest.approx(dense.trace(), rel=1e-9), 0)
    assert trace(sp.eye(10**5), 1).value == 10**5


@pytest.mark.parametrize("name", ["general complex", "log general", "low rank"])
def test_every_tensor_names_its_device(name):
    operator = case(name)[0]
    wanted = trace(operator, 1, seed=0).value
    with torch.device("meta"):
        assert trace(operator, 1, seed=0).value == pytest.approx(wanted)


@pytest.mark.parametrize(
    "options",
    [{"error": -1}, {"error": np.nan}, {"error": "1"}, {"error": 1, "relative": 0.1}, {"solves": 1}, {"seed": -1}],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        trace(scipy.linalg.hilbert(3), **options)
