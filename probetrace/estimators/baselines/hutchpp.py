"""Hutch++ (Meyer, Musco, Musco and Woodruff, arXiv:2010.09649)."""

from typing import Any

import numpy as np

from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import applied, column_dots, natural_noise, noise_block, require_count
from probetrace.estimators.baselines.sampling import sampled
from probetrace.estimators.estimate import Estimate
from probetrace.linalg.matrices import fixed_operator
from probetrace.linalg.operators import Operator


def hutchpp(operator: Any, solves: int, *, seed: int | None = None, size: int | None = None) -> Estimate:
    """tr(Q^H A Q) for a sketched range Q, plus Hutchinson's estimate on the rest (arXiv:2010.09649).

    It pays when a few eigenvalues dominate.

    Args:
        operator: A, in any form that `as_operator` takes.
        solves: The budget. L or more gives the exact trace.
        seed: Makes the result repeatable. Give each matrix its own; by default every call draws new noise.
        size: L, if A is a function.

    Returns:
        An unbiased `Estimate`, whose error bar comes from the scatter of its samples.

    Raises:
        InputError: For a bad operator, or a budget below 3.
        SolverError: If a solve fails.

    >>> round(hutchpp(np.eye(50), 9).value, 9)
    50.0
    """
    operator = fixed_operator(operator, size)
    require_count("solves", solves, 3)
    if solves >= operator.size:
        return exact_trace(operator)
    return sampled(lambda generator: _samples(operator, solves, generator), seed)


def _samples(operator: Operator, solves: int, generator: np.random.Generator) -> np.ndarray:
    operator.expect(solves)
    rank = solves // 3
    noise = noise_block(natural_noise(operator), generator, operator.size, solves - rank)
    sketch = applied(operator, noise[:, :rank])
    basis = np.linalg.qr(sketch).Q
    rest = noise[:, rank:] - basis @ (basis.conj().T @ noise[:, rank:])
    vectors = np.concatenate([basis, rest], axis=1)
    forms = column_dots(vectors, applied(operator, vectors))
    # A control variate of mean zero removes the noise that the projection puts into the vectors' norms. Its
    # coefficient, the mean diagonal of the rest, comes from other vectors, which keeps the estimate unbiased.
    norms, samples = column_dots(rest, rest).real, forms[rank:]
    if len(samples) > 1:
        diagonal = (samples.sum() - samples) / np.maximum(norms.sum() - norms, np.finfo(float).eps)
    else:
        diagonal = np.vdot(noise[:, :rank], sketch) / (rank * operator.size)
    return forms[:rank].sum() + samples + diagonal * (operator.size - rank - norms)
