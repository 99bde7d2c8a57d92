"""Compiled searches for colourings that keep strongly coupled rows apart."""

import numpy as np

from probetrace.linalg.kernels.compiler import kernel

# The assumed fall of |A_ij|^2 with each step along the graph. Colourings are insensitive to its value.
_DECAY = 0.3


@kernel
def neighbourhood(
    starts: np.ndarray,
    columns: np.ndarray,
    centre: int,
    reach: int,
    rows: np.ndarray,
    weights: np.ndarray,
    seen: np.ndarray,
) -> int:
    """Fills `rows` and `weights` with a row and whole shells around it, up to `reach` rows; returns the count."""
    rows[0], weights[0], seen[centre] = centre, 1.0, True
    head, count = 0, 1
    while head < count and count < reach:
        shell_end = count
        while head < shell_end:
            for other in columns[starts[rows[head]] : starts[rows[head] + 1]]:
                if not seen[other]:
                    rows[count], weights[count], seen[other] = other, weights[head] * _DECAY, True
                    count += 1
            head += 1
    for k in range(count):
        seen[rows[k]] = False
    return count


@kernel
def greedy_colours(
    starts: np.ndarray, columns: np.ndarray, order: np.ndarray, colours: int, reach: int, sweeps: int
) -> np.ndarray:
    """Give each row in turn the colour that weighs least in its neighbourhood."""
    size = len(order)
    assigned, used = np.full(size, -1), np.zeros(colours)
    rows, weights, seen = np.empty(size, np.int64), np.empty(size), np.zeros(size, np.bool_)
    for _ in range(sweeps):
        for row in order:
            # Among colours that are absent nearby, the rarest wins.
            costs = used * 1e-300
            for k in range(1, neighbourhood(starts, columns, row, reach, rows, weights, seen)):
                if assigned[rows[k]] >= 0:
                    costs[assigned[rows[k]]] += weights[k]
            assigned[row] = costs.argmin()
            used[assigned[row]] += 1
    return assigned


@kernel
def annealed_colours(weights: np.ndarray, colours: int, sweeps: int, generator: np.random.Generator) -> np.ndarray:
    """Minimise the sum of symmetric `weights`, zero on the diagonal, over pairs of one colour."""
    size = len(weights)
    assigned, costs = np.arange(size) % colours, np.zeros((colours, size))
    for row in range(size):
        costs[assigned[row]] += weights[row]
    for sweep in range(sweeps):
        typical = 0.0
        for row in range(size):
            typical += costs[assigned[row], row] / size
        # Tied to the present cost, which falls by orders of magnitude.
        temperature = 0.4 * typical * max(1 - 1.1 * sweep / sweeps, 0.0)
        for row in range(size):
            best, least = 0, np.inf
            for colour in range(colours):
                cost = costs[colour, row]
                if cost - 8 * temperature < least:
                    cost += temperature * np.log(generator.standard_exponential())
                    if cost < least:
                        best, least = colour, cost
            if best != assigned[row]:
                costs[assigned[row]] -= weights[row]
                costs[best] += weights[row]
                assigned[row] = best
    return assigned
