"""Types with a range, for arguments that a configuration can set."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple


class Rule(NamedTuple):
    holds: Callable[[Any], bool]
    wording: str


Count = Annotated[int, Rule(lambda value: 1 <= value < 2**53, "at least 1")]
Natural = Annotated[int, Rule(lambda value: 0 <= value < 2**63, "at least 0")]
Several = Annotated[int, Rule(lambda value: 2 <= value <= 10**8, "between 2 and 1e8")]
PoolSize = Annotated[int, Rule(lambda value: 1 <= value <= 10**8, "between 1 and 1e8")]
Positive = Annotated[float, Rule(lambda value: value > 0, "positive")]
NonNegative = Annotated[float, Rule(lambda value: value >= 0, "at least 0")]
Fraction = Annotated[float, Rule(lambda value: 0 < value < 1, "between 0 and 1")]
Shape = Annotated[list[int], Rule(lambda value: len(value) > 0 and min(value) >= 1, "a list of positive extents")]
