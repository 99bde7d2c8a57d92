"""`trace` and `diagonal`: the quickest way without training to an error that is asked for."""

import math
import secrets
import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from probetrace.base.errors import InputError, ProbetraceWarning, SolverError
from probetrace.estimators.adaptive.controls import Remainder
from probetrace.estimators.adaptive.lanczos import by_quadrature
from probetrace.estimators.adaptive.probing import Probing
from probetrace.estimators.adaptive.tally import Goal, Tally
from probetrace.estimators.baselines.exact import exact_estimate, exact_is_quicker
from probetrace.estimators.baselines.probing import require_count
from probetrace.estimators.estimate import Estimate
from probetrace.linalg.cost import Cost, metered
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.matrices import fixed_operator
from probetrace.linalg.operators import Operator
from probetrace.linalg.spectral.functions import Logarithm
from probetrace.linalg.stored import SparseOperator

SOLVES = 20_000


def trace(
    operator: Any,
    error: float | None = None,
    *,
    relative: float | None = None,
    seed: int | None = None,
    solves: int = SOLVES,
    size: int | None = None,
) -> Estimate:
    """tr(A) to a stated error, with no training and no bias.

    It chooses among the exact trace, random vectors, a colouring with random phases, deflation, and closed walks as a
    control variate. It stops once the samples show that the error is reached.

    Args:
        operator: A, such as `inverse(M)`, `log(M)`, a product of operators, or anything that `as_operator` takes.
        error: The standard deviation of (trace - estimate) to reach. Without this or `relative`, the trace is exact.
        relative: The same as a share of the trace, in place of `error`.
        seed: Makes the result repeatable. By default every call draws new noise.
        solves: The budget: the most vectors that A may be applied to.
        size: L, if A is a function.

    Returns:
        An `Estimate`. If the budget ends first, it has the larger error that was reached, and a warning says so.

    Raises:
        InputError: For a bad operator or argument.
        SolverError: If a solve fails, or the matrix is singular.

    >>> from probetrace import inverse
    >>> M = sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(10_000, 10_000))
    >>> bool(abs(trace(inverse(M), error=5, seed=0).value - 10_000 / 5**0.5) < 15)
    True
    """
    if error is not None and relative is not None:
        raise InputError("give error or relative, and not both")
    name, wanted = ("error", error) if relative is None else ("relative", relative)
    goal = Goal(_checked(name, wanted), relative is not None, False, solves)
    return _estimated(fixed_operator(operator, size), goal, seed)


def diagonal(
    operator: Any,
    error: float | None = None,
    *,
    seed: int | None = None,
    solves: int = SOLVES,
    size: int | None = None,
) -> Estimate:
    """The diagonal of A, exactly or to a stated error, with no training and no bias. It chooses as `trace` does.

    Args:
        operator: A, as for `trace`.
        error: The 2-norm of (diagonal - estimate) to reach, over that of the diagonal. By default it is exact.
        seed: Makes the result repeatable. By default every call draws new noise.
        solves: The budget: the most vectors that A may be applied to.
        size: L, if A is a function.

    Returns:
        An `Estimate` whose `value` and `error` are arrays with an entry for each row. A warning says if the budget
        ended before the error was reached.

    Raises:
        InputError: For a bad operator or argument.
        SolverError: If a solve fails, or the matrix is singular.

    >>> from probetrace import inverse
    >>> diagonal(inverse(np.diag([2.0, 4.0]))).value
    array([0.5 , 0.25])
    """
    return _estimated(fixed_operator(operator, size), Goal(_checked("error", error), True, True, solves), seed)


def _checked(name: str, error: Any) -> float:
    if error is not None and (
        isinstance(error, bool) or not isinstance(error, Real) or not 0 <= float(error) < math.inf
    ):
        raise InputError(f"{name} is {error!r}, but must be a finite number that is not negative")
    return float(error or 0)


def _estimated(operator: Operator, goal: Goal, seed: int | None) -> Estimate:
    require_count("solves", goal.solves, 2)
    require_count("seed", seed := secrets.randbits(63) if seed is None else seed, 0)
    with torch.no_grad(), metered(slack=False) as cost:
        is_sampled = goal.error and not exact_is_quicker(operator, min(2 * WIDTH, goal.solves), 10, goal.is_diagonal, 1)
        tally = _sampled(operator, goal, np.random.default_rng(seed), cost) if is_sampled else None
        found = exact_estimate(operator, goal.is_diagonal) if tally is None else tally.estimate()
    if tally is not None and found.scatter is not None:
        found = replace(found, scatter=found.scatter._replace(seed=seed))
    if tally is not None and not goal.is_diagonal and isinstance(found.value, complex):
        found = replace(found, value=_tidied(found.value, operator))
    reached, allowed = float(np.linalg.norm(found.error)), goal.allowed(found.value)
    if goal.error and reached > allowed:
        is_spent = tally is not None and tally.slack < allowed
        cause = f"within {goal.solves} solves; allow more" if is_spent else "at the solver's tolerance; lower its rtol"
        shown = reached * goal.error / (allowed or goal.error)
        message = f"the error is {shown:.3g}, since {goal.error:.3g} cannot be reached {cause}"
        warnings.warn(message, ProbetraceWarning, stacklevel=3)
    return replace(found, solves=cost.applications, products=cost.products, seconds=cost.seconds)


def _tidied(value: complex, operator: Operator) -> float | complex:
    if operator.hermitian:
        return value.real
    wraps = isinstance(operator, Logarithm) and operator.wraps
    return complex(value.real, math.remainder(value.imag, math.tau)) if wraps else value


def _sampled(operator: Operator, goal: Goal, generator: np.random.Generator, cost: Cost) -> Tally | None:
    """None where the exact answer is the way."""
    if (tally := by_quadrature(operator, goal, generator)) is not None:
        return tally
    if goal.is_diagonal or not isinstance(operator, Logarithm) or operator.inner.matrix() is None:
        return Probing(operator, goal, generator, cost).run()
    # One solve shows a singular matrix, which random vectors can miss.
    operator.inverse.act(torch.from_numpy(generator.normal(size=(operator.size, 1))))
    if exact_is_quicker(operator, 2 * WIDTH, cost.products, False):
        return None
    try:
        return Probing(_scaled(operator), goal, generator, cost).run()
    except SolverError:
        # The spectrum reaches the negative axis, and only a factorisation can tell the sign.
        return None


def _scaled(operator: Logarithm) -> Operator:
    """The same trace, from the logarithm of M scaled to a unit diagonal, which converges sooner."""
    matrix: sp.csr_matrix = operator.inner.matrix()
    sizes = abs(matrix.diagonal()).astype(float)
    if not sizes.all():
        return operator
    entries = matrix.tocoo()
    scales = (sizes[entries.row] * sizes[entries.col]) ** -0.5
    scaled = sp.csr_matrix((matrix.data * scales, matrix.indices, matrix.indptr), matrix.shape)
    inner = Logarithm(SparseOperator(scaled, operator.name, operator.device), operator.rtol, operator.max_iterations)
    return Remainder(inner, torch.zeros_like, np.log(sizes))
