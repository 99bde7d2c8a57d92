"""What training and evaluation need to know of a family of matrices."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.distributed import sharded_map
from probetrace.base.errors import InputError
from probetrace.base.grid import Grid
from probetrace.data.identity import Identity, identify
from probetrace.data.symmetry import Symmetry
from probetrace.estimators.alignment import aligned
from probetrace.estimators.target import Target
from probetrace.linalg.arrays import CPU
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.operators import Operator, Wrapper
from probetrace.linalg.solvers.iterative import WORK_PER_ENTRY
from probetrace.linalg.stored import SparseOperator

Result = TypeVar("Result")
_SIZE_RANGE = 4


class Ensemble(ABC):
    """Similar matrices. `ensemble[index]` must give the same matrix each time, in any form that is an operator."""

    #: The number of matrices, or None if there is no end to them.
    count: int | None = None
    #: Needed only if the matrices are plain functions.
    stated_size: int | None = None
    grid: Grid | None = None
    device: torch.device = CPU
    #: Whether the wanted trace is real although the matrices are complex.
    real_trace: bool = False
    #: Whether several threads may make and apply matrices at once.
    thread_safe: bool = False
    #: Whether `symmetries` are known to hold, so that they need no check against the data.
    proven_symmetries: bool = False
    #: Whether the matrices are independent draws that follow from a seed, so that none repeats or changes.
    seeded: bool = False
    #: Whether the estimator has no notion of size. Sizes far apart are still taken for a mistake.
    sizes_may_differ: bool = False
    _latest: int | None = None

    @abstractmethod
    def __getitem__(self, index: int) -> Any: ...

    def symmetries(self) -> list[Symmetry]:
        """Generators of transformations S under which S M S^-1 is as likely as M."""
        return []

    def observable(self, operator: Operator) -> Operator:
        """The operator whose trace is wanted, given the matrix or its inverse."""
        return operator

    def name(self, index: int) -> str:
        """For messages."""
        return f"matrix {index}"

    def preparation_seconds(self, index: int) -> float:
        """The time for work that learned probes need on each matrix and baselines do not, such as gauge fixing."""
        return 0.0

    def identify(self, index: int) -> Identity:
        return identify(self.matrix(index))

    def key(self, index: int) -> str:
        if index not in self.identities:
            self.identities[index] = self.identify(index)
        return self.identities[index].key

    def survey(self, indices: Sequence[int]) -> list[Identity]:
        """The matrices' identities, found on all ranks."""
        unknown = [index for index in indices if index not in self.identities]
        self.identities.update(zip(unknown, self.map(self.identify, unknown, "reading", solves=1), strict=True))
        return [self.identities[index] for index in indices]

    @cached_property
    def identities(self) -> dict[int, Identity]:
        return {}

    @cached_property
    def first(self) -> Operator:
        if self.count == 0:
            raise InputError("the ensemble has no matrices")
        return self._for_keeps(0)

    @property
    def size(self) -> int:
        return self.first.size

    @cached_property
    def is_complex(self) -> bool:
        """Of the first matrix, until `Labeller.check` has seen the others."""
        return self.first.dtype.is_complex

    def fetch(self, index: int) -> Operator:
        """A copy, since the ensemble may refill the same object for the next index."""
        name, self._latest = self.name(index), index
        matrix = as_operator(self[index], self.stated_size, name=name, device=self.device).fixed()
        if matrix.name == Operator.name:
            matrix.name = name
        return matrix

    def _for_keeps(self, index: int) -> Operator:
        matrix = self.fetch(index)
        return matrix if matrix.stored else _Borrowed(matrix, self, index)

    def matrix(self, index: int, template: sp.csr_matrix | None = None) -> Operator:
        """Matrix `index` for keeps, on our device, and aligned to the `template` if there is one."""
        first, matrix = self.first, self._for_keeps(index)
        smaller, larger = sorted([matrix.size, first.size])
        if larger > smaller * (_SIZE_RANGE if self.sizes_may_differ else 1):
            raise InputError(
                f"the matrices have mixed sizes: {matrix.name} has size {matrix.size}, "
                f"but {first.name} has size {first.size}"
            )
        self.require_unchanged(index, matrix)
        if template is not None:
            matrix = SparseOperator(aligned(matrix.matrix(), template), matrix.name)
        return matrix.to(self.device)

    def require_unchanged(self, index: int, matrix: Operator) -> None:
        if not self.seeded and index in self.identities:
            then, now = self.identities[index].sketch, identify(matrix).sketch
            if not np.linalg.norm(now - then) <= max(10 * matrix.accuracy, 1e-12) * np.linalg.norm(then):
                raise InputError(
                    f"{matrix.name} has changed since it was first read. An ensemble must give the same matrix for "
                    "the same index each time, so seed any random numbers with the index."
                )

    def operator(self, index: int, target: Target, template: sp.csr_matrix | None = None) -> Operator:
        """The operator whose trace is wanted."""
        return self.observable(target.operator(self.matrix(index, template)))

    def map(
        self,
        function: Callable[[int], Result],
        indices: Sequence[int],
        title: str | None,
        solves: float,
        alone: bool = False,
        **options: Any,
    ) -> list[Result]:
        """`function` of each index, on all ranks and, unless `alone`, threads. Each costs about `solves` solves."""
        threads, work = self.thread_safe and self.device == CPU and not alone, solves * self.size * WORK_PER_ENTRY
        return sharded_map(function, indices, title, threads=threads, work_per_item=work, **options)


class _Borrowed(Wrapper):
    """A function cannot be copied, and another index may refill what it closes over. It is then fetched again."""

    def __init__(self, inner: Operator, ensemble: Ensemble, index: int) -> None:
        super().__init__(inner)
        self.ensemble, self.index, self.hermitian = ensemble, index, inner.hermitian

    def around(self, inner: Operator) -> Operator:
        return _Borrowed(inner, self.ensemble, self.index)

    def _current(self) -> Operator:
        if self.ensemble._latest != self.index:
            self.inner = self.ensemble.fetch(self.index)
        return self.inner

    def apply(self, block: Tensor) -> Tensor:
        return self._current().apply(block)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self._current().apply_adjoint(block)

    def charge(self, block: Tensor, result: Tensor) -> None:
        self.inner.charge(block, result)

    def has_parameters(self) -> bool:
        return False
