"""z^H M^-1 z and z^H log(D^-1 M) z by Gauss quadrature (Golub and Meurant), for a Hermitian sparse matrix on the CPU.

It runs Lanczos on the scaled matrix 1 - H and keeps no basis, so it takes about a third of the time of a solve.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from probetrace.linalg.arrays import CPU
from probetrace.linalg.cost import charge
from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.kernels.csr import Csr, row_product
from probetrace.linalg.kernels.lanes import WIDTH, abs2, conj, empty_blocks, lane, load, read, store, zero
from probetrace.linalg.operators import Operator
from probetrace.linalg.stored import SparseOperator
from probetrace.linalg.walks.splitting import Splitting

# Sums go in stretches of so many rows, which keeps single precision's rounding from piling up.
_STRETCH = 512


class Rule(NamedTuple):
    """z^H f(1 - H) z is near the sum of weights x f(nodes). Each has a row for each vector z."""

    nodes: np.ndarray
    weights: np.ndarray


class Quadrature:
    """Lanczos on WIDTH vectors at a time."""

    def __init__(self, split: Splitting) -> None:
        self.split = split

    @classmethod
    def of(cls, matrix: Operator) -> "Quadrature | None":
        if not isinstance(matrix, SparseOperator) or matrix.device != CPU:
            return None
        try:
            split = Splitting(matrix.csr, 1, matrix.name)
        except ValueError:
            return None
        return cls(split) if split.hermitian else None

    @cached_property
    def lowest(self) -> float:
        """Gershgorin's bound from below on the spectrum. It may be negative."""
        return _least_leak(self.split.csr, self.split.roots.real.copy())

    @cached_property
    def _single(self) -> Csr:
        hops = self.split.csr
        return hops._replace(values=hops.values.astype(np.complex64 if np.iscomplexobj(hops.values) else np.float32))

    def start(self, patterns: np.ndarray, choices: np.ndarray, scales: np.ndarray, single: bool) -> None:
        """Row i of the vectors is `scales[i]` times row `choices[i]` of `patterns`."""
        self.hops = self._single if single else self.split.csr
        dtype = self.hops.values.dtype
        if getattr(self, "work", np.zeros(0, int)).dtype != dtype:
            self.work = empty_blocks(2, self.split.size, self.hops.values)
        self.steps, self.figures = 0, np.zeros((2, 64, WIDTH))
        _fill(self.work, patterns.astype(dtype).ravel(), choices, scales.astype(dtype), self.figures[1, 0])

    def advance(self, steps: int) -> None:
        if self.steps + steps >= self.figures.shape[1]:
            self.figures = np.pad(self.figures, [(0, 0), (0, self.steps + steps), (0, 0)])
        _lanczos(self.hops, self.work, self.figures, self.steps, self.steps + steps)
        self.steps += steps
        charge(products=WIDTH * steps)

    def _jacobi(self) -> np.ndarray:
        """The tridiagonal matrices, with one more row whose diagonal entry is not yet known."""
        found, rows = np.zeros((WIDTH, self.steps + 1, self.steps + 1)), np.arange(self.steps)
        found[:, rows, rows] = 1 - self.figures[0, : self.steps].T
        found[:, rows, rows + 1] = found[:, rows + 1, rows] = self.figures[1, 1 : self.steps + 1].T
        return found

    def _rule(self, jacobi: np.ndarray) -> Rule:
        nodes, vectors = np.linalg.eigh(jacobi)
        return Rule(nodes, (vectors[:, 0] * self.figures[1, 0][:, None]) ** 2)

    def gauss(self) -> Rule:
        return self._rule(self._jacobi()[:, :-1, :-1])

    def radau(self, node: float) -> Rule:
        """With one node fixed below the spectrum. For 1 / x and log x the truth lies between this rule and Gauss's."""
        jacobi = self._jacobi()
        jacobi[:, -1, -1] = node + jacobi[:, -1, -2] ** 2 / self._pivots(node)[-1]
        return self._rule(jacobi)

    def _pivots(self, shift: float = 0.0) -> np.ndarray:
        pivots = 1 - shift - self.figures[0, : self.steps]
        for step in range(1, self.steps):
            pivots[step] -= self.figures[1, step] ** 2 / pivots[step - 1]
        return pivots

    def inverse_forms(self, rtol: float, most: int) -> np.ndarray | None:
        """What conjugate gradients would give at this relative residual. None if the matrix is not definite."""
        while self.steps < most:
            self.advance(max(1, self.steps // 16))
            if (pivots := self._pivots()).min() <= 0:
                break
            residuals = np.cumprod(self.figures[1, 1 : self.steps + 1] / pivots, axis=0)
            if residuals[-1].max() <= rtol:
                squares = np.minimum.accumulate(np.vstack([np.ones(WIDTH), residuals**2]))
                # The last step counts in part, so that the result does not jump where the number of steps changes.
                shares = ((squares[:-1] - rtol**2) / np.maximum(-np.diff(squares, axis=0), 1e-300)).clip(0, 1)
                gains = np.vstack([np.ones(WIDTH), residuals[:-1] ** 2]) / pivots
                return self.figures[1, 0] ** 2 * (shares * gains).sum(0)
        return None


@kernel
def _least_leak(hops: Csr, roots: np.ndarray) -> float:
    least = 1.0
    for row in range(len(roots)):
        total = 0.0
        for link in range(np.uint64(hops.starts[row]), np.uint64(hops.starts[row + 1])):
            total += abs(hops.values[link]) / roots[hops.columns[link]]
        least = min(least, 1 - total * roots[row])
    return least


@kernel
def _fill(work: np.ndarray, patterns: np.ndarray, choices: np.ndarray, scales: np.ndarray, norms: np.ndarray) -> None:
    latest, before = work[0], work[1]
    for first in range(0, len(choices), _STRETCH):
        squares = abs2(zero(latest))
        for row in range(np.uint64(first), np.uint64(min(first + _STRETCH, len(choices)))):
            value = scales[row] * read(patterns, WIDTH * np.int64(choices[row]))
            store(latest, row, value)
            store(before, row, zero(latest))
            squares += abs2(value)
        for j in range(WIDTH):
            norms[j] += lane(squares, j)
    norms[:] = np.sqrt(norms)


@kernel
def _lanczos(hops: Csr, work: np.ndarray, figures: np.ndarray, start: int, stop: int) -> None:
    """The two latest vectors are kept without their norms, the betas. A finished column goes on as zeros."""
    size, alphas, betas, scalars = work.shape[1], figures[0], figures[1], np.zeros((3, WIDTH), work.dtype)
    tiny = 30 * np.finfo(work.real.dtype).eps
    for step in range(start, stop):
        latest, before = work[step % 2], work[1 - step % 2]
        for j in range(WIDTH):
            scalars[0, j] = 1 / betas[step, j] if betas[step, j] else 0
            scalars[1, j] = betas[step, j] / betas[step - 1, j] if step and betas[step, j] else 0
        shrink, memory = read(scalars[0], 0), read(scalars[1], 0)
        for first in range(0, size, _STRETCH):
            overlap = zero(latest)
            for row in range(np.uint64(first), np.uint64(min(first + _STRETCH, size))):
                value = shrink * row_product(hops, latest, row) - memory * load(before, row)
                store(before, row, value)
                overlap += conj(load(latest, row)) * value
            for j in range(WIDTH):
                alphas[step, j] += (lane(overlap, j) * scalars[0, j]).real
        for j in range(WIDTH):
            scalars[2, j] = alphas[step, j] * scalars[0, j]
        along = read(scalars[2], 0)
        for first in range(0, size, _STRETCH):
            squares = abs2(zero(latest))
            for row in range(np.uint64(first), np.uint64(min(first + _STRETCH, size))):
                value = load(before, row) - along * load(latest, row)
                store(before, row, value)
                squares += abs2(value)
            for j in range(WIDTH):
                betas[step + 1, j] += lane(squares, j)
        for j in range(WIDTH):
            betas[step + 1, j] = np.sqrt(betas[step + 1, j]) if betas[step + 1, j] > tiny**2 else 0
