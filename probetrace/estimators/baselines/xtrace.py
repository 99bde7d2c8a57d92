"""XTrace (Epperly, Tropp and Webber, arXiv:2301.07825)."""

from typing import Any

import numpy as np

from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import applied, column_dots, require_count
from probetrace.estimators.baselines.sampling import sampled
from probetrace.estimators.estimate import Estimate
from probetrace.linalg.matrices import fixed_operator
from probetrace.linalg.operators import Operator

# The samples share most of their sketch, so their scatter falls short of the error by up to this factor.
_CORRELATED = 1.3


def xtrace(operator: Any, solves: int, *, seed: int | None = None, size: int | None = None) -> Estimate:
    """The mean over i of tr(Q_i^H A Q_i) plus vector i's estimate of the rest (arXiv:2301.07825).

    Q_i spans the sketch without vector i. Each vector takes two solves.

    Args:
        operator: A, in any form that `as_operator` takes.
        solves: The budget. L or more gives the exact trace.
        seed: Makes the result repeatable. Give each matrix its own; by default every call draws new noise.
        size: L, if A is a function.

    Returns:
        An unbiased `Estimate`, whose error bar comes from the scatter of its samples.

    Raises:
        InputError: For a bad operator, or a budget below 2.
        SolverError: If a solve fails.

    >>> round(xtrace(np.eye(50), 8).value, 9)
    50.0
    """
    operator = fixed_operator(operator, size)
    require_count("solves", solves, 2)
    if solves >= operator.size:
        return exact_trace(operator)
    return sampled(lambda generator: _samples(operator, solves // 2, generator), seed, caution=_CORRELATED)


def _samples(operator: Operator, count: int, generator: np.random.Generator) -> np.ndarray:
    operator.expect(2 * count)
    noise: np.ndarray = generator.standard_normal((operator.size, count))
    if operator.dtype.is_complex:
        noise = noise + 1j * generator.standard_normal(noise.shape)
    sketch = applied(operator, noise)
    basis, singular_values, right = np.linalg.svd(sketch, full_matrices=False)
    image = applied(operator, basis)
    core = basis.conj().T @ image

    # Column i of `dropped` is the direction in the basis that only vector i contributes.
    relative = singular_values / max(singular_values[0], np.finfo(float).tiny)
    dropped = right / np.maximum(relative, np.finfo(float).eps)[:, None]
    dropped /= np.linalg.norm(dropped, axis=0)
    kept = basis.conj().T @ noise
    kept -= dropped * column_dots(dropped, kept)
    rest = noise - basis @ kept
    rest_form = column_dots(rest, sketch - image @ kept) / column_dots(rest, rest).real
    return core.trace() - column_dots(dropped, core @ dropped) + (operator.size - count + 1) * rest_form
