"""The exact trace, and the whole matrix, from one solve a row."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from probetrace.estimators.baselines.probing import applied, column_blocks
from probetrace.estimators.estimate import Estimate
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.operators import Operator


def _columns(operator: Operator) -> Iterator[tuple[range, np.ndarray]]:
    for numbers in column_blocks(operator.size, operator.size):
        yield numbers, applied(operator, np.eye(operator.size, len(numbers), -numbers.start))


def exact_trace(operator: Any, *, size: int | None = None) -> Estimate:
    """The sum of e_i^T A e_i, as exact as the solver. `size` is for an operator that is given as a function."""
    operator = as_operator(operator, size)
    total = sum(block[numbers.start : numbers.stop].trace().item() for numbers, block in _columns(operator))
    return Estimate(total, 0.0, operator.size * operator.cost)


def dense_entries(operator: Operator) -> Tensor:
    """All the entries, in double precision on the CPU."""
    return torch.from_numpy(np.concatenate([block for _, block in _columns(operator)], axis=1))
