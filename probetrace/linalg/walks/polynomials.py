"""Chebyshev polynomials of J, applied to vectors: the stand-in for a solve that takes a few products."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from probetrace.base.parallel import thread_map
from probetrace.linalg.arrays import CPU, is_traced, plain
from probetrace.linalg.cost import charge
from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.kernels.csr import Csr, row_product
from probetrace.linalg.kernels.lanes import WIDTH, conj, empty_blocks, lane, load, pack, store, unpack, zero
from probetrace.linalg.walks.closed import torch_coo
from probetrace.linalg.walks.splitting import Splitting


def moments(
    split: Splitting, vectors: Tensor, degree: int, compiled: bool = True, sources: Tensor | None = None
) -> Tensor:
    """p^H T_k(J) D^-1 s, with a row for each k from 0 to `degree` and a column for each vector p. By default s = p."""
    doubles, sources = split.hermitian and sources is None, vectors if sources is None else sources
    charge(products=vectors.shape[1] * (-(-degree // 2) if doubles else degree))
    if not compiled or vectors.device != CPU or is_traced(vectors):
        return torch.stack([(vectors.conj() * each).sum(0) for each in _in_torch(split, sources, degree)])
    right = split.scaled(_widened(split, sources))
    left = right if doubles else _widened(split, vectors, right.dtype)
    left = split.scaled(left) if split.hermitian and not doubles else left
    found = np.empty((degree + 1, left.shape[1]), right.dtype)
    thread_map(
        lambda first: _moments(split.csr, left, right, first, doubles, found),
        range(0, left.shape[1], WIDTH),
        work=len(split.hops) * found.size,
    )
    return torch.from_numpy(found)


def polynomial(split: Splitting, vectors: Tensor, coefficients: np.ndarray, compiled: bool = True) -> Tensor:
    """The sum of c_k T_k(J) D^-1 p for each column p, without derivatives."""
    degree = len(coefficients) - 1
    charge(products=vectors.shape[1] * degree)
    if not compiled or vectors.device != CPU:
        terms = zip(coefficients.tolist(), _in_torch(split, plain(vectors), degree), strict=True)
        return torch.stack([factor * each for factor, each in terms]).sum(0)
    result = split.scaled(_widened(split, vectors, coefficients.dtype))
    for first in range(0, result.shape[1], WIDTH):
        _polynomial(split.csr, result, first, coefficients)
    return torch.from_numpy(split.scaled(result) if split.hermitian else result)


def _widened(split: Splitting, vectors: Tensor, *others: np.dtype) -> np.ndarray:
    values = plain(vectors).numpy()
    return np.ascontiguousarray(values, np.result_type(values, split.hops, *others))


def _in_torch(split: Splitting, vectors: Tensor, degree: int) -> Iterator[Tensor]:
    dtype = torch.complex128 if vectors.is_complex() or np.iscomplexobj(split.hops) else torch.float64
    hops, left, right = (
        torch_coo(each, vectors.device).to(dtype) for each in (split.links.holding(split.hops), *split.outer)
    )
    latest = before = torch.sparse.mm(right, vectors.to(dtype))
    for step in range(degree + 1):
        if step:
            hopped = torch.sparse.mm(hops, latest)
            before, latest = latest, hopped if step == 1 else 2 * hopped - before
        yield torch.sparse.mm(left, latest)


@kernel
def _moments(hops: Csr, left: np.ndarray, right: np.ndarray, first: int, hermitian: bool, found: np.ndarray) -> None:
    """For a Hermitian H, T_2k = 2 T_k^2 - 1 and T_2k-1 = 2 T_k T_k-1 - T_1 give two moments for each product."""
    work, degree = empty_blocks(3 - hermitian, len(left), left.ravel()), len(found) - 1
    latest, before, source, rows = work[0], work[1], work[-1], np.uint64(len(left))
    pack(left, first, source)
    pack(right, first, latest)
    zeroth = once = zero(latest)
    for row in range(rows):
        zeroth += conj(load(source, row)) * load(latest, row)
        store(before, row, zero(latest))
    _note(found, 0, first, zeroth)
    for step in range(1, ((degree + 1) // 2 if hermitian else degree) + 1):
        factor, other, mixed, square = min(step, 2.0), latest if hermitian else source, zero(latest), zero(latest)
        for row in range(rows):
            value = factor * row_product(hops, latest, row) - load(before, row)
            store(before, row, value)
            mixed += conj(load(other, row)) * value
            square += conj(value) * value
        latest, before = before, latest
        if step == 1:
            once = mixed
        if not hermitian:
            _note(found, step, first, mixed)
        else:
            _note(found, 2 * step - 1, first, 2.0 * mixed - once)
            if 2 * step <= degree:
                _note(found, 2 * step, first, 2.0 * square - zeroth)


@kernel
def _note(found: np.ndarray, degree: int, first: int, values: np.ndarray) -> None:
    for column in range(first, min(first + WIDTH, found.shape[1])):
        found[degree, column] = lane(values, column - first)


@kernel
def _polynomial(hops: Csr, columns: np.ndarray, first: int, coefficients: np.ndarray) -> None:
    """In place, on WIDTH columns."""
    work = empty_blocks(3, len(columns), columns.ravel())
    latest, before, total, rows = work[0], work[1], work[2], np.uint64(len(columns))
    pack(columns, first, latest)
    for row in range(rows):
        store(before, row, zero(latest))
        store(total, row, coefficients[0] * load(latest, row))
    for step in range(1, len(coefficients)):
        factor, weight = min(step, 2.0), coefficients[step]
        for row in range(rows):
            value = factor * row_product(hops, latest, row) - load(before, row)
            store(before, row, value)
            store(total, row, load(total, row) + weight * value)
        latest, before = before, latest
    unpack(total, columns, first)
