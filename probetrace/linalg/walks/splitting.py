"""M = D (1 - J), where D holds the diagonal, or the blocks that couple the rows of one site."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from probetrace.base.errors import InputError
from probetrace.linalg.elimination.pattern import pattern_of
from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.kernels.csr import Csr, unsigned

_LARGEST_SITE = 12
_SINGULAR = 1e-14


@kernel
def _scaled(pattern: tuple, values: np.ndarray, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, bool]:
    """-left x entry x right for each link, and whether the entries are Hermitian."""
    starts, columns, here, mirror = pattern
    scaled, hermitian = np.zeros(len(columns), values.dtype), True
    for row in range(len(left)):
        for link in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if here[link] >= 0:
                value = values[np.uint32(here[link])]
                scaled[link] = -value * (left[row] * right[np.uint32(columns[link])])
                hermitian &= mirror[link] >= 0 and value == np.conj(values[np.uint32(mirror[link])])
    return scaled, hermitian


class Splitting:
    """M^-1 = R (1 - H)^-1 C, where H is similar to J, so that J^k D^-1 = R H^k C.

    If M is Hermitian with a positive diagonal and no blocks, R = C = D^-1/2 and H is Hermitian, which halves the work.
    Otherwise R = 1, H = J and C = D^-1.
    """

    def __init__(self, matrix: sp.csr_matrix, block: int = 1, name: str = "the matrix") -> None:
        matrix = matrix.astype(np.promote_types(matrix.dtype, float), copy=False)
        self.matrix, self.block, self.name, self.size = matrix, block, name, matrix.shape[0]
        self.hermitian, self.roots = False, np.zeros(0)
        if block > 1:
            self.inverse_blocks = _inverse_blocks(matrix, block, name)
            hops = sp.csr_matrix(_block_diagonal(self.inverse_blocks) @ _between_sites(matrix, block))
            hops.sort_indices()
            self.links = pattern_of(hops).links
            self.hops = self._hops(hops.data, *np.ones((2, self.size), matrix.dtype))[0]
            return
        self.links = links = pattern_of(matrix).links
        diagonal = np.where(links.diagonal < 0, 0, matrix.data.take(links.diagonal)) if matrix.nnz else np.zeros(1)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            inverse = 1 / diagonal
        if not np.isfinite(inverse).all():
            row = int(np.argmin(np.isfinite(inverse)))
            raise InputError(f"{name} has a zero on its diagonal, in row {row}, so it has no closed walks")
        self.inverse_blocks = inverse[:, None, None]
        if (inverse.real > 0).all() and not (np.iscomplexobj(inverse) and inverse.imag.any()):
            self.roots = np.sqrt(inverse)
            self.hops, self.hermitian = self._hops(matrix.data, self.roots, self.roots)
        if not self.hermitian:
            self.hops = self._hops(matrix.data, inverse, np.ones_like(inverse))[0]

    def _hops(self, values: np.ndarray, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, bool]:
        links = self.links
        pattern = links.starts, links.columns, links.here, links.mirror
        return _scaled(pattern, np.require(values, requirements=["C", "W"]), left, right)

    @cached_property
    def csr(self) -> Csr:
        """H."""
        return Csr(unsigned(self.links.starts), unsigned(self.links.columns), self.hops)

    def scaled(self, columns: np.ndarray) -> np.ndarray:
        """C times the columns."""
        if self.block > 1:
            return self.outer[1] @ columns
        return columns * (self.roots[:, None] if self.hermitian else self.inverse_blocks[:, 0])

    @cached_property
    def outer(self) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """R and C."""
        if self.hermitian:
            return (sp.diags(self.roots, format="csr"),) * 2
        return sp.eye(self.size, dtype=self.hops.dtype, format="csr"), _block_diagonal(self.inverse_blocks)

    @property
    def bare(self) -> Splitting:
        """With R = C = 1, so that its walks and moments are those of J^k alone."""
        twin = copy.copy(self)
        vars(twin).pop("outer", None)
        twin.roots = np.ones_like(self.roots)
        twin.inverse_blocks = np.tile(np.eye(self.block, dtype=self.hops.dtype), (len(self.inverse_blocks), 1, 1))
        return twin

    @property
    def log_determinant(self) -> complex:
        """Of D, with the sum of the blocks' phases."""
        values = np.linalg.det(self.inverse_blocks) if self.block > 1 else self.inverse_blocks
        return complex(-np.log(abs(values)).sum(), 0 if self.hermitian else -np.angle(values).sum())

    @cached_property
    def adjoint(self) -> Splitting:
        return self if self.hermitian else Splitting(self.matrix.T.conj().tocsr(), self.block, self.name)


def _between_sites(matrix: sp.csr_matrix, block: int) -> sp.csr_matrix:
    entries = matrix.tocoo()
    kept = entries.row // block != entries.col // block
    return sp.csr_matrix((entries.data[kept], (entries.row[kept], entries.col[kept])), matrix.shape)


def _inverse_blocks(matrix: sp.csr_matrix, block: int, name: str) -> np.ndarray:
    if matrix.shape[0] % block:
        raise InputError(f"{name} has {matrix.shape[0]} rows, which is no multiple of the site block of {block}")
    entries, blocks = matrix.tocoo(), np.zeros((matrix.shape[0] // block, block, block), matrix.dtype)
    inside = entries.row // block == entries.col // block
    blocks.reshape(-1, block)[entries.row[inside], entries.col[inside] % block] = entries.data[inside]
    scaled = blocks / np.maximum(abs(blocks).max(axis=2, keepdims=True), np.finfo(float).tiny)
    if (singular := ~(abs(np.linalg.det(scaled)) > _SINGULAR)).any():
        row = block * int(singular.argmax())
        raise InputError(f"{name} has a singular site block, from row {row}, so it has no closed walks")
    return np.linalg.inv(blocks)


def _block_diagonal(blocks: np.ndarray) -> sp.csr_matrix:
    return sp.bsr_matrix((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


def site_block(matrix: sp.csr_matrix) -> int:
    """The rows of a site: the largest run that is fully coupled, perhaps in groups, and reaches the same runs."""
    size, entries = matrix.shape[0], matrix[: min(matrix.shape[0], 4620)].tocoo()
    for block in (each for each in range(_LARGEST_SITE, 1, -1) if size % each == 0 and size > 2 * each):
        whole = entries.row < entries.shape[0] // block * block
        rows, columns = entries.row[whole].astype(np.int64), entries.col[whole]
        reached = np.unique(rows * size + columns // block)
        if len(reached) == block * len(np.unique(reached // size // block * size + reached % size)):
            inside, sites = (
                rows // block == columns // block,
                np.tile(np.eye(block, dtype=bool), (entries.shape[0] // block, 1, 1)),
            )
            sites.reshape(-1, block)[rows[inside], columns[inside] % block] = True
            # A line of a grid is no site: its rows are linked through others, and not directly.
            if sites.sum() > len(sites) * block and (sites @ sites == sites).all():
                return block
    return 1
