"""Learning-rate schedules, as factors under `LambdaLR`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from probetrace.base.rules import NonNegative

#: The factor on the rate in update t = 1, 2, ..., for one t or an array of them.
Factor = Callable[[Any], Any]


def inverse_time(updates: int, alpha: NonNegative = 1e-5) -> Factor:
    return partial(_inverse_time, alpha)


def _inverse_time(alpha: float, t: Any) -> Any:
    # Not a lambda: the default schedule is pickled when Lightning spawns ranks.
    return 1 / (1 + alpha * t)


def cosine(updates: int) -> Factor:
    return lambda t: np.cos(np.pi / 2 * (t - 1) / max(updates, 1)) ** 2


def constant(updates: int) -> Factor:
    return lambda t: t * 0 + 1.0


FACTORS = {each.__name__: each for each in (inverse_time, cosine, constant)}
