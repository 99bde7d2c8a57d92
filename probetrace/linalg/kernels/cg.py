"""Conjugate gradients for the CPU, with a diagonal preconditioner. It is the twin of `torch_iterations.cg_cycle`."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from probetrace.linalg.kernels.bicgstab import falls_behind, register_product, solve_columns
from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.kernels.csr import row_product
from probetrace.linalg.kernels.lanes import WIDTH, abs2, conj, lane, load, read, store, zero


class WeightedCsr(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    #: The preconditioner: real and positive.
    weights: np.ndarray


@njit(nogil=True, error_model="numpy")
def _cycle(system: WeightedCsr, work: np.ndarray, shadow: np.ndarray, state: Any, limits: tuple[int, int]) -> bool:
    x, r, p, v = work[1], work[2], work[3], work[4]
    goal, active, steps, pace = state
    scalars, rho = np.zeros((2, WIDTH), system.weights.dtype), abs2(zero(x))
    alpha, beta, rows = scalars[0], scalars[1], np.uint64(len(x))
    for i in range(rows):
        store(p, i, system.weights[i] * load(r, i))
        rho += system.weights[i] * abs2(load(r, i))
    while True:
        curvature = zero(x)
        for i in range(rows):
            image = row_product(system, p, i)
            store(v, i, image)
            curvature += conj(load(p, i)) * image
        for j in range(WIDTH):
            steps[j] += active[j]
            active[j] &= lane(curvature, j).real > 0
            alpha[j] = lane(rho, j) / lane(curvature, j).real if active[j] else 0
        step, rr, next_rho = read(alpha, 0), abs2(zero(x)), abs2(zero(x))
        for i in range(rows):
            residual = load(r, i) - step * load(v, i)
            store(r, i, residual)
            rr += abs2(residual)
            next_rho += system.weights[i] * abs2(residual)
        going = hopeless = False
        for j in range(WIDTH):
            active[j] &= lane(rr, j) > goal[j] and steps[j] < limits[0]
            hopeless |= active[j] and falls_behind(pace[j], steps[j], lane(rr, j), goal[j], limits[1])
            beta[j] = lane(next_rho, j) / lane(rho, j) if active[j] else 0
            going |= active[j]
        memory, rho = read(beta, 0), next_rho
        for i in range(rows):
            direction = load(p, i)
            store(x, i, load(x, i) + step * direction)
            store(p, i, system.weights[i] * load(r, i) + memory * direction)
        if hopeless or not going:
            return hopeless


register_product(WeightedCsr, row_product, by_row=True, cycle=_cycle)


@kernel
def csr_cg(
    matrix: WeightedCsr, columns: tuple, start: int, stop: int, shadow: np.ndarray, limits: tuple[int, int]
) -> None:
    solve_columns(matrix, columns, start, stop, shadow, limits)
