"""`bicgstab`: one call that solves, with a first guess and for many matrices at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.arrays import CPU, SINGLE, as_dense, is_traced, own_precision, plain
from probetrace.linalg.cost import metered
from probetrace.linalg.inverse import Inverse
from probetrace.linalg.matrices import as_operator, fixed_operator
from probetrace.linalg.operators import Operator
from probetrace.linalg.solvers.bicgstab import BiCGSTAB
from probetrace.linalg.solvers.solver import norm_ratio


@dataclass(frozen=True)
class Solution:
    """`x`, with the largest iteration count and the largest true relative residual of any column."""

    x: Any
    iterations: int
    residual: float


def bicgstab(
    matrix: Any,
    sources: Any,
    rtol: float | None = None,
    *,
    x0: Any = None,
    max_iterations: int | None = None,
    jacobi: bool = False,
    compiled: bool = True,
) -> Solution:
    """Solve M x = b by BiCGSTAB (van der Vorst, 1992), for each column b of `sources`.

    Args:
        matrix: M, in any form that `as_operator` takes, or a list of n matrices.
        sources: Of shape (L,) or (L, k); with a list of matrices, (n, L, k).
        rtol: The relative residual to reach: by default 1e-8, or 1e-5 in single precision.
        x0: A first guess, shaped like `sources`.
        max_iterations: By default 10 L, from 1,000 to 20,000.
        jacobi: Whether to precondition with the diagonal.
        compiled: False runs the torch iteration on the CPU too.

    Returns:
        `x`, an array or a differentiable tensor as `sources` is, with `iterations` and `residual`.

    Raises:
        InputError: For a bad matrix, or shapes that do not fit.
        SolverError: If a column misses the tolerance.

    >>> bicgstab(2 * np.eye(2), np.ones(2)).x
    array([0.5, 0.5])
    """
    b, solver = as_dense(sources), BiCGSTAB(rtol, max_iterations, "jacobi" if jacobi else None, compiled)
    many = b.ndim == 3
    if not 1 <= b.ndim <= 3 or (many and (not isinstance(matrix, list | tuple) or len(matrix) != len(b))):
        raise InputError(
            f"sources of shape {tuple(b.shape)} must be (L,), (L, k), or (n, L, k) for a list of n matrices"
        )
    guess = None if x0 is None else plain(as_dense(x0))
    if guess is not None and guess.shape != b.shape:
        raise InputError(f"x0 has shape {tuple(guess.shape)}, but the sources have {tuple(b.shape)}")
    blocks = list(b) if many else [b if b.ndim == 2 else b[:, None]]
    inverses = []
    for number, each in enumerate(matrix if many else [matrix]):
        make = as_operator if isinstance(sources, Tensor) else fixed_operator
        system = make(each, blocks[0].shape[0], name=f"matrix {number}" if many else Operator.name)
        system.require_fit(blocks[number])
        inverses.append(Inverse(system if b.device == CPU else system.to(b.device), solver, b.dtype not in SINGLE))
    with metered(slack=False) as cost:
        if isinstance(sources, Tensor) and (is_traced(b) or any(each.has_parameters() for each in inverses)):
            results = list(map(Inverse.__matmul__, inverses, blocks))
        elif guess is not None and b.numel():
            results = list(map(_improve, inverses, blocks, guess.reshape(len(blocks), *blocks[0].shape)))
        elif many and b.numel():
            results = list(Inverse.apply_each(inverses, b))
        else:
            results = list(map(Inverse.act, inverses, blocks))
    x = torch.stack(results) if many else results[0] if b.ndim == 2 else results[0][:, 0]
    return Solution(x if isinstance(sources, Tensor) else x.numpy(), cost.iterations, cost.residual)


def _improve(inverse: Any, sources: Tensor, guess: Tensor) -> Tensor:
    """Solve for the correction to a guess, to the tolerance that the original sources ask for."""
    system, solver = inverse.system(), inverse.solver
    matrix, rtol = system.operator, solver.tolerance(inverse.dtype)
    if (sources.is_complex() or guess.is_complex()) and not matrix.dtype.is_complex:
        split = [torch.view_as_real(plain(each.to(matrix.dtype.to_complex()))).flatten(1) for each in (sources, guess)]
        return torch.view_as_complex(_improve(inverse, *split).unflatten(1, (-1, 2)).contiguous())
    b, guess = (plain(each).to(matrix.device, matrix.dtype) for each in (sources, guess))
    guess = guess * (b != 0).any(0)
    remainder = b - matrix.act(guess)
    with own_precision():
        (step,) = solver.run(
            [system], [remainder], False, rtol / norm_ratio(remainder, b)[None], (solver.limit(len(b)), 0)
        )
    x = guess + step.x
    left = b - matrix.act(x)
    residuals = np.where((left == 0).all(0).cpu().numpy(), 0, norm_ratio(left, b))
    found = step._replace(x=x, residuals=residuals if x.isfinite().all() else residuals * np.nan)
    return inverse.accept(system, solver.judged(system, found, rtol), b + 0 * guess, False).to(sources.device)
