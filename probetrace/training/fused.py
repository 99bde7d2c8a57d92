"""A whole chunk of the paper's one-matrix SGD updates in one compiled call. A test ties it to the torch path."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from probetrace.data.generated.affine import GeneratedEnsemble
from probetrace.estimators.probes import ProbeModule
from probetrace.linalg.arrays import CPU
from probetrace.linalg.elimination.pattern import pattern_of
from probetrace.linalg.elimination.plan import Plan
from probetrace.linalg.elimination.rowwise import lu_columns, planned_factors
from probetrace.linalg.kernels.compiler import kernel
from probetrace.linalg.kernels.csr import Csr, as_csr, csr_bicgstab
from probetrace.linalg.kernels.lanes import WIDTH, conj, lane, read, zero
from probetrace.linalg.kernels.shadow import shadow_residual
from probetrace.linalg.solvers.auto import Auto
from probetrace.linalg.solvers.bicgstab import BiCGSTAB
from probetrace.linalg.solvers.direct import Direct
from probetrace.linalg.solvers.solver import Solver
from probetrace.training.dataset import PoolDataset

_NO_PLAN = Plan(*[np.empty(0, np.uint32)] * len(Plan._fields))
# Matrices are generated this many entries at a time, to stay in the cache.
_ENTRIES = 2**18
# Beyond this mean square of the factor's column length, dense fronts outweigh the plain path's overhead.
_DENSEST = 60**2


class FusedUpdates:
    def __init__(self, ensemble: GeneratedEnsemble, solver: Solver, plan: Plan, real: bool) -> None:
        self.ensemble, self.plan, self.real, self.hermitian = ensemble, plan, real, ensemble.first.hermitian
        self.rtol = solver.tolerance(torch.float64)
        self.limit = solver.limit(ensemble.size) if isinstance(solver, BiCGSTAB) else 0
        pattern = ensemble.pattern
        self.pattern = as_csr(pattern)
        # The transposed pattern, whose values say where each entry comes from.
        slots = sp.csr_matrix((np.arange(pattern.nnz, dtype=np.uint32), pattern.indices, pattern.indptr))
        self.transposed = as_csr(slots.T.tocsr())

    @classmethod
    def offer(cls, learner: Any, stream: PoolDataset) -> "FusedUpdates | None":
        """None unless this path computes exactly what the plain one would."""
        pool, model, optimizer = stream.pool, learner.model, learner.descent.optimizer
        ensemble, target = pool.ensemble, pool.labeller.target
        plain_sgd = type(optimizer) is torch.optim.SGD and not any(
            optimizer.defaults[name] for name in ("dampening", "weight_decay", "nesterov", "maximize")
        )
        plain_batch = stream.batch == 1 and stream.symmetries is None and not (pool.dense or learner.centred)
        if not (
            plain_sgd and plain_batch and learner.make_scheduler is None and isinstance(ensemble, GeneratedEnsemble)
        ):
            return None
        if type(model) is not ProbeModule or model.template is not None or pool.template is not None:
            return None
        if (
            (target.kind, target.times) != ("inverse", None)
            or model.probes.dtype != ensemble.first.dtype
            or model.probes.device != CPU
        ):
            return None
        solver = target.solver
        pattern = pattern_of(ensemble.pattern)
        if isinstance(solver, Auto) and solver.preconditioner is None:
            solver = Direct(solver.rtol) if pattern.is_thin else BiCGSTAB(solver.rtol, solver.max_iterations)
        if isinstance(solver, Direct) and pattern.analysis.scalar_work <= _DENSEST * pattern.size:
            return cls(ensemble, solver, pattern.plan, pool.labeller.real)
        is_plain = isinstance(solver, BiCGSTAB) and solver.compiled and solver.preconditioner is None
        return cls(ensemble, solver, _NO_PLAN, pool.labeller.real) if is_plain else None

    def run(
        self,
        optimizer: torch.optim.Optimizer,
        indices: np.ndarray,
        labels: np.ndarray,
        rates: np.ndarray,
        ceiling: float,
    ) -> tuple[int, float, int]:
        """Advances the optimiser's parameter and momentum, stopping before an update whose solve fails or whose loss
        exceeds `ceiling`. Returns the updates done, and the sums of their losses and of their solver iterations."""
        (group,) = optimizer.param_groups
        (weights,) = group["params"]
        state = optimizer.state[weights]
        if state.get("momentum_buffer") is None:
            state["momentum_buffer"] = torch.zeros_like(weights)
        tensors = weights.detach(), state["momentum_buffer"]
        probes, buffer = (each.T.clone(memory_format=torch.contiguous_format).numpy() for each in tensors)
        rates = np.concatenate([[group.get("previous_lr", rates[0])], rates])
        # torch aligns its arrays to cache lines, as the SIMD loops want; numpy does not.
        solutions = torch.empty(2, *probes.shape, dtype=weights.dtype, device="cpu").numpy()
        labels, totals = labels.astype(probes.dtype), np.zeros(2)
        done, length = 0, max(_ENTRIES // len(self.pattern.values), 1)
        while done < len(indices):
            entries = self.ensemble.entries(indices[done : done + length])
            made = _updates(
                (probes, buffer, solutions, totals),
                (entries, labels[done:], rates[done:]),
                (self.pattern, self.transposed, self.plan, shadow_residual(len(probes))),
                (float(group["momentum"]), ceiling, self.rtol, self.limit, self.real, self.hermitian),
            )
            done += made
            if made < len(entries):
                break
        for tensor, values in zip(tensors, (probes, buffer), strict=True):
            tensor.copy_(torch.from_numpy(values.T))
        group["previous_lr"] = float(rates[done])
        return done, float(totals[0]), int(totals[1])


@kernel
def _updates(state: tuple, samples: tuple, structure: tuple, options: tuple) -> int:
    probes, buffer, solutions, totals = state
    entries, labels, rates = samples
    pattern, transposed, plan, shadow = structure
    momentum, ceiling, rtol, limit, real, hermitian = options
    count = probes.shape[1]
    forward, backward = solutions[0], solutions[0 if hermitian else 1]
    adjoint = Csr(transposed.starts, transposed.columns, np.empty_like(entries[0]))
    tolerances, residuals, iterations = np.full(count, rtol), np.zeros((2, count)), np.zeros((2, count), np.int64)
    p, y, z, velocity = probes.ravel(), forward.ravel(), backward.ravel(), buffer.ravel()
    for step in range(len(entries)):
        matrix = Csr(pattern.starts, pattern.columns, entries[step])
        for slot, source in enumerate(transposed.values):
            adjoint.values[slot] = np.conj(matrix.values[source])
        if len(plan.order):
            factors = planned_factors(plan, matrix)
            lu_columns(factors, False, matrix, probes, forward, rtol, residuals[0], 0, count)
            if not hermitian:
                lu_columns(factors, True, adjoint, probes, backward, rtol, residuals[1], 0, count)
        else:
            csr_bicgstab(
                matrix, (probes, forward, tolerances, residuals[0], iterations[0]), 0, count, shadow, (limit, 0)
            )
            if not hermitian:
                columns = probes, backward, tolerances, residuals[1], iterations[1]
                csr_bicgstab(adjoint, columns, 0, count, shadow, (limit, 0))
        residual = _dot(p, y) - labels[step]
        if real:
            residual = (residual + np.conj(residual)) / 2
        if not (abs(residual) ** 2 <= ceiling and (residuals <= rtol).all()):
            return step
        rate, kept = rates[step + 1], momentum * rates[step] / rates[step + 1]
        for i in range(len(p)):
            velocity[i] = kept * velocity[i] + 2 * (np.conj(residual) * y[i] + residual * z[i])
            p[i] -= rate * velocity[i]
        totals[0] += abs(residual) ** 2
        totals[1] += iterations.max()
    return len(entries)


@kernel
def _dot(left: np.ndarray, right: np.ndarray) -> Any:
    whole, sums, total = len(left) // WIDTH * WIDTH, zero(left), 0 * left[0]
    for i in range(0, whole, WIDTH):
        sums += conj(read(left, i)) * read(right, i)
    for j in range(WIDTH):
        total += lane(sums, j)
    for i in range(whole, len(left)):
        total += np.conj(left[i]) * right[i]
    return total
