"""The exact trace, and the whole matrix, from one solve a row."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from probetrace.estimators.baselines.probing import applied, column_blocks
from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.linalg.cost import metered
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.operators import Operator

#: A trace with a smaller relative error than this counts as exact.
EXACT = 1e-7


def _columns(operator: Operator) -> Iterator[tuple[range, np.ndarray]]:
    for numbers in column_blocks(operator.size, operator.size):
        yield numbers, applied(operator, np.eye(operator.size, len(numbers), -numbers.start))


def exact_trace(operator: Any, *, size: int | None = None) -> Estimate:
    """tr(A), as the sum of e_i^T A e_i.

    Args:
        operator: A, in any form that `as_operator` takes.
        size: L, if A is a function.

    Returns:
        An `Estimate`. Its error is what tolerances and rounding may leave, and 0 if that is below 1e-7 of the value.

    Raises:
        InputError: For a bad operator.
        SolverError: If a solve fails.

    >>> exact_trace(np.diag([1.0, 2.0])).value
    3.0
    """
    with metered() as cost:
        operator = as_operator(operator, size).fixed()
        total = sum(block[numbers.start : numbers.stop].trace().item() for numbers, block in _columns(operator))
    error = cost.slack if cost.slack > EXACT * abs(total) else 0.0
    return Estimate(total, error, cost.applications, True, cost.products, cost.seconds, Scatter(slack=cost.slack))


def dense_entries(operator: Operator) -> Tensor:
    """All the entries, in double precision on the CPU."""
    return torch.from_numpy(np.concatenate([block for _, block in _columns(operator)], axis=1))
