"""How often the truth lies outside an error bar or an interval, on matrices that calibration did not see."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import probetrace
from probetrace import Baseline, Estimate, Grid
from probetrace.data.generated.diffusion import Diffusion
from probetrace.runs.catalogue import open_ensemble, open_labeller, stored_config
from probetrace.runs.records import recorded_splits

SHIPPED = Path(__file__).parent.parent / "lightning_logs"
TESTED, SETS = 200, {10: 20, 200: 2}


def coverage(estimates: Sequence[Estimate], traces: Sequence[complex]) -> str:
    misses = np.abs(np.array(traces) - [each.value for each in estimates])
    bars, widths = np.array([(each.error, each.half_width(0.95)) for each in estimates]).T
    return (
        f"{np.mean(misses > 3 * bars):.1%} beyond three bars, {np.mean(misses <= widths):.1%} within the 95% interval, "
        f"bar over error {np.sqrt(np.mean(bars**2) / np.mean(misses**2)):.2f}"
    )


def every_estimator() -> None:
    """On 16 x 16 diffusion, over several disjoint calibration sets of each size."""
    ensemble, grid = Diffusion([16, 16], seed=2024), Grid((16, 16))
    inverses = [np.linalg.inv(ensemble[index] @ np.eye(256)) for index in range(TESTED + 400)]
    traces = [each.trace() for each in inverses]
    estimators = {
        "learned probes": probetrace.load(SHIPPED / "diffusion_16"),
        "constant": Baseline("constant"),
        **{name: Baseline(name, 16) for name in ("hutchinson", "hutchpp", "xtrace")},
        "hierarchical": Baseline("hierarchical", 16, grid=grid),
        "colouring": Baseline(
            "colouring", 16, repeats=1, colours=(np.arange(16)[:, None] % 4 * 4 + np.arange(16) % 4).ravel()
        ),
    }
    for name, model in estimators.items():
        for count, sets in SETS.items():
            estimates = []
            for start in range(TESTED, TESTED + count * sets, count):
                block = slice(start, start + count)
                probetrace.calibrate(model, inverses[block], traces[block], scale=isinstance(model, Baseline))
                estimates += [model.estimate(each) for each in inverses[:TESTED]]
            print(f"{name}, {count} matrices: {coverage(estimates, traces[:TESTED] * sets)}", flush=True)


def judge_run(run: Path) -> None:
    model = probetrace.load(run)
    settings = stored_config(model, str(run), {}).settings
    ensemble = open_ensemble(settings, settings.probes.count)
    labeller = open_labeller(settings, ensemble, None, model)
    operators = list(map(labeller.operator, recorded_splits(model.record, ensemble, settings).test))
    traces = [(each @ np.eye(each.size)).trace() for each in operators]
    estimates = [model.estimate(each) for each in operators]
    traces = np.real(traces) if model.real_trace else traces
    print(f"{run.name}, {len(traces)} test matrices: {coverage(estimates, traces)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", type=Path, help="judge these runs on their test blocks instead")
    warnings.simplefilter("ignore", probetrace.ProbetraceWarning)
    runs = parser.parse_args().runs
    for run in runs:
        judge_run(run)
    if not runs:
        every_estimator()
