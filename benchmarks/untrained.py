"""`probetrace.trace` on one thread, beside imate at its best settings. Install imate first.

imate gets its quickest Lanczos degree and precision whose bias is below half the error. It is timed with its own
stopping rule, from two samples on, and with the fewest samples that suffice, which only an oracle could know.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial

import imate
import numpy as np
import scipy.sparse as sp
import torch
from threadpoolctl import threadpool_limits

import probetrace
from probetrace.data.generated.diffusion import Diffusion

FUNCTIONS = {"inverse": (probetrace.inverse, imate.traceinv), "log": (probetrace.log, imate.logdet)}
DEGREES = 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40


def timed(estimate: Callable[[int], float], runs: int, truth: float) -> tuple[float, float]:
    """The mean seconds, and the true relative error."""
    start = time.perf_counter()
    values = np.array([estimate(seed) for seed in range(runs)])
    return (time.perf_counter() - start) / runs, float(np.sqrt(np.mean((values / truth - 1) ** 2)))


def best_imate(function: Callable, matrix: sp.csr_matrix, truth: float, error: float) -> tuple[str, float, float]:
    """A description, and its seconds with its own stopping rule and with the oracle's."""

    def run(entries: sp.csr_matrix, degree: int, least: int, most: int, seed: int, **options: object) -> float:
        settings = {"lanczos_degree": degree, "min_num_samples": least, "max_num_samples": most, "num_threads": 1}
        return function(entries, method="slq", seed=seed + 1, **settings, **options)

    settled, report = run(matrix, 60, 30, 30, 0, return_info=True)
    scatter, found = np.std(report["convergence"]["samples"], ddof=1) / abs(truth), []
    for entries in (matrix, matrix.astype(np.float32)):
        for degree in DEGREES:
            if (bias := abs(run(entries, degree, 30, 30, 0) - settled) / abs(truth)) < error / 2:
                allowed = math.sqrt(error**2 - bias**2)
                fewest = math.ceil((scatter / allowed) ** 2)
                oracle = timed(partial(run, entries, degree, fewest, fewest), 3, truth)[0]
                for least in (2, 3, 5, 10, 20):
                    rule = partial(run, entries, degree, least, 5000, error_rtol=allowed, confidence_level=0.6827)
                    seconds, reached = timed(rule, 30 if oracle < 0.1 else 10, truth)
                    if reached <= 1.15 * error:
                        break
                found.append((seconds, oracle, f"degree {degree}, {entries.dtype}, error {reached / error:.2f}"))
                break
    return min(found)[2], min(found)[0], min(each[1] for each in found)


def compare(shape: list[int], name: str, error: float, runs: int) -> None:
    matrix, (operator, theirs) = Diffusion(shape).matrix(0).matrix(), FUNCTIONS[name]
    truth = probetrace.exact_trace(operator(matrix)).value

    def ours(seed: int) -> float:
        return probetrace.trace(operator(matrix), error * abs(truth), seed=seed).value

    timed(ours, 5, truth)
    seconds, reached = timed(ours, runs, truth)
    description, own, oracle = best_imate(theirs, matrix, truth, error)
    print(
        f"{shape} {name} to {error:.1%}: {seconds * 1e3:.3g} ms with {reached / error:.2f} of the error; imate "
        f"({description}) takes {own / seconds:.1f} times as long, and {oracle / seconds:.1f} with the oracle",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="the seeds that measure our true error")
    runs = parser.parse_args().runs
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for shape in ([24, 24, 24], [256, 256]):
            for name in FUNCTIONS:
                for error in (0.01, 0.001):
                    compare(shape, name, error, runs)
