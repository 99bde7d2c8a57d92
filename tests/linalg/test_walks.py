"""Closed walks, moments and surroundings, compiled and in torch, against dense powers."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from numpy.polynomial import chebyshev
from support import medium, noise, ring

from probetrace import InputError
from probetrace.linalg.walks import closed
from probetrace.linalg.walks.closed import closed_walks, growth_rate
from probetrace.linalg.walks.polynomials import moments, polynomial
from probetrace.linalg.walks.splitting import Splitting, site_block
from probetrace.linalg.walks.surroundings import surroundings


def scattered(size, is_complex=False):
    """No grid, odd cycles, links that go one way only, and a diagonal of either sign."""
    links = (np.random.default_rng(0).random((size, size)) < 0.07) * noise(size, size, is_complex=is_complex)
    return sp.csr_matrix(links + np.diag(5.0 * (-1) ** np.arange(size)))


def sites(block, is_complex=False):
    pattern = np.kron(medium((3, 4)).toarray() != 0, np.ones((block, block)))
    return sp.csr_matrix(pattern * noise(*pattern.shape, is_complex=is_complex) + 9 * np.eye(len(pattern)))


CASES = {
    "symmetric": (medium((5, 7)), 1),
    "inactive cells": (medium((4, 4, 5), active=0.8), 1),
    "Hermitian": (medium((5, 7), is_complex=True), 1),
    "a short ring": (ring(5), 1),
    "scattered": (scattered(43), 1),
    "scattered, complex": (scattered(43, True), 1),
    "blocks": (sites(2), 2),
    "blocks, complex": (sites(3, True), 3),
    "diagonal": (sp.diags([2.0, 4.0, 8.0], format="csr"), 1),
    "single precision": (medium((5, 7)).astype(np.float32), 1),
}
each_case = pytest.mark.parametrize(("matrix", "block"), CASES.values(), ids=CASES)
each_path = pytest.mark.parametrize("compiled", [True, False])


def dense_powers(matrix, block, order):
    """J^k D^-1."""
    dense = matrix.toarray().astype(np.promote_types(matrix.dtype, float))
    sites = [dense[first:, first:][:block, :block] for first in range(0, len(dense), block)]
    inverse = np.linalg.inv(scipy.linalg.block_diag(*sites))
    return np.array(
        [np.linalg.matrix_power(np.eye(len(dense)) - inverse @ dense, k) @ inverse for k in range(order + 1)]
    )


@each_case
@each_path
@pytest.mark.parametrize("order", [0, 1, 4, 7])
def test_walks(matrix, block, order, compiled):
    found = closed_walks(Splitting(matrix, block), order, compiled=compiled)
    np.testing.assert_allclose(found, dense_powers(matrix, block, order).diagonal(0, 1, 2), rtol=1e-10, atol=1e-14)


@each_case
@each_path
@pytest.mark.parametrize("degree", [4, 5])
def test_moments_and_polynomials(matrix, block, degree, compiled):
    split, powers = Splitting(matrix, block), dense_powers(matrix, block, degree)
    terms = np.array(
        [np.tensordot(c := chebyshev.cheb2poly([0] * k + [1]), powers[: len(c)], 1) for k in range(degree + 1)]
    )
    vectors, weights = noise(split.size, 11, is_complex=matrix.dtype.kind == "c"), noise(degree + 1)
    forms = np.einsum("ic,kij,jc->kc", vectors.conj(), terms, vectors)
    np.testing.assert_allclose(moments(split, torch.tensor(vectors), degree, compiled), forms, atol=1e-10)
    combined = np.tensordot(weights, terms, 1)
    for each, wanted in (split, combined), (split.adjoint, combined.conj().T):
        np.testing.assert_allclose(
            polynomial(each, torch.tensor(vectors), weights, compiled), wanted @ vectors, atol=1e-10
        )


@each_case
def test_the_two_paths_see_the_same_surroundings(matrix, block):
    split = Splitting(matrix, block)
    quick, plain = (surroundings(split, closed_walks(split, 4), 0.3, [0, 1, 4, 7], each) for each in (True, False))
    assert quick.min() > 0
    np.testing.assert_allclose(quick, plain, rtol=1e-4)


def test_streaming_in_little_memory_changes_nothing_and_a_pattern_is_analysed_once(monkeypatch):
    for name, value in {"_ROOM": 2000, "_STRETCH": 64, "_TORCH_ROWS": 50}.items():
        monkeypatch.setattr(closed, name, value)
    for seed in range(2):
        matrix = medium((11, 13), seed)
        for compiled in (True, False):
            found = closed_walks(Splitting(matrix), 6, compiled=compiled)
            np.testing.assert_allclose(found, dense_powers(matrix, 1, 6).diagonal(0, 1, 2), atol=1e-14)
        monkeypatch.setattr(closed, "analyse", None)


def test_walks_that_reach_too_far_are_refused(monkeypatch):
    monkeypatch.setattr(closed, "_ROOM", 100)
    with pytest.raises(InputError, match="use a lower order"):
        closed_walks(Splitting(medium((6, 5, 3))), 8)


@pytest.mark.parametrize("stored", [False, True])
def test_a_zero_on_the_diagonal_is_named(stored):
    matrix = ring(9)
    matrix[4, 4] = 0
    if not stored:
        matrix.eliminate_zeros()
    with pytest.raises(InputError, match="mine has a zero on its diagonal, in row 4"):
        Splitting(matrix, name="mine")


def test_bad_site_blocks_are_named():
    with pytest.raises(InputError, match="no multiple of the site block of 2"):
        Splitting(ring(9), 2)
    with pytest.raises(InputError, match="singular site block, from row 2"):
        Splitting(sp.block_diag([np.eye(2), np.ones((2, 2))], format="csr"), 2)


@pytest.mark.parametrize("radius", [0.7, 1.3])
def test_the_growth_is_near_the_spectral_radius(radius):
    hops = sp.diags([1.0, 1.0], [-1, 1], shape=(40, 40))
    split = Splitting(sp.csr_matrix(sp.eye(40) - radius / 2 * hops))
    assert 0.9 * radius < growth_rate(split, closed_walks(split, 12)) <= radius


@each_case
def test_site_blocks_are_found(matrix, block):
    assert site_block(matrix) == block
