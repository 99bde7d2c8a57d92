"""`probetrace.train` on large matrices: the error on unseen ones, and the seconds beside the best rival's.

Everything runs on one thread, training too. To include imate among the rivals, install it.
"""

import argparse
import contextlib
import io
import resource
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch
from rivals import best_rival
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import splu
from spe10 import blocks
from threadpoolctl import threadpool_limits

import probetrace
from probetrace.data.generated.diffusion import Diffusion
from probetrace.estimators.baselines.couplings import Couplings
from probetrace.evaluation.references import colour_forms

SMALL, MEDIUM, LARGE, WHOLE = (17, 20, 20), (17, 35, 30), (21, 44, 60), (85, 220, 60)
SMALL_ERROR = 0.14


def trained(matrices: Sequence[sp.csr_matrix], **options: object) -> tuple[probetrace.Estimator, float]:
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model = probetrace.train(matrices, **options)
    seconds = time.perf_counter() - start
    print(f"  in {seconds:.0f} s: {model.record['plan']['verdict']}", flush=True)
    return model, seconds


def exact_traces(matrices: Sequence[sp.csr_matrix]) -> np.ndarray:
    return np.array([probetrace.exact_trace(probetrace.inverse(each)).value for each in matrices])


def estimates(model: probetrace.Estimator, matrices: Sequence[sp.csr_matrix]) -> np.ndarray:
    """A row for each matrix, with its value, its bar and the median seconds."""
    return np.column_stack(np.broadcast_arrays(*results(model.estimate, probetrace.inverse, matrices)))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def judge(found: np.ndarray, traces: np.ndarray) -> tuple[float, float]:
    error, seconds = rms(found[:, 0] - traces), float(np.median(found[:, 2]))
    print(
        f"  {len(traces)} unseen: error {error:.3g}, {error / traces.std():.3%} of the spread, worst "
        f"{abs(found[:, 0] / traces - 1).max():.3%} of its trace; bar / error {rms(found[:, 1]) / error:.2f}; "
        f"{seconds * 1e3:.3g} ms",
        flush=True,
    )
    return error, seconds


def in_folds(matrices: list[sp.csr_matrix], folds: int, **options: float) -> tuple[float, float]:
    """Each matrix is estimated by a model that was trained without it."""
    found = np.zeros((len(matrices), 3))
    for fold in range(folds):
        model = trained([each for n, each in enumerate(matrices) if n % folds != fold], **options)[0]
        found[fold::folds] = estimates(model, matrices[fold::folds])
    return judge(found, exact_traces(matrices))


