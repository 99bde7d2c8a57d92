"""Runs BiCGSTAB on operators: preconditions them, and picks the compiled or the torch iteration."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.base.parallel import thread_map, threads_for
from probetrace.linalg.kernels.csr import as_csr, csr_bicgstab
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.kernels.shadow import shadow_residual
from probetrace.linalg.matrices import SparseOperator, block_diagonal
from probetrace.linalg.operators import CPU, Operator, Reduction
from probetrace.linalg.solvers.torch_bicgstab import column_norms, iterate

# Multiplications that a typical solve spends on one entry of its sources.
WORK_PER_ENTRY = 200


class Attempt(NamedTuple):
    """A solve that has not been judged yet, with a residual and an iteration count for each column."""

    x: Tensor
    residuals: np.ndarray
    iterations: np.ndarray

    def worst(self) -> tuple[int, float]:
        """The most iterations, and the largest residual or NaN."""
        return self.iterations.item(self.iterations.argmax()), self.residuals.item(self.residuals.argmax())


def over_columns(solve: Callable[[int, int], None], columns: int, work: float) -> None:
    """Call `solve(start, stop)` on whole SIMD blocks of columns, one range a thread."""
    share = WIDTH * -(-columns // (WIDTH * threads_for(work)))
    if share >= columns:
        solve(0, columns)
    else:
        thread_map(lambda start: solve(start, min(start + share, columns)), range(0, columns, share), work)


def jacobi_reduction(operator: Operator) -> Reduction:
    """Precondition from the right with the diagonal, which leaves the residual as it is."""
    matrix = operator.matrix()
    if matrix is None:
        raise InputError(f"the Jacobi preconditioner needs the diagonal of {operator.name}, which is matrix-free")
    diagonal = matrix.diagonal()
    scales = 1 / np.where(diagonal == 0, 1, diagonal)
    scaled = sp.csr_matrix((matrix.data * scales[matrix.indices], matrix.indices, matrix.indptr), shape=matrix.shape)
    column = torch.tensor(scales[:, None], device=operator.device)
    return Reduction(SparseOperator(scaled, operator.name, operator.device), lambda b: b, lambda b, y: column * y)


def attempt_each(
    operators: Sequence[Operator], sources: Sequence[Tensor], rtol: Any, limit: int, jacobi: bool, compiled: bool
) -> list[Attempt]:
    """Solve system i for `sources[i]`. `rtol` is a number, or one for each column."""
    tolerances = np.zeros((len(operators), sources[0].shape[1])) + rtol
    found = [operator.reduction() or (jacobi_reduction(operator) if jacobi else None) for operator in operators]
    reductions = [reduction for reduction in found if reduction is not None]
    if len(reductions) < len(operators):
        return _iterate_each(operators, sources, tolerances, limit, compiled)
    reduced = [reduction.source(b) for reduction, b in zip(reductions, sources, strict=True)]
    ratios = np.array([norm_ratio(small, b) for small, b in zip(reduced, sources, strict=True)])
    attempts = _iterate_each([each.operator for each in reductions], reduced, tolerances / ratios, limit, compiled)
    return [
        Attempt(reduction.solution(b, attempt.x), attempt.residuals * ratio, attempt.iterations)
        for reduction, b, attempt, ratio in zip(reductions, sources, attempts, ratios, strict=True)
    ]


def norm_ratio(above: Tensor, below: Tensor) -> np.ndarray:
    """The ratio of column norms, kept positive and finite where a column is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.clip(np.nan_to_num(_norms(above) / _norms(below), nan=1.0, posinf=1.0), 1e-15, None)


def _norms(block: Tensor) -> np.ndarray:
    """From plain squares, which are many times quicker, unless they leave the floating-point range."""
    parts = torch.view_as_real(block.resolve_conj()).flatten(1) if block.is_complex() else block
    squares = parts.square().sum(0).cpu().numpy().reshape(block.shape[1], -1).sum(axis=1)
    limits = np.finfo(squares.dtype)
    suspect = ~((squares > limits.tiny / limits.eps) & (squares < limits.max))
    if suspect.any() and block[:, torch.tensor(suspect, device=block.device)].any():
        return column_norms(block)[0].double().cpu().numpy()
    return np.sqrt(squares.astype(float))


def _iterate_each(
    operators: Sequence[Operator], sources: Sequence[Tensor], tolerances: np.ndarray, limit: int, compiled: bool
) -> list[Attempt]:
    kernels = [_kernel(operator) if compiled and operator.device == CPU else None for operator in operators]
    if None not in kernels:
        work = len(kernels) * sources[0].numel() * WORK_PER_ENTRY
        return thread_map(
            lambda i: _run_kernel(kernels[i], sources[i], tolerances[i], limit), range(len(kernels)), work
        )
    stacked = torch.stack(list(sources))
    goals = torch.tensor(tolerances, device=stacked.device)
    x, residuals, iterations = iterate(_joint_product(operators), stacked, goals, limit)
    return list(map(Attempt, x, residuals.double().cpu().numpy(), iterations.cpu().numpy()))


def _kernel(operator: Operator) -> Callable[..., None] | None:
    return partial(csr_bicgstab, as_csr(operator.csr)) if isinstance(operator, SparseOperator) else operator.kernel()


def _run_kernel(solve: Any, sources: Tensor, tolerances: np.ndarray, limit: int) -> Attempt:
    b = np.ascontiguousarray(sources.numpy())
    x, residuals, iterations = np.empty_like(b), np.empty(b.shape[1]), np.empty(b.shape[1], np.int64)
    shadow = shadow_residual(len(b))
    over_columns(
        lambda start, stop: solve(b, x, tolerances, residuals, iterations, start, stop, shadow, limit),
        b.shape[1],
        b.size * WORK_PER_ENTRY,
    )
    return Attempt(torch.from_numpy(x), residuals, iterations)


def _joint_product(operators: Sequence[Any]) -> Callable[[Tensor], Tensor]:
    if all(isinstance(operator, SparseOperator) for operator in operators):
        matrix = block_diagonal(operators)
        return lambda blocks: (matrix @ blocks.flatten(0, 1)).reshape(blocks.shape)
    return lambda blocks: torch.stack([each.apply(block) for each, block in zip(operators, blocks, strict=True)])
