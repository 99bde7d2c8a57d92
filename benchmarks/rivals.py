"""The quickest way to an error without learning: the exact trace, a calibrated colouring, or imate."""

import importlib.util
import time
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

import probetrace
from probetrace.estimators.baselines.couplings import Couplings
from probetrace.evaluation.references import colour_forms
from probetrace.linalg.diagonal import exact_seconds

TOLERANCES = (0.1, 0.03, 0.01, 3e-3, 1e-3)


def left_out_error(sums: np.ndarray, traces: np.ndarray) -> float:
    """With a fitted factor and bias."""
    basis = np.linalg.qr(np.column_stack([np.ones(len(sums)), sums]))[0]
    return float(np.sqrt(np.mean(((traces - basis @ (basis.T @ traces)) / (1 - (basis**2).sum(1))) ** 2)))


def colouring(matrices: Sequence[sp.csr_matrix], traces: np.ndarray, error: float, limit: float) -> tuple[float, str]:
    """With fixed signs. The colours and the tolerance are tuned on the very matrices that judge it."""
    couplings = Couplings([probetrace.inverse(each).fixed() for each in matrices[:3]])
    count = max(couplings.stride_for(2 * error, True, couplings.size), 8)
    best = limit, "a colouring would take longer"
    while True:
        stride = couplings.stride(count, common=True)
        for rtol in TOLERANCES:
            sums, times = [], []
            for matrix in matrices:
                start = time.perf_counter()
                sums.append(colour_forms(probetrace.inverse(matrix, rtol).fixed(), stride, 0).sum())
                times.append(time.perf_counter() - start)
                if len(times) >= 3 and np.median(times) > best[0]:
                    break
            if (seconds := float(np.median(times))) > best[0]:
                if rtol == TOLERANCES[0]:
                    return best
                break
            if left_out_error(np.array(sums), traces) <= error:
                best = seconds, f"{stride} colours at rtol {rtol}"
                break
        count = count * 3 // 2


def imate(matrix: sp.csr_matrix, error: float) -> tuple[float, str]:
    """From 16 samples by the 1/sqrt(n) law, and with its bias forgiven."""
    if importlib.util.find_spec("imate") is None:
        return np.inf, "imate is not installed"
    import imate

    options = {"method": "slq", "lanczos_degree": 20, "min_num_samples": 16, "max_num_samples": 16, "num_threads": 1}
    start = time.perf_counter()
    samples = imate.traceinv(matrix, return_info=True, **options)[1]["convergence"]["samples"]
    needed = max(np.var(samples, ddof=1) / error**2, 1)
    return (time.perf_counter() - start) / 16 * needed, f"imate with {needed:.2g} samples"


def exact(matrix: sp.csr_matrix) -> tuple[float, str]:
    if (predicted := exact_seconds(probetrace.inverse(matrix).fixed())) > 30:
        return predicted, "the exact trace (predicted)"
    return min(probetrace.exact_trace(probetrace.inverse(matrix)).seconds for _ in range(3)), "the exact trace"


def best_rival(matrices: Sequence[sp.csr_matrix], traces: np.ndarray, error: float) -> float:
    found = [exact(matrices[0]), imate(matrices[0], error)]
    found.append(colouring(matrices, traces, error, min(found)[0]))
    print("  rivals: " + "; ".join(f"{name}, {seconds:.3g} s" for seconds, name in found), flush=True)
    return min(found)[0]
