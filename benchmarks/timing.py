"""Side-by-side timing."""

import statistics
import time
from collections.abc import Callable


def seconds_each(contenders: dict[str, Callable[[], object]], rounds: int = 9, least: float = 0.1) -> dict[str, float]:
    """The median time of each function. They take turns, so that a drift in the machine's speed hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for function in contenders.values():
        function()
    for _ in range(rounds):
        for name, function in contenders.items():
            calls, start = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - start) < least or not calls:
                function()
                calls += 1
            times[name].append(elapsed / calls)
    return {name: statistics.median(each) for name, each in times.items()}