def beside_splu(matrices: Sequence[sp.csr_matrix], seconds: float) -> None:
    times = []
    for matrix in matrices[:5]:
        columns, start = matrix.tocsc(), time.perf_counter()
        splu(columns, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        times.append(time.perf_counter() - start)
    print(f"  {np.median(times) / seconds:.0f} times quicker than splu")


def payoff(rival: float, seconds: float, invested: float) -> None:
    repaid = invested / (rival - seconds)
    print(f"  {rival / seconds:.1f} times quicker than the best; {invested:.0f} s are repaid after {repaid:.0f}")


def small(data: Path) -> None:
    in_folds(list(blocks(data, SMALL)), 3, error=SMALL_ERROR)


def medium(data: Path) -> None:
    matrices = list(blocks(data, MEDIUM))
    beside_splu(matrices, in_folds(matrices, 6)[1])


def channel_reservoirs(count: int) -> Iterator[sp.csr_matrix]:
    """Generated: winding channels of high permeability in 7 x 60 x 60 cells, of which those in a disc are active."""
    north, east = np.mgrid[:60, :60]
    active = np.broadcast_to(np.hypot(north - 29.5, east - 29.5) < 29.1, (7, 60, 60))
    cells = np.cumsum(active).reshape(active.shape) - 1
    for generator in map(np.random.default_rng, range(count)):
        channels = np.zeros(active.shape)
        for middle, swing, length, phase, width, top in generator.random((generator.integers(4, 8), 6)):
            course = 60 * middle + (2 + 5 * swing) * np.sin(north / (4 + 6 * length) + 6 * phase)
            channels[int(4 * top) :][:5] += np.exp(-(((east - course) / (1.5 + 1.5 * width)) ** 2))
        permeability = np.exp(
            2 * channels.clip(max=1.1) + 2 * gaussian_filter(generator.normal(size=active.shape), 1.3)
        )
        faces = sp.csr_matrix((active.sum(),) * 2)
        for axis, weight in enumerate((0.4, 1, 1)):
            low, high = (
                tuple(part if a == axis else slice(None) for a in range(3)) for part in (slice(-1), slice(1, None))
            )
            both = active[low] & active[high]
            values = 2 * weight / (1 / permeability[low] + 1 / permeability[high])
            faces += sp.csr_matrix((values[both], (cells[low][both], cells[high][both])), faces.shape)
        faces = faces + faces.T
        yield sp.csr_matrix(sp.diags(0.05 + np.asarray(faces.sum(1)).ravel()) - faces)


def channels(_: Path) -> None:
    matrices = list(channel_reservoirs(150))
    model = trained(matrices[:50])[0]
    beside_splu(matrices, judge(estimates(model, matrices[50:]), exact_traces(matrices[50:]))[1])


def large(data: Path) -> None:
    """Small blocks from one end of the reservoir train, large ones from there calibrate, and the rest are judged."""
    for name, options in (("the error of the small blocks", {"error": SMALL_ERROR}), ("the default error", {})):
        print(f" with {name}")
        before, after, judged, invested = [], [], [], []
        for seen, unseen in (slice(88), slice(88, None)), (slice(132, None), slice(132)):
            model, seconds = trained(list(blocks(data, SMALL, seen)), **options)
            judged += (fresh := list(blocks(data, LARGE, unseen)))
            with warnings.catch_warnings(action="ignore", category=probetrace.ProbetraceWarning):
                before.append(estimates(model, fresh))
                calibrating, start = list(blocks(data, LARGE, seen)), time.perf_counter()
                probetrace.calibrate(model, map(probetrace.inverse, calibrating))
                invested.append(seconds + time.perf_counter() - start)
                after.append(estimates(model, fresh))
        traces = exact_traces(judged)
        print("  as trained, and after calibrate on 8 large blocks:")
        judge(np.concatenate(before), traces)
        error, seconds = judge(np.concatenate(after), traces)
        payoff(best_rival(judged[:12], traces[:12], error), seconds, np.mean(invested))


def diffusion(_: Path) -> None:
    ensemble = Diffusion([64, 64, 64])
    matrices = [ensemble.matrix(index).matrix() for index in range(66)]
    model, invested = trained(matrices[:50])
    fresh = matrices[50:]
    found = estimates(model, fresh)
    # Exact traces take two minutes each. Two of them fix the offset of a fine colouring with common signs.
    stride = Couplings([probetrace.inverse(each).fixed() for each in fresh[:3]]).stride_for(0.05, True, 2**14)
    traces = np.array([colour_forms(probetrace.inverse(each, 1e-3).fixed(), stride, 1).sum() for each in fresh])
    offsets = exact_traces(fresh[:2]) - traces[:2]
    traces += offsets.mean()
    print(f"  references: {stride} colours, whose offsets from two exact traces differ by {np.ptp(offsets):.2g}")
    error, seconds = judge(found, traces)
    print(f"  that is {error / estimates(model, matrices)[:, 0].std():.2%} of the spread of all {len(matrices)}")
    payoff(best_rival(fresh[:8], traces[:8], error), seconds, invested)


def whole(data: Path) -> None:
    model, matrix = trained(list(blocks(data, SMALL)), error=SMALL_ERROR)[0], next(blocks(data, WHOLE))
    first, second = (estimates(model, [matrix])[0] for _ in range(2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"  {first[0]:.1f} in {first[2]:.1f} s, and {second[2]:.2f} s once the pattern is known; {peak:.2f} GB so far"
    )
    colours = np.arange(matrix.shape[0]) % 13
    check = probetrace.colouring(
        probetrace.inverse(matrix, 1e-4, method="cg", jacobi=True), 26, colours=colours, seed=0
    )
    difference = first[0] / check.value - 1
    print(f"  unbiased: {check.value:.1f} +- {check.error:.1f} in {check.seconds:.0f} s; off by {difference:.3%}")


def targets(data: Path) -> None:
    """The diagonal and log det, trained on small blocks from one end of the reservoir and judged on the rest."""
    matrices, large = list(blocks(data, SMALL, slice(88))), list(blocks(data, LARGE, slice(88)))
    unseen = [list(blocks(data, shape, slice(88, None))) for shape in (SMALL, LARGE)]
    for target, operator in ("diagonal", probetrace.inverse), ("logdet", probetrace.log):
        model = trained(matrices, target=target)[0]
        for fresh in unseen:
            if fresh is unseen[1]:
                probetrace.calibrate(model, map(operator, large))
            exact = probetrace.diagonal if target == "diagonal" else probetrace.exact_trace
            (wanted, _, slow), (values, bars, quick) = (
                results(each, operator, fresh) for each in (exact, model.estimate)
            )
            if target == "diagonal":
                errors = np.linalg.norm(values - wanted, axis=1) / np.linalg.norm(wanted, axis=1)
                text = f"{rms(errors):.2%} in the 2-norm, {np.mean(abs(values - wanted) > 3 * bars):.1%} beyond 3 bars"
            else:
                text = f"{rms(values - wanted) / wanted.std():.2%} of the spread"
            print(
                f"  {len(fresh)} unseen of {fresh[0].shape[0]} rows: {text}; bar / error "
                f"{rms(bars) / rms(values - wanted):.2f}; {quick * 1e3:.3g} ms; exact takes {slow / quick:.0f} x"
            )


def results(estimate: Callable, operator: Callable, matrices: Sequence[sp.csr_matrix]) -> tuple:
    """Values, bars and the median seconds, from the scipy matrix to the result."""
    found, times = [], []
    for matrix in matrices:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=probetrace.ProbetraceWarning):
            found.append(estimate(operator(matrix)))
        times.append(time.perf_counter() - start)
    return np.array([each.value for each in found]), np.array([each.error for each in found]), float(np.median(times))


PARTS: dict[str, Callable[[Path], None]] = {
    each.__name__: each for each in (small, medium, channels, large, diffusion, whole, targets)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS, nargs="+")
    parser.add_argument("--spe10", type=Path, help="the data that spe10.py describes")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for part in arguments.part:
            print(part, flush=True)
            PARTS[part](arguments.spe10)
