"""An ensemble together with the trace that is wanted of it, and the solver that reaches it."""

import hashlib
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import scipy.sparse as sp
import torch

from probetrace.base.distributed import on_first_rank, sharded_map
from probetrace.base.errors import InputError
from probetrace.data.ensemble import Ensemble
from probetrace.data.geometry import declared_geometry
from probetrace.data.symmetry import Symmetry
from probetrace.estimators.alignment import aligned, learn_template
from probetrace.estimators.baselines.hutchinson import noise_average
from probetrace.linalg.inverse import Inverse
from probetrace.linalg.matrices import SparseOperator, as_operator
from probetrace.linalg.operators import CPU, Operator
from probetrace.linalg.solvers.iterative import WORK_PER_ENTRY
from probetrace.runs.binding import SettingError
from probetrace.runs.settings import Settings

Result = TypeVar("Result")


class Problem:
    def __init__(self, ensemble: Ensemble, settings: Settings, device: torch.device = CPU) -> None:
        self.ensemble, self.settings, self.device = ensemble, settings, device
        if ensemble.count == 0:
            raise InputError("the ensemble has no matrices")
        self.first = self._read(0)
        self.size, self.is_complex = self.first.size, self.first.dtype.is_complex
        self.real_trace = ensemble.real_trace if settings.real_trace is None else settings.real_trace
        self.grid = ensemble.grid
        #: If set, every matrix is aligned to it.
        self.template: sp.csr_matrix | None = None
        self._declared: list[Symmetry] | None = None
        if settings.geometry is not None:
            self.grid, self._declared = declared_geometry(settings.geometry, self.size)

    @property
    def traces_are_real(self) -> bool:
        """Because the matrices are real, or although they are complex."""
        return self.real_trace or not self.is_complex

    def symmetries(self) -> list[Symmetry]:
        return self.ensemble.symmetries() if self._declared is None else self._declared

    @property
    def proven_symmetries(self) -> bool:
        return self._declared is None and self.ensemble.proven_symmetries

    def _read(self, index: int) -> Operator:
        name = self.ensemble.name(index)
        matrix = as_operator(self.ensemble[index], self.ensemble.size, name=name, device=self.device)
        if matrix.name == Operator.name:
            matrix.name = name
        return matrix.to(self.device)

    def matrix(self, index: int) -> Operator:
        matrix = self._read(index)
        if matrix.size != self.size:
            raise InputError(
                f"the matrices have mixed sizes: {matrix.name} has size {matrix.size}, "
                f"but {self.first.name} has size {self.size}"
            )
        if self.template is None:
            return matrix
        return SparseOperator(aligned(matrix.matrix(), self.template), matrix.name, self.device)

    def try_aligning(self, sample: Sequence[int]) -> None:
        """Align all matrices from now on, if that makes those of the sample more alike."""
        entries = [self.matrix(index).matrix() for index in sample]
        if any(each is None for each in entries) or (self.grid is not None and self.grid.copies > 1):
            raise SettingError("probes.align", "needs the matrices' entries, and cannot treat SU(3) fields")
        self.template = on_first_rank(lambda: learn_template(entries)) if len(entries) >= 4 else None

    def preparation_seconds(self, index: int) -> float:
        """The time for work that learned probes need on each matrix and baselines do not."""
        seconds = self.ensemble.preparation_seconds(index)
        if self.template is not None:
            entries, start = self._read(index).matrix(), time.perf_counter()
            aligned(entries, self.template)
            seconds += time.perf_counter() - start
        return seconds

    def solved(self, matrix: Operator) -> Operator:
        """The matrix's inverse, or the matrix itself if that is the target."""
        return Inverse(matrix, **vars(self.settings.solver)) if self.settings.target == "inverse" else matrix

    def operator(self, index: int) -> Operator:
        """The operator whose trace is wanted."""
        return self.ensemble.observable(self.solved(self.matrix(index)))

    def map(
        self,
        function: Callable[[int], Result],
        indices: Sequence[int],
        description: str | None,
        solves: float,
        **options: Any,
    ) -> list[Result]:
        """`function` of each index, on all ranks and threads. Each call costs about `solves` solves."""
        threads = self.ensemble.thread_safe and self.device == CPU
        work = solves * self.size * WORK_PER_ENTRY
        return sharded_map(function, indices, description, threads=threads, work_per_item=work, **options)

    def check(self, indices: Sequence[int]) -> None:
        """Read and solve each matrix once, so that a bad one stops the run now. Notes whether any is complex."""

        def is_complex(index: int) -> bool:
            operator = self.operator(index)
            noise_average(operator, 1, "gaussian", seed=0)
            return operator.dtype.is_complex

        self.is_complex |= any(self.map(is_complex, indices, "checking", solves=8))

    def fingerprint(self) -> str:
        """A number made from the first matrix, which shows when the code that generates it has changed."""
        return f"{abs(noise_average(self.first.to(CPU), 1, 'gaussian', seed=0).value):.5e}"

    def digest(self) -> str:
        """Changes when the matrices or their order do."""
        files = "".join(self.ensemble.identify(index)[1] for index in range(self.ensemble.count or 0))
        return hashlib.sha256(f"{self.ensemble.count} {files or self.fingerprint()}".encode()).hexdigest()
