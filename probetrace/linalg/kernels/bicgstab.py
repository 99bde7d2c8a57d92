"""BiCGSTAB for the CPU, compiled, with WIDTH columns in SIMD lanes. It is the twin of the one in torch.

The iteration is generic in its product. An operator packs its arrays into a named tuple, registers a product for
that tuple with `register_product`, and wraps `solve_columns` in a cached kernel of its own, as `csr.py` does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numba.extending import overload

from probetrace.linalg.kernels.compiler import INLINED, kernel
from probetrace.linalg.kernels.lanes import (
    WIDTH,
    abs2,
    conj,
    empty_blocks,
    lane,
    load,
    pack,
    read,
    squared_norms,
    store,
    unpack,
    zero,
)
from probetrace.linalg.kernels.shadow import SHADOW_OFFSETS, SMALLEST_COSINE, STALE_RESTARTS

# Not cached on their own: each operator's kernel caches its copy.
_generic = njit(nogil=True, error_model="numpy")


def _begin_product(system: Any, source: np.ndarray, target: np.ndarray) -> None:
    raise NotImplementedError("compiled code only")


def _product_row(system: Any, source: np.ndarray, target: np.ndarray, row: int) -> Any:
    raise NotImplementedError("compiled code only")


def _run_cycle(system: Any, work: np.ndarray, shadow: np.ndarray, state: Any, limits: tuple[int, int]) -> bool:
    raise NotImplementedError("compiled code only")


def register_product(system_type: type, product: Callable[..., Any], by_row: bool = False, cycle: Any = None) -> None:
    """`product(system, source, target)` sets `target = M source` on blocks.

    With `by_row`, `product(system, source, row)` returns one row of it, and the dot products share its loop.
    `cycle` replaces the BiCGSTAB iteration.
    """

    def is_ours(system: Any) -> bool:
        return getattr(system, "instance_class", None) is system_type

    @overload(_begin_product, strict=False)
    def begin(system: Any, source: Any, target: Any) -> Any:
        if is_ours(system) and by_row:
            return lambda system, source, target: None
        return (lambda system, source, target: product(system, source, target)) if is_ours(system) else None

    @overload(_run_cycle, strict=False)
    def run(system: Any, work: Any, shadow: Any, state: Any, limits: Any) -> Any:
        chosen = cycle or _cycle
        return (
            (lambda system, work, shadow, state, limits: chosen(system, work, shadow, state, limits))
            if is_ours(system)
            else None
        )

    @overload(_product_row, strict=False, jit_options=INLINED)
    def one_row(system: Any, source: Any, target: Any, row: Any) -> Any:
        if is_ours(system) and by_row:
            return lambda system, source, target, row: product(system, source, row)
        return (lambda system, source, target, row: load(target, row)) if is_ours(system) else None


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


@kernel
def falls_behind(pace: np.ndarray, steps: int, square: float, goal: float, price: int) -> bool:
    """Whether a column, at the rate of its latest half, needs more than `price` further steps. 0 is no price.

    `pace` holds the least squared residual so far, its value at the latest look, and the step of the next look.
    """
    pace[0] = min(pace[0], square)
    if price == 0 or steps < max(pace[2], price // 16, 2):
        return False
    gained, is_first = np.log(pace[1] / pace[0]), pace[2] == 0
    pace[1], pace[2] = pace[0], 2 * steps
    # Convergence speeds up, so an early rate gets the benefit of the doubt.
    allowed = price * (1.2 + 10 / steps)
    return not is_first and (steps > 2 * price or gained * allowed < np.log(pace[0] / goal) * steps / 2)


@_generic
def _cycle(system: Any, work: np.ndarray, shadow: np.ndarray, state: Any, limits: tuple[int, int]) -> bool:
    """Iterate from the residual in `work[2]` until each column has converged, broken down or used its steps.

    `limits` are the most steps and their price. Returns whether a column has fallen behind that price.
    """
    goal, active, steps, pace = state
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
        _begin_product(system, p, v)
        overlap = zero(x)
        for i in range(rows):
            image = _product_row(system, p, v, i)
            store(v, i, image)
            overlap += shadow[np.uint64(i)] * image
        for j in range(WIDTH):
            steps[j] += active[j]
            active[j] &= lane(overlap, j) != 0
            alpha[j] = rho[j] / lane(overlap, j) if active[j] else 0
        step = read(alpha, 0)
        ss, s_overlap = abs2(zero(x)), zero(x)
        for i in range(rows):
            half = load(r, i) - step * load(v, i)
            store(r, i, half)
            ss += abs2(half)
            s_overlap += shadow[np.uint64(i)] * half

        _begin_product(system, r, t)
        ts, tt, t_overlap = zero(x), abs2(zero(x)), zero(x)
        for i in range(rows):
            image = _product_row(system, r, t, i)
            store(t, i, image)
            ts += conj(image) * load(r, i)
            tt += abs2(image)
            t_overlap += shadow[np.uint64(i)] * image

        # The next residual's norm and overlap follow from these sums, so one loop can update all three vectors.
        going = hopeless = False
        for j in range(WIDTH):
            omega[j] = 0
            if active[j] and lane(tt, j) > 0 and lane(ss, j) > goal[j]:
                omega[j] = lane(ts, j) / lane(tt, j)
                shortest = SMALLEST_COSINE * np.sqrt(lane(ss, j) / lane(tt, j))
                if abs(omega[j]) < shortest:
                    omega[j] = shortest if omega[j].real >= 0 else -shortest
            rr = lane(ss, j) + (np.conj(omega[j]) * (omega[j] * lane(tt, j) - 2 * lane(ts, j))).real
            next_rho = lane(s_overlap, j) - omega[j] * lane(t_overlap, j)
            healthy = omega[j] != 0 and rho[j] != 0 and abs(next_rho) ** 2 * rows > breakdown * rr
            active[j] &= healthy and rr > goal[j] and steps[j] < limits[0]
            hopeless |= active[j] and falls_behind(pace[j], steps[j], rr, goal[j], limits[1])
            beta[j] = next_rho / rho[j] * (alpha[j] / omega[j]) if active[j] else 0
            rho[j] = next_rho
            going |= active[j]
        stabiliser, memory = read(omega, 0), read(beta, 0)
        for i in range(rows):
            half, direction = load(r, i), load(p, i)
            residual = half - stabiliser * load(t, i)
            store(x, i, load(x, i) + step * direction + stabiliser * half)
            store(r, i, residual)
            store(p, i, residual + memory * (direction - stabiliser * load(v, i)))
        if hopeless or not going:
            return hopeless


@_generic
def solve_columns(
    system: Any, columns: tuple, start: int, stop: int, shadow: np.ndarray, limits: tuple[int, int]
) -> None:
    """Solve columns `start:stop`, filling in their solutions, true relative residuals and iteration counts.

    `Operator.kernel()` returns this function with its first argument bound.
    """
    sources, solutions, tolerances, residuals, iterations = columns
    pace = np.empty((WIDTH, 3))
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
            pace[j, 0], pace[j, 1], pace[j, 2] = 1.0, 1.0, 0.0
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
                active[j] = goal[j] < square < np.inf and steps[j] < limits[0] and stale[j] < STALE_RESTARTS
                going |= active[j]
            if not going:
                break
            if _run_cycle(system, work, shadow[restart % SHADOW_OFFSETS :], (goal, active, steps, pace), limits):
                residuals[first:stop], iterations[first : first + count] = np.inf, steps[:count]
                return
            # The recurrence drifts, so only the true residual can end the solve.
            _begin_product(system, x, r)
            for i in range(len(b)):
                store(r, i, load(b, i) - _product_row(system, x, r, i))
            restart += 1
        _rescale(x, norms)
        unpack(x, solutions, first)
        for j in range(count):
            residuals[first + j], iterations[first + j] = np.sqrt(lane(squares, j)), steps[j]
