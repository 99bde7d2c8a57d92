"""Hutchinson's estimator (Communications in Statistics 18, 1989)."""

from typing import Any

import numpy as np

from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import Noise, noise_block, quadratic_forms, require_count
from probetrace.estimators.estimate import Estimate, mean_of
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.operators import Operator


def hutchinson(
    operator: Any, solves: int, *, noise: Noise = "rademacher", seed: int = 0, size: int | None = None
) -> Estimate:
    """The mean of z^H A z over random vectors. A budget of L solves or more gives the exact trace.

    >>> hutchinson(np.eye(50), 4).value
    50.0
    """
    operator = as_operator(operator, size)
    cost = _cost(operator, noise)
    require_count("solves", solves, cost)
    return exact_trace(operator) if solves >= operator.size else noise_average(operator, solves // cost, noise, seed)


def _cost(operator: Operator, noise: Noise) -> int:
    """A real operator takes a complex vector's two parts separately."""
    return 2 if noise == "z4" and not operator.dtype.is_complex else 1


def noise_average(operator: Operator, vectors: int, noise: Noise, seed: int) -> Estimate:
    """Stochastic whatever the budget, as the paper's labels are."""
    generator = np.random.default_rng(seed)
    samples = quadratic_forms(operator, vectors, lambda block: noise_block(noise, generator, operator.size, len(block)))
    return mean_of(samples, vectors * _cost(operator, noise))
