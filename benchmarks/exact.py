"""The exact trace against scipy's factorisation alone, on one thread. Run it with OMP_NUM_THREADS=1."""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import spe10
from scipy.sparse.linalg import splu
from timing import seconds_each

import probetrace
from probetrace.data.generated.diffusion import Diffusion
from probetrace.linalg.diagonal import exact_seconds
from probetrace.linalg.elimination import pattern


def unsymmetric(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Each coupling gets a phase of its own."""
    phases = np.exp(0.3j * np.random.default_rng(0).standard_normal(matrix.nnz))
    turned = sp.csr_matrix((matrix.data * phases, matrix.indices, matrix.indptr))
    turned.setdiag(matrix.diagonal())
    return turned


def compare(name: str, matrix: sp.csr_matrix) -> None:
    def ours() -> probetrace.Estimate:
        return probetrace.exact_trace(probetrace.inverse(matrix))

    pattern._recent.clear()
    start, trace = time.perf_counter(), ours().value
    first, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    columns, options = matrix.tocsc(), {"SymmetricMode": True}
    times = seconds_each({"ours": ours, "splu": lambda: splu(columns, "MMD_AT_PLUS_A", 0, options=options)}, rounds=3)
    print(
        f"{name}: trace {trace:.10g} in {times['ours']:.3g} s, {times['ours'] / times['splu']:.2f} of splu's "
        f"{times['splu']:.3g} s; first call {first:.3g} s, {first / times['splu']:.2f}; "
        f"predicted {exact_seconds(probetrace.inverse(matrix)):.3g} s; the process's peak so far {peak / 1e9:.2f} GB",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spe10", type=Path, help="the reservoir: see spe10.py")
    arguments = parser.parse_args()
    small = Diffusion([9, 9])[0].matrix()
    for each in (small, unsymmetric(small)):
        probetrace.exact_trace(probetrace.inverse(each))
    if arguments.spe10:
        compare("SPE10, 55,440 rows", next(spe10.blocks(arguments.spe10, (42, 44, 30))))
    compare("diffusion 256^2", Diffusion([256, 256])[0].matrix())
    cube = Diffusion([24, 24, 24])[0].matrix()
    compare("diffusion 24^3", cube)
    compare("24^3, complex and unsymmetric", unsymmetric(cube))
