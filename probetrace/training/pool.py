"""The matrices that training draws from, kept ready within a memory budget."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import SettingError
from probetrace.data.labels import Labeller, Method
from probetrace.data.splits import Splits
from probetrace.estimators.estimate import Estimate
from probetrace.linalg.cost import metered
from probetrace.linalg.diagonal import factor_bytes
from probetrace.linalg.operators import Operator, Wrapper, dense_entries
from probetrace.linalg.stored import DenseOperator

_DENSE_UP_TO = 1024
# What a matrix grows to with its adjoint, for each stored entry; and for each row of one whose entries are not listed.
_BYTES_PER_ENTRY, _BYTES_PER_ROW = 64, 1024
# No factors take less for a row; and each matrix of a pool is drawn about so many times.
_LEAST_FACTOR_BYTES, _EXPECTED_USES = 100, 50


def kronecker(left: Tensor, right: Tensor) -> Tensor:
    """For any strides: `torch.kron` fails on some, such as those of a transposed single row."""
    return (left[:, None, :, None] * right[:, None]).reshape(len(left) * len(right), -1)


class PartialTrace(Wrapper):
    """The trace over an innermost index. Probes q on it are the probes q x identity on the whole operator."""

    def __init__(self, inner: Operator, copies: int) -> None:
        super().__init__(inner)
        self.size, self.copies = inner.size // copies, copies

    def around(self, inner: Operator) -> Operator:
        return PartialTrace(inner, self.copies)

    def apply(self, block: Tensor, adjoint: bool = False) -> Tensor:
        identity = torch.eye(self.copies, dtype=block.dtype, device=block.device)
        result = self.inner.act(kronecker(block, identity), adjoint)
        return result.reshape(self.size, self.copies, -1, self.copies).diagonal(dim1=1, dim2=3).sum(-1)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.apply(block, adjoint=True)


class Pool:
    """Operators and labels by index. An index of `copies` is traced out, and `size` and `grid` are what remains.

    A `dense` pool keeps whole inverses in `dtype`, which serve for probes only. By default it does where that pays.
    """

    def __init__(
        self,
        labeller: Labeller,
        splits: Splits,
        method: Method,
        *,
        dense: bool | None = False,
        memory_gb: float = 1.0,
        single: bool = False,
        copies: int = 1,
        template: sp.csr_matrix | None = None,
    ) -> None:
        self.labeller, self.ensemble, self.splits, self.method = labeller, labeller.ensemble, splits, method
        self.indices, self.copies, self.template = np.asarray(splits.pool), copies, template
        ensemble, real = self.ensemble, torch.float32 if single else torch.float64
        self.size, self.dtype = ensemble.size // copies, real.to_complex() if ensemble.is_complex else real
        self.grid = None if ensemble.grid is None else replace(ensemble.grid, copies=ensemble.grid.copies // copies)
        #: Which matrices have been picked up, the vectors that have gone through them, and the latest iterations.
        self.seen, self.columns, self.iterations = np.zeros(len(self.indices), bool), 0, 0

        held = len(splits.pool) + len(splits.validation)
        dense_gb = held * self.size**2 * self.dtype.itemsize / 1e9
        if dense and dense_gb > memory_gb:
            raise SettingError("pool.dense", f"needs a pool.memory_gb of {dense_gb:.2g} or more")
        # Exact labels solve for the whole inverse anyway; mini-batches then reuse it for no further solve.
        pays = method == labeller.exact and self.size <= _DENSE_UP_TO and dense_gb <= memory_gb
        self.dense = pays if dense is None else dense
        if not self.dense:
            # Gradients need the adjoint, so its absence is named before any label is made.
            ensemble.first.act(torch.ones(ensemble.size, 1, dtype=self.dtype, device="cpu"), adjoint=True)
        entries = ensemble.first.outline().entries
        matrix_bytes = 4096 + (entries * _BYTES_PER_ENTRY or self.size * _BYTES_PER_ROW)
        self._room = held if self.dense else int(memory_gb * 1e9 // matrix_bytes)
        self._kept: dict[int, Operator] = {}
        self._notes: dict[Hashable, Any] = {}
        # What memory is left holds factors. They go by place in the pool, so that a resumed run solves in the same way.
        spare = 0 if self.dense else memory_gb * 1e9 - held * matrix_bytes
        factored = (
            int(spare // factor_bytes(labeller.operator(0))) if spare > _LEAST_FACTOR_BYTES * ensemble.size else 0
        )
        self._factored = set(itertools.islice(itertools.chain(splits.pool, splits.validation), factored))

    def operator(self, index: int) -> Operator:
        if self.dense and index not in self._kept:
            self._invert(index)
        elif index in self._factored and index not in self._kept:
            self._kept[index] = self._solved(self.ensemble.matrix(index, self.template))
            self._kept[index].expect(_EXPECTED_USES * self.labeller.budget)
        if self.dense or index in self._factored:
            return self._kept[index]
        matrix = self._kept.get(index) or self.ensemble.matrix(index, self.template)
        # Draws are uniform, so keeping the first ones hits as often as any other policy.
        if len(self._kept) < self._room:
            self._kept[index] = matrix
        return self._solved(matrix)

    def remembered(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Something of about a matrix's size that follows from one. It is kept for as many as the matrices are."""
        found = self._notes.get(key) or make()
        if len(self._notes) < self._room:
            self._notes[key] = found
        return found

    def labels(self, method: Method, indices: Sequence[int], title: str | None = None) -> list[Estimate]:
        from_inverse = self.dense and method == self.labeller.exact
        return self.labeller.get(method, indices, title, self._invert if from_inverse else None)

    def first_use_solves(self, method: Method) -> int:
        """What a matrix costs before any probe is applied to it."""
        return method.solves + (self.ensemble.size if self.dense and method != self.labeller.exact else 0)

    def _solved(self, matrix: Operator) -> Operator:
        operator = self.ensemble.observable(self.labeller.target.operator(matrix))
        return operator if self.copies == 1 else PartialTrace(operator, self.copies)

    def _invert(self, index: int) -> Estimate:
        with metered(slack=False) as cost:
            entries, real = dense_entries(self._solved(self.ensemble.matrix(index, self.template))), self.labeller.real
        # A real trace sees only the Hermitian part, for which one product gives the gradient too.
        needed = ((entries + entries.mH) / 2 if real else entries).to(self.ensemble.device, self.dtype)
        self._kept[index] = DenseOperator(needed, self.ensemble.name(index), hermitian=real)
        return Estimate(entries.numpy().trace().item(), 0.0, cost.applications, seconds=cost.seconds)
