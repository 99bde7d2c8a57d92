"""Hutchinson's estimator (Communications in Statistics 18, 1989)."""

from typing import Any

import numpy as np

from probetrace.estimators.baselines.exact import exact_trace
from probetrace.estimators.baselines.probing import Noise, forms_in_blocks, noise_block, require_count
from probetrace.estimators.baselines.sampling import sampled
from probetrace.estimators.estimate import Estimate
from probetrace.linalg.matrices import fixed_operator
from probetrace.linalg.operators import Operator


def hutchinson(
    operator: Any, solves: int, *, noise: Noise = "rademacher", seed: int | None = None, size: int | None = None
) -> Estimate:
    """The mean of z^H A z over random vectors z (Hutchinson, 1989).

    Args:
        operator: A, in any form that `as_operator` takes.
        solves: The budget. L or more gives the exact trace.
        noise: "rademacher", "gaussian" (scaled to the sphere) or "z4", which takes two solves a vector if A is real.
        seed: Makes the result repeatable. Give each matrix its own; by default every call draws new noise.
        size: L, if A is a function.

    Returns:
        An unbiased `Estimate`, whose error bar comes from the scatter of its samples.

    Raises:
        InputError: For a bad operator, or an empty budget.
        SolverError: If a solve fails.

    >>> hutchinson(np.eye(50), 4).value
    50.0
    """
    operator = fixed_operator(operator, size)
    cost = 2 if noise == "z4" and not operator.dtype.is_complex else 1
    require_count("solves", solves, cost)
    return exact_trace(operator) if solves >= operator.size else noise_average(operator, solves // cost, noise, seed)


def noise_average(operator: Operator, vectors: int, noise: Noise, seed: int | None, slack: bool = True) -> Estimate:
    """Stochastic whatever the budget, as the paper's labels are."""

    def draw(generator: np.random.Generator) -> np.ndarray:
        return forms_in_blocks(
            operator, vectors, lambda block: noise_block(noise, generator, operator.size, len(block))
        )

    return sampled(draw, seed, slack=slack)
