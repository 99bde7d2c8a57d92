"""The exact trace, and the whole matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from probetrace.estimators.baselines.probing import applied, column_blocks
from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.linalg.cost import metered
from probetrace.linalg.diagonal import selected_diagonal
from probetrace.linalg.matrices import fixed_operator
from probetrace.linalg.operators import Operator

#: A trace with a smaller relative error than this counts as exact.
EXACT = 1e-7


def _columns(operator: Operator) -> Iterator[tuple[range, np.ndarray]]:
    operator.expect(operator.size)
    for numbers in column_blocks(operator.size, operator.size):
        yield numbers, applied(operator, np.eye(operator.size, len(numbers), -numbers.start))


def exact_trace(operator: Any, *, size: int | None = None) -> Estimate:
    """tr(A), as the sum of its diagonal.

    For the inverse of a stored matrix that comes from selected inversion, at the price of about three factorisations.
    Where that is slower or loses accuracy, and for any other operator, it takes a solve for each row.

    Args:
        operator: A, in any form that `as_operator` takes.
        size: L, if A is a function.

    Returns:
        An `Estimate`. Its error is what tolerances and rounding may leave, and 0 if that is below 1e-7 of the value.

    Raises:
        InputError: For a bad operator, or one whose factors would not fit in memory and whose solves would take long.
        SolverError: If a solve fails.

    >>> exact_trace(np.diag([1.0, 2.0])).value
    3.0
    """
    with metered() as cost:
        total = exact_diagonal(fixed_operator(operator, size)).sum().item()
    error = cost.slack if cost.slack > EXACT * abs(total) else 0.0
    return Estimate(total, error, cost.applications, True, cost.products, cost.seconds, Scatter(slack=cost.slack))


def exact_diagonal(operator: Operator) -> np.ndarray:
    if (diagonal := selected_diagonal(operator)) is not None:
        return diagonal
    return np.concatenate([block[rows.start : rows.stop].diagonal().copy() for rows, block in _columns(operator)])


def dense_entries(operator: Operator) -> Tensor:
    """All the entries, in double precision on the CPU."""
    return torch.from_numpy(np.concatenate([block for _, block in _columns(operator)], axis=1))
