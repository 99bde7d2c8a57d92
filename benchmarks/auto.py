"""The automatic choice of solver against every fixed one, on one thread. Run it with OMP_NUM_THREADS=1.

Each time includes all the work for a new matrix of a known pattern.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import spe10
from timing import seconds_each

import probetrace
from probetrace import lattice
from probetrace.data.generated.diffusion import Diffusion
from probetrace.data.generated.ring import Ring

ANY = {"lu": {"method": "lu"}, "bicgstab": {"method": "bicgstab"}}
DEFINITE = ANY | {
    f"{method} {helper or ''}".strip(): {"method": method, "preconditioner": helper}
    for method, helper in (("bicgstab", "jacobi"), ("cg", None), ("cg", "jacobi"), ("cg", "amg"))
}


def compare(name: str, make: Callable[[], Any], choices: dict[str, dict[str, Any]], counts: tuple[int, ...]) -> None:
    for count in counts:
        b = np.random.default_rng(0).choice([-1.0, 1.0], (make().shape[0], count))
        solves, once = {}, {}
        for label, options in ({"auto": {}} | choices).items():
            solves[label] = lambda options=options, b=b: probetrace.inverse(make(), **options) @ b
            solves[label](b=b[:, :1])
            start = time.perf_counter()
            solves[label]()
            once[label] = time.perf_counter() - start
        # Those that are far behind are timed only once.
        close = {
            label: each for label, each in solves.items() if label == "auto" or once[label] < 3 * min(once.values())
        }
        times = once | seconds_each(close, rounds=5, least=0.05)
        (chosen := probetrace.inverse(make())) @ b
        auto = times.pop("auto")
        ranking = sorted(times, key=times.__getitem__)
        print(
            f"{name}, {count} columns: auto {auto * 1e3:.3g} ms, {auto / times[ranking[0]]:.2f} of the best, "
            f"by {chosen.choice.partition(',')[0]}; "
            + ", ".join(f"{each} {times[each] * 1e3:.3g}" for each in ranking),
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spe10", type=Path, help="the reservoir: see spe10.py")
    arguments = parser.parse_args()
    for size in (100, 1000, 100_000):
        compare(f"ring {size}", Ring(size)[0].matrix, ANY, (1, 16, 128))
    for shape in ([16, 16], [64, 64], [256, 256], [8, 8, 8], [16, 16, 16], [24, 24, 24]):
        compare(
            f"diffusion {shape}", Diffusion(shape)[0].matrix, DEFINITE, (1, 16, 128 if np.prod(shape) < 5e4 else 32)
        )
    for shape in ((17, 20, 20), (42, 44, 30)) if arguments.spe10 else ():
        block = next(spe10.blocks(arguments.spe10, shape))
        few = {label: each for label, each in DEFINITE.items() if label not in ("cg", "bicgstab")}
        compare(f"SPE10 {shape}", lambda block=block: block, few, (1, 16, 64))
    for shape, beta, kappa in (
        ((16, 16), 2.0, 0.22),
        ((16, 16), 2.0, 0.276),
        ((64, 64), 2.0, 0.276),
        ((4,) * 4, 6.0, 0.13),
    ):
        field = next(lattice.markov_chain(shape, beta, 1 if len(shape) == 2 else 3, thermalisation=50))
        compare(
            f"Wilson {shape} at {kappa}",
            lambda field=field, kappa=kappa: lattice.wilson(field, kappa),
            ANY,
            (1, 16, 128),
        )
