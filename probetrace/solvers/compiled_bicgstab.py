"""BiCGSTAB for the CPU, compiled, with WIDTH columns in SIMD lanes. It is the twin of `torch_bicgstab`.

The iteration is generic in its product. An operator packs its arrays into a named tuple, registers a product for
that tuple with `register_product`, and wraps `solve_columns` in a cached kernel of its own, as `csr.py` does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numba.extending import overload

from probetrace.solvers.lanes import (
    WIDTH,
    abs2,
    conj,
    empty_blocks,
    kernel,
    lane,
    load,
    pack,
    read,
    squared_norms,
    store,
    unpack,
    zero,
)
from probetrace.solvers.shadow import SHADOW_OFFSETS, SMALLEST_COSINE, STALE_RESTARTS

# Not cached on their own: each operator's kernel caches its copy.
_generic = njit(nogil=True, error_model="numpy", fastmath={"contract"})


def multiply(system: Any, source: np.ndarray, target: np.ndarray) -> None:
    """`target = M source` on blocks, in compiled code, by the product registered for the system's type."""
    raise NotImplementedError


def register_product(system_type: type, product: Callable[[Any, np.ndarray, np.ndarray], None]) -> None:
    @overload(multiply, strict=False)
    def choose(system: Any, source: Any, target: Any) -> Any:
        if getattr(system, "instance_class", None) is system_type:
            return lambda system, source, target: product(system, source, target)
        return None


@kernel
def _rescale(block: np.ndarray, factors: np.ndarray) -> None:
    factor = read(factors, 0)
    for row in range(len(block)):
        store(block, row, factor * load(block, row))


@kernel
def _normalise(block: np.ndarray, norms: np.ndarray) -> None:
    """Scale columns to norm 1, so that no threshold depends on b, and keep the norms."""
    limits = np.finfo(norms.dtype)
    squares = squared_norms(block)
    inverses = np.zeros_like(norms)
    for j in range(WIDTH):
        norm = np.sqrt(np.float64(lane(squares, j)))
        if not limits.tiny / limits.eps < lane(squares, j) < limits.max:
            norm = 0.0
            for row in range(len(block)):
                norm = np.hypot(norm, abs(lane(load(block, row), j)))
        norms[j] = norm
        if norm != 0:
            inverses[j] = 1 / norm
    _rescale(block, inverses)


@_generic
def _cycle(
    system: Any,
    work: np.ndarray,
    shadow: np.ndarray,
    goal: np.ndarray,
    active: np.ndarray,
    steps: np.ndarray,
    limit: int,
) -> None:
    """Iterate from the residual in `work[2]` until each column has converged, broken down or used its steps."""
    x, r, p, v, t = work[1], work[2], work[3], work[4], work[5]
    rows = len(x)
    scalars = np.zeros((4, WIDTH), x.dtype)
    rho, alpha, omega, beta = scalars[0], scalars[1], scalars[2], scalars[3]
    breakdown = np.finfo(x.real.dtype).eps ** 2 * 100
    overlap = zero(x)
    for i in range(rows):
        store(p, i, load(r, i))
        overlap += shadow[i] * load(r, i)
    for j in range(WIDTH):
        rho[j] = lane(overlap, j)

    while True:
        multiply(system, p, v)
        overlap = zero(x)
        for i in range(rows):
            overlap += shadow[i] * load(v, i)
        for j in range(WIDTH):
            steps[j] += active[j]
            active[j] &= lane(overlap, j) != 0
            alpha[j] = rho[j] / lane(overlap, j) if active[j] else 0
        step = read(alpha, 0)
        ss = abs2(zero(x))
        for i in range(rows):
            half = load(r, i) - step * load(v, i)
            store(r, i, half)
            ss += abs2(half)

        multiply(system, r, t)
        ts, tt = zero(x), abs2(zero(x))
        for i in range(rows):
            ts += conj(load(t, i)) * load(r, i)
            tt += abs2(load(t, i))
        for j in range(WIDTH):
            omega[j] = 0
            if active[j] and lane(tt, j) > 0 and lane(ss, j) > goal[j]:
                omega[j] = lane(ts, j) / lane(tt, j)
                shortest = SMALLEST_COSINE * np.sqrt(lane(ss, j) / lane(tt, j))
                if abs(omega[j]) < shortest:
                    omega[j] = shortest if omega[j].real >= 0 else -shortest
        stabiliser = read(omega, 0)
        overlap, rr = zero(x), abs2(zero(x))
        for i in range(rows):
            store(x, i, load(x, i) + step * load(p, i) + stabiliser * load(r, i))
            residual = load(r, i) - stabiliser * load(t, i)
            store(r, i, residual)
            overlap += shadow[i] * residual
            rr += abs2(residual)

        going = False
        for j in range(WIDTH):
            healthy = omega[j] != 0 and rho[j] != 0 and lane(abs2(overlap), j) * rows > breakdown * lane(rr, j)
            active[j] &= healthy and lane(rr, j) > goal[j] and steps[j] < limit
            beta[j] = lane(overlap, j) / rho[j] * (alpha[j] / omega[j]) if active[j] else 0
            rho[j] = lane(overlap, j)
            going |= active[j]
        if not going:
            return
        memory = read(beta, 0)
        for i in range(rows):
            store(p, i, load(r, i) + memory * (load(p, i) - stabiliser * load(v, i)))


@_generic
def solve_columns(
    system: Any,
    sources: np.ndarray,
    solutions: np.ndarray,
    tolerances: np.ndarray,
    residuals: np.ndarray,
    iterations: np.ndarray,
    start: int,
    stop: int,
    shadow: np.ndarray,
    limit: int,
) -> None:
    """Solve columns `start:stop`, filling in their solutions, true relative residuals and iteration counts.

    `Operator.kernel()` returns this function with its first argument bound.
    """
    work = empty_blocks(6, len(sources), sources)
    b, x, r = work[0], work[1], work[2]
    norms = np.empty(WIDTH, sources.real.dtype)
    goal, best, active = np.empty(WIDTH), np.empty(WIDTH), np.empty(WIDTH, np.bool_)
    steps, stale = np.empty(WIDTH, np.int64), np.empty(WIDTH, np.int64)
    for first in range(start, stop, WIDTH):
        count = min(WIDTH, stop - first)
        pack(sources, first, b)
        _normalise(b, norms)
        for j in range(WIDTH):
            goal[j] = tolerances[first + j] ** 2 if j < count else np.inf
            best[j], steps[j], stale[j] = np.inf, 0, 0
        for i in range(len(b)):
            store(x, i, zero(x))
            store(r, i, load(b, i))
        restart = 0
        while True:
            squares = squared_norms(r)
            going = False
            for j in range(WIDTH):
                square = lane(squares, j)
                stale[j] += not square < best[j] / 4
                best[j] = min(best[j], square)
                active[j] = goal[j] < square < np.inf and steps[j] < limit and stale[j] < STALE_RESTARTS
                going |= active[j]
            if not going:
                break
            _cycle(system, work, shadow[restart % SHADOW_OFFSETS :], goal, active, steps, limit)
            # The recurrence drifts, so only the true residual can end the solve.
            multiply(system, x, r)
            for i in range(len(b)):
                store(r, i, load(b, i) - load(r, i))
            restart += 1
        _rescale(x, norms)
        unpack(x, solutions, first)
        for j in range(count):
            residuals[first + j], iterations[first + j] = np.sqrt(lane(squares, j)), steps[j]
