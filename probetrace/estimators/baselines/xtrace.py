"""XTrace (Epperly, Tropp and Webber, arXiv:2301.07825)."""

from typing import Any

import numpy as np

from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import applied, column_dots, require_count
from probetrace.estimators.estimate import Estimate, mean_of
from probetrace.linalg.matrices import as_operator


def xtrace(operator: Any, solves: int, *, seed: int = 0, size: int | None = None) -> Estimate:
    """Hutch++ with each vector left out of the sketch in turn, to estimate the rest. Its budget is even.

    >>> round(xtrace(np.eye(50), 8).value, 9)
    50.0
    """
    operator = as_operator(operator, size)
    require_count("solves", solves, 2)
    if solves >= operator.size:
        return exact_trace(operator)
    count, generator = solves // 2, np.random.default_rng(seed)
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
    samples = core.trace() - column_dots(dropped, core @ dropped) + (operator.size - count + 1) * rest_form
    return mean_of(samples, 2 * count)
