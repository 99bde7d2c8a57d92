"""Fitted levels on one thread: their gain over hierarchical probing, their pulls, their kernels and their scaling."""

import argparse
import itertools
import resource
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from timing import seconds_each

import probetrace
from probetrace import fit, lattice
from probetrace.lattice.dirac.gamma import gamma_matrices
from probetrace.lattice.levels.closed import figure_traces
from probetrace.lattice.levels.halves import Basis, Half
from probetrace.lattice.levels.ladder import Loops, climbed
from probetrace.lattice.levels.rivals import rivals

CONFIGS = Path(__file__).parent.parent / "configs"
REST = np.zeros((1, 3), int)


def fitted(config: str, *arguments: str, **settings: object) -> probetrace.Estimator:
    keys = [part for key, value in settings.items() for part in ("--set", f"{key.replace('__', '.')}={value}")]
    with tempfile.TemporaryDirectory() as folder:
        assert fit.main(["--config", str(CONFIGS / config), "--out", folder, *arguments, *keys]) == 0
        return probetrace.load(folder)


def efforts(results: list[Loops]) -> np.ndarray:
    """Variance times products, then times seconds; each for the scalar and the vector loops."""
    variances = [
        np.mean([each.projected(gamma)[1] ** 2 for each in results]) for gamma in (np.eye(4), gamma_matrices(4))
    ]
    return np.outer(np.mean([(each.products, each.seconds) for each in results], axis=0), variances).ravel()


def gains(data: Path) -> None:
    """Whole runs at the default budget. The rival makes 8 passes, with our solver."""
    path = data / "lat.sample.l8888"
    for kappa in (0.13, 0.15, 0.155):
        model, fields = (
            fitted("loops.yaml", "--data", str(path), ensemble__kappa=kappa),
            {"fitted": lattice.read_gauge(path)},
        )
        if kappa == 0.15:
            fields["unseen"] = next(lattice.markov_chain((8, 8, 8, 8), 6.0, 3, seed=1, thermalisation=100))
        for name, field in fields.items():
            dirac = lattice.wilson(field, kappa)
            ladder = next(rivals(dirac, model.rtol))[2]
            with warnings.catch_warnings(action="ignore"):
                # At the level's default price of one product, this budget is 8 passes.
                theirs = climbed(ladder, dirac, REST, 8 * 32, np.random.default_rng(0))
            ours = [lattice.loops(model, field, seed=seed) for seed in range(2)]
            ratios = ", ".join(f"{each:.0f}" for each in efforts([theirs]) / efforts(ours))
            print(
                f"kappa {kappa}, {name} field, {ours[0].products} products in {ours[0].seconds:.1f} s: gains {ratios}",
                flush=True,
            )


def pulls(data: Path) -> None:
    field = lattice.read_gauge(data / "lat.sample.l4444")
    for kappa in (0.13, 0.15):
        model = fitted("loops.yaml", "--data", str(data / "lat.sample.l4444"), ensemble__kappa=kappa, loops__rivals=0)
        dense = np.linalg.inv(lattice.wilson(field, kappa).matrix().toarray()).reshape(2 * (64, 4, 4, 3))
        results = [lattice.loops(model, field, seed=seed) for seed in range(30)]
        found = np.array([(each.value - np.einsum("xtacxtbc->tab", dense)) / each.error for each in results])
        print(
            f"kappa {kappa}: the pulls have a mean of {found.mean():.3f} and a standard deviation of {found.std():.3f}"
        )


def kernels(data: Path) -> None:
    """The limit is a dense complex product in the same precision."""
    field = lattice.read_gauge(data / "lat.sample.l8888")
    half = Half(lattice.wilson(field, 0.13), 0, REST)
    block, weights = torch.randn(half.size, 8, dtype=torch.complex64), np.ones(41)
    double, single = (np.ones((512, 512), each) for each in (np.complex128, np.complex64))
    times = seconds_each(
        {
            "paths": lambda: figure_traces(field, (1, 1, 1, -1), 8, REST),
            "double": lambda: double @ double,
            "polynomial": lambda: half.polynomial(block, weights, Basis()),
            "single": lambda: single @ single,
        }
    )
    price = figure_traces(field, (1, 1, 1, -1), 8, REST)[0].price
    for name, limit, flops in (
        ("paths", "double", 8 * 144 * price * 4096),
        ("polynomial", "single", 1320 * 4096 * 8 * 40),
    ):
        rate = flops / times[name]
        share = rate * times[limit] / (8 * 512**3)
        print(f"{name}: {times[name]:.3f} s, {rate / 1e9:.1f} GFLOP/s, {share:.0%} of the limit")


def volume(data: Path) -> None:
    """The 16^4 field repeats the 8^4 one."""
    small = lattice.read_gauge(data / "lat.sample.l8888")
    model = fitted("loops.yaml", "--data", str(data / "lat.sample.l8888"), loops__rivals=0)
    large = lattice.GaugeField(np.tile(small.links, (1, 2, 2, 2, 2, 1, 1)))
    _, first, second = (lattice.loops(model, each, 4000, seed=0) for each in (small, small, large))
    ratio = second.seconds / second.products / (first.seconds / first.products) / 16
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"16^4: {second.seconds:.0f} s, {ratio:.2f} times as long for a site as 8^4; {peak:.2f} GB")


def totals(_: Path) -> None:
    """The planner's total trace, on later fields of the chain. The references are exact, or have a small error."""
    for extent, error, count in (4, 0.45, 150), (8, 2.0, 56):
        ensemble = {
            "kind": "quenched",
            "shape": [extent] * 4,
            "beta": 6.0,
            "fields": count,
            "kappa": 0.13,
            "separation": 5,
        }
        model = fitted("auto.yaml", plan__error=error, **{f"ensemble__{key}": each for key, each in ensemble.items()})
        fields = list(
            itertools.islice(
                lattice.markov_chain([extent] * 4, 6.0, 3, seed=1, separation=5), 40 if extent == 4 else 20
            )
        )
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "field.npy", fields[0].links)
            levels = fitted("loops.yaml", "--data", str(path), loops__rivals=0, loops__products=5000)
        operators = [probetrace.inverse(lattice.wilson(each, 0.13)) for each in fields]
        wanted = [
            probetrace.exact_trace(each) if extent == 4 else levels.estimate(each, products=5000) for each in operators
        ]
        found = [lattice.estimate(model, each) for each in fields]
        miss = np.sqrt(np.mean([abs(ours.value - each.value) ** 2 for ours, each in zip(found, wanted, strict=True)]))
        print(
            f"{extent}^4: error {miss:.2f} with references to {wanted[0].error:.2f}; bar {found[0].error:.2f}; "
            f"{np.median([each.seconds for each in found]):.3f} s; gauge fixing: {model.record['fixes_gauge']}",
            flush=True,
        )


PARTS: dict[str, Callable[[Path], None]] = {each.__name__: each for each in (gains, pulls, kernels, volume, totals)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS, nargs="+")
    parser.add_argument("--data", type=Path, help="a folder with MILC's lat.sample.l4444 and lat.sample.l8888")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for part in arguments.part:
            PARTS[part](arguments.data)
