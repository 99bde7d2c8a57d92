"""Measurements of the fast recipe: its ablation, its economy, its tiling, and the README's figure."""

import argparse
import json
import resource
import time
import warnings
from pathlib import Path

import numpy as np

import probetrace
from probetrace import report, tile
from probetrace.data.generated.diffusion import Diffusion
from probetrace.evaluation.comparison import Score
from probetrace.runs.config import read_config
from probetrace.runs.folder import RunFolder
from probetrace.runs.plots import draw_errors, new_figure
from probetrace.runs.run import run
from probetrace.runs.summary import ranking

ROOT = Path(__file__).parent.parent
SHIPPED = ROOT / "lightning_logs"
ABLATIONS = {
    "the whole recipe": {},
    "no training: the scaled colouring": {"training.updates": 0},
    "Hutchinson labels, 800 vectors": {"labels": {"estimator": "hutchinson", "vectors": 800}, "pool.dense": True},
    "no centring": {"training.centred": False},
    "a random start": {"probes.start": "unit"},
    "Adam, 1500 updates of 8 matrices": {
        "optimizer": {"kind": "Adam", "lr": 0.01},
        "training.updates": 1500,
        "training.batch": 8,
    },
    "no symmetries": {"training.symmetries": False, "training.images": 1, "training.batch": 512},
    "no cell": {"probes.cell": [16, 16]},
    "no early stopping": {"training.keep_best": False},
}
SCARCE = {
    "pool": {"size": 50, "dense": True},
    "labels": {"estimator": "hutchinson", "vectors": 800},
    "training.symmetries": False,
    "training.images": 1,
}
ABLATIONS["50 matrices, Hutchinson labels, no symmetries"] = SCARCE
ABLATIONS["the same, no early stopping"] = SCARCE | {"training.keep_best": False}


def fitted(config: str, folder: Path, changes: dict) -> dict:
    return run(read_config(ROOT / "configs" / f"{config}.yaml", changes), RunFolder(folder), resume=True)


def ablation(work: Path) -> None:
    shared = {"training.updates": 100, "holdout.calibration": 100, "holdout.test": 300}
    for number, (name, changes) in enumerate(ABLATIONS.items()):
        cache = {"labels.cache": str(work / "diffusion.sqlite")}
        summary = fitted("diffusion_16", work / f"ablation_{number}", shared | changes | cache)
        print(f"{name}: {summary['error']:.3g} +- {summary['error_uncertainty']:.1g}", flush=True)
    summary = fitted("fast_L1000", work / "ablation_ring", {"probes.start": "unit"})
    print(f"fast_L1000 from a random start: {summary['error']:.3g} +- {summary['error_uncertainty']:.1g}")


def economy(work: Path) -> None:
    summary = fitted(
        "fast_L100",
        work / "four_probes",
        {"probes.count": 4, "optimizer.damping": 0.01, "training.updates": 300, "holdout.test": 2000},
    )
    paper = json.loads((SHIPPED / "paper_L100" / "summary.json").read_text())["training_solves"]
    solves = summary["training_solves"] + summary["calibration_solves"]
    print(f"4 probes: error {summary['error']:.3g} for {solves:.2g} solves, 1/{paper / solves:.0f} of Table 1's")
    print(f"and {summary['stored_products']:.2g} products with stored inverses")


def tiling(work: Path) -> None:
    warnings.simplefilter("ignore", probetrace.ProbetraceWarning)
    small = probetrace.load(SHIPPED / "diffusion_16")
    model, ensemble = small.tile((32, 32)), Diffusion([32, 32], seed=2024)
    operators = (probetrace.inverse(ensemble[index], method="lu") for index in range(500))
    deviations = [probetrace.exact_trace(each).value - model.estimate(each).value for each in operators]
    print(f"32x32: spread {np.std(deviations, ddof=1):.3g}, extrapolated bias off by {np.mean(deviations):.3g}")
    model, matrix = small.tile((1024, 1024)), Diffusion([1024, 1024])[0]
    start = time.perf_counter()
    value = model.estimate(probetrace.inverse(matrix)).value
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"1024x1024: {value:.0f} in {time.perf_counter() - start:.0f} s, with a peak of {peak / 1e9:.2f} GB")


def figure(work: Path) -> None:
    """Of `diffusion_16` at its own size, and tiled to 256 x 256."""
    picture, panels = new_figure(2, width=5.4, height=4.8)
    if not (work / "tiled" / "summary.json").exists():
        tile.main(
            [str(SHIPPED / "diffusion_16"), "--shape", "256", "256", "--matrices", "100", "--out", str(work / "tiled")]
        )
    runs = {"seconds": (work / "tiled", "256 x 256"), "solves": (SHIPPED / "diffusion_16", "16 x 16")}
    for axes, (unit, (folder, size)) in zip(panels, runs.items(), strict=True):
        if report.main(
            [
                str(folder),
                "--out",
                str(work / unit),
                "--max-solves",
                "128",
                "--matrices",
                "40" if unit == "seconds" else "500",
            ]
        ):
            raise SystemExit(1)
        found = json.loads((work / unit / "report.json").read_text())
        print(size, found["break_even"])
        curves = [Score(**each) for each in found["curves"] if each["name"] != "Hutchinson, Gaussian"]
        draw_errors(axes, ranking(found)[0], curves, unit)
        axes.set_title(f"random diffusion, {size}")
    picture.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    picture.savefig(ROOT / "docs" / "figures" / "error_against_cost.png", dpi=100)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (ablation, economy, tiling, figure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--work", type=Path, default=SHIPPED / "recipes", help="for the runs")
    arguments = parser.parse_args()
    parts[arguments.part](arguments.work)
