"""The matrices that training draws from, kept ready within a memory budget."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from probetrace.data.labels import Labeller, Method
from probetrace.data.splits import Splits
from probetrace.estimators.baselines.exact import dense_entries
from probetrace.estimators.estimate import Estimate
from probetrace.linalg.matrices import DenseOperator
from probetrace.linalg.operators import Operator
from probetrace.runs.binding import SettingError

_DENSE_UP_TO = 1024
# A sparse matrix with its adjoint, for each stored entry; and a guess for each row of a matrix-free one.
_BYTES_PER_ENTRY, _BYTES_PER_ROW = 64, 1024


class PartialTrace(Operator):
    """The trace over an innermost index. Probes q on it are the probes q x identity on the whole operator."""

    def __init__(self, whole: Operator, copies: int) -> None:
        self.whole, self.cost = whole, copies
        self.size, self.dtype, self.device, self.name = whole.size // copies, whole.dtype, whole.device, whole.name

    def _through(self, block: Tensor, adjoint: bool) -> Tensor:
        identity = torch.eye(self.cost, dtype=block.dtype, device=block.device)
        result = self.whole.act(torch.kron(block, identity), adjoint)
        return result.reshape(self.size, self.cost, -1, self.cost).diagonal(dim1=1, dim2=3).sum(-1)

    def apply(self, block: Tensor) -> Tensor:
        return self._through(block, adjoint=False)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self._through(block, adjoint=True)


class Pool:
    """Operators and labels by index. If the grid has `copies`, they are traced out, and `size` is what remains."""

    def __init__(self, labeller: Labeller, splits: Splits) -> None:
        self.labeller, self.problem, self.indices = labeller, labeller.problem, splits.pool
        problem, settings = self.problem, self.problem.settings
        self.copies = 1 if problem.grid is None else problem.grid.copies
        if settings.probes.count % self.copies:
            raise SettingError("probes.count", f"must be a multiple of {self.copies}, since probes treat colours alike")
        self.size, self.probes = problem.size // self.copies, settings.probes.count // self.copies
        self.grid = None if problem.grid is None else replace(problem.grid, copies=1)
        real = torch.float32 if settings.training.precision == "single" else torch.float64
        self.dtype = real.to_complex() if problem.is_complex else real
        self.real = problem.traces_are_real
        self.method = labeller.for_training(splits.pool)

        budget, dense_bytes = settings.pool.memory_gb * 1e9, self.size**2 * self.dtype.itemsize
        held = len(splits.pool) + len(splits.validation)
        fits, training = held * dense_bytes <= budget, settings.training
        if settings.pool.dense and not fits:
            raise SettingError("pool.dense", f"needs a pool.memory_gb of {held * dense_bytes / 1e9:.2g} or more")
        # Exact labels solve for the whole inverse anyway; mini-batches then reuse it for no further solve.
        pays = self.method == labeller.exact and training.batch > 1 and self.size <= _DENSE_UP_TO
        self.dense = fits and pays if settings.pool.dense is None else settings.pool.dense
        if not self.dense:
            # Gradients need the adjoint, so its absence is named before any label is made.
            problem.first.act(torch.ones(problem.size, 1, dtype=self.dtype, device=problem.device), adjoint=True)
        entries = problem.first.matrix()
        matrix_bytes = self.size * _BYTES_PER_ROW if entries is None else entries.nnz * _BYTES_PER_ENTRY
        self._room = held if self.dense else int(budget // (matrix_bytes + 4096))
        self._kept: dict[int, Operator] = {}

    def operator(self, index: int) -> Operator:
        if self.dense:
            if index not in self._kept:
                self._invert(index)
            return self._kept[index]
        matrix = self._kept.get(index) or self.problem.matrix(index)
        # Draws are uniform, so keeping the first ones hits as often as any other policy.
        if len(self._kept) < self._room:
            self._kept[index] = matrix
        return self._reduced(self.problem.ensemble.observable(self.problem.solved(matrix)))

    def labels(self, method: Method, indices: Sequence[int], title: str | None = None) -> list[Estimate]:
        from_inverse = self.dense and method == self.labeller.exact
        return self.labeller.get(method, indices, title, self._invert if from_inverse else None)

    def first_use_solves(self, method: Method) -> int:
        """What a matrix costs before any probe is applied to it."""
        return method.solves + (self.problem.size if self.dense and method != self.labeller.exact else 0)

    def _reduced(self, operator: Operator) -> Operator:
        return operator if self.copies == 1 else PartialTrace(operator, self.copies)

    def _invert(self, index: int) -> Estimate:
        entries = dense_entries(self._reduced(self.problem.operator(index)))
        # A real trace sees only the Hermitian part, for which one product gives the gradient too.
        needed = (entries + entries.mH) / 2 if self.real else entries
        needed = needed.to(self.problem.device, self.dtype)
        self._kept[index] = DenseOperator(needed, self.problem.ensemble.name(index), hermitian=self.real)
        return Estimate(entries.numpy().trace().item(), 0.0, self.problem.size)
