"""Redraws the figures of Yoon, arXiv:1606.05560, into docs/figures. It resumes if it is stopped."""

import argparse
import shutil
from pathlib import Path

import numpy as np
from scipy import stats

import probetrace
from probetrace import sweep
from probetrace.data.generated.ring import Ring
from probetrace.estimators.baselines.hutchinson import noise_average
from probetrace.runs.plots import draw_histogram, new_figure

ROOT = Path(__file__).parent.parent
FIGURES = ROOT / "docs" / "figures"
SIZES = (100, 1000)
# A seed that no shipped run uses.
FRESH = 2024
VECTORS = "labels.vectors=50,200,800,1600"
SWEEPS = {
    "vectors": ["--vary", VECTORS],
    "vectors_alpha_0": ["--vary", VECTORS, "--set", "schedule.alpha=0", "--set", "optimizer.momentum=0.5"],
    "pool": ["--vary", "pool.size=1e2,1e3,1e4,1e5"],
    "alpha": ["--paired", "--vary", "schedule.alpha=0,1e-6,1e-5,1e-4", "--vary", "optimizer.momentum=0.5,0.5,0.8,0.8"],
    "probes": ["--vary", "probes.count=2,4,8,16,32"],
}


def histograms() -> None:
    figure, panels = new_figure(2, width=5.2)
    for size, axes in zip(SIZES, panels, strict=True):
        model, ring = probetrace.load(ROOT / "lightning_logs" / f"paper_L{size}"), Ring(size, seed=FRESH)
        operators = (probetrace.inverse(ring[index], method="lu") for index in range(10_000))
        traces, estimates = np.array([(probetrace.exact_trace(a).value, model.estimate(a).value) for a in operators]).T
        deviations = traces - estimates
        draw_histogram(axes, deviations)
        axes.set_title(f"L = {size}")
        print(
            f"L={size}: traces {traces.mean():.2f}, sd {traces.std():.2f}; "
            f"error {np.sqrt(np.mean(deviations**2)):.4f}, "
            f"bar {model.error:.4f}, mean {deviations.mean():.4f}, p {stats.normaltest(deviations).pvalue:.2g}"
        )
    figure.savefig(FIGURES / "paper_histograms.png", dpi=90)


def hutchinson() -> None:
    figure, axes = new_figure()
    counts = [10, 100, 1000, 10_000, 30_000]
    for size in SIZES:
        ring = Ring(size, seed=FRESH)
        operators = [probetrace.inverse(ring[index], method="lu") for index in range(50)]
        traces = [probetrace.exact_trace(each).value for each in operators]
        values = [
            [noise_average(a, n, "rademacher", n + seed).value for seed, a in enumerate(operators)] for n in counts
        ]
        errors = np.sqrt(np.mean((np.array(values) - traces) ** 2, axis=1))
        axes.errorbar(counts, errors, errors / np.sqrt(2 * len(operators)), marker="o", label=f"L = {size}")
        print(f"L={size}: Hutchinson's error is {np.sqrt(np.mean(errors**2 * counts)):.2f} / sqrt(Nz)")
    axes.set(xscale="log", yscale="log", xlabel="Nz", ylabel="Hutchinson's error")
    axes.grid(alpha=0.25)
    axes.legend()
    figure.savefig(FIGURES / "paper_hutchinson.png", dpi=90)


def sweeps(work: Path) -> None:
    common = ["--config", str(ROOT / "configs" / "paper_L100.yaml"), "--updates", "1e6", "--set", "solver.method=lu"]
    common += ["--set", "holdout={calibration: 300, test: 500}", "--set", f"labels.cache={work / 'labels.sqlite'}"]
    for name, flags in SWEEPS.items():
        print(name)
        if sweep.main([*common, *flags, "--out", str(work / name)]):
            raise SystemExit(1)
        shutil.copyfile(work / name / "sweep.png", FIGURES / f"paper_{name}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["deviations", "sweeps"])
    parser.add_argument("--work", type=Path, default=Path("lightning_logs/paper_sweeps"), help="for the sweeps' runs")
    arguments = parser.parse_args()
    FIGURES.mkdir(exist_ok=True)
    if arguments.part == "sweeps":
        sweeps(arguments.work)
    else:
        histograms()
        hutchinson()
