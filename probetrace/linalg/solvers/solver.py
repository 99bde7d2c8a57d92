"""What every solver has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.base.parallel import thread_map, threads_for
from probetrace.linalg.arrays import SINGLE
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.operators import Operator

Kept = TypeVar("Kept")


class System:
    """A fixed matrix, with what solvers have worked out about it."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.kept: dict[Hashable, Any] = {}
        #: The right-hand sides to plan for, the method of the latest solve, and why `Auto` took it.
        self.expected, self.choice, self.reason = 0, "", ""

    def remembered(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        if key not in self.kept:
            self.kept[key] = make()
        return self.kept[key]


class Attempt(NamedTuple):
    """A solve, with the worst column's iterations and relative error. `failure` says why it will not do."""

    x: Tensor
    iterations: int
    products: int
    residual: float
    failure: str | None


@dataclass(frozen=True)
class Solver(ABC):
    """A way to solve M x = b, to a true relative residual of `rtol`."""

    rtol: float | None = None

    def __post_init__(self) -> None:
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise InputError(f"rtol is {self.rtol}, but must lie between 0 and 1")

    def tolerance(self, dtype: torch.dtype) -> float:
        return self.rtol or (1e-5 if dtype in SINGLE else 1e-8)

    @abstractmethod
    def attempt(self, systems: Sequence[System], sources: Sequence[Tensor], adjoint: bool) -> list[Attempt]:
        """Solve system i, or its adjoint, for `sources[i]`. All have one size, dtype and device."""


def over_columns(solve: Callable[[int, int], None], columns: int, work: float) -> None:
    """Call `solve(start, stop)` on whole SIMD blocks of columns, one range a thread."""
    share = WIDTH * -(-columns // (WIDTH * threads_for(work)))
    if share >= columns:
        solve(0, columns)
    else:
        thread_map(lambda start: solve(start, min(start + share, columns)), range(0, columns, share), work)


def column_norms(block: Tensor) -> Tensor:
    """Norms of shape (..., 1, k), free of underflow and overflow."""
    largest = block.abs().amax(-2, keepdim=True)
    scaled = block / largest.where(largest != 0, 1)
    return largest * (scaled.conj() * scaled).sum(-2, keepdim=True).real.sqrt()


def norm_ratio(above: Tensor, below: Tensor, empty: float = 1.0) -> np.ndarray:
    """The ratio of column norms, kept positive and finite where a column is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.clip(np.nan_to_num(norms(above) / norms(below), nan=empty, posinf=1.0), 1e-15, None)


def norms(block: Tensor) -> np.ndarray:
    """From plain squares, which are many times quicker, unless they leave the floating-point range."""
    parts = torch.view_as_real(block.resolve_conj()).flatten(1) if block.is_complex() else block
    with np.errstate(over="ignore"):
        # On the CPU numpy needs no copy, and wakes no threads.
        sums = np.einsum("ij,ij->j", *[parts.numpy()] * 2) if parts.is_cpu else parts.square().sum(0).cpu().numpy()
        squares = sums.reshape(block.shape[1], -1).sum(axis=1)
    limits = np.finfo(squares.dtype)
    suspect = ~((squares > limits.tiny / limits.eps) & (squares < limits.max))
    if suspect.any() and block[:, torch.tensor(suspect, device=block.device)].any():
        return column_norms(block)[0].double().cpu().numpy()
    return np.sqrt(squares.astype(float))
