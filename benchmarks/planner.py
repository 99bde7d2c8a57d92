"""The planner's choice on each shipped ensemble, over the quickest of all its candidates that reaches the error.

Here no candidate is skipped or given up, each is judged on the test matrices, and the finalists are timed in turns.
"""

import argparse
import contextlib
import io
import itertools
import math
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
import yaml
from threadpoolctl import threadpool_limits
from timing import seconds_each

from probetrace.data.splits import split
from probetrace.runs.catalogue import open_ensemble, open_labeller
from probetrace.runs.config import make_config
from probetrace.runs.planning.candidates import chains
from probetrace.runs.planning.search import Search, Trial
from probetrace.runs.planning.study import Study

CONFIGS = Path(__file__).parent.parent / "configs"
SHIPPED = "fast_L100", "fast_L1000", "diffusion_16", "anderson", "schwinger", "su3"


def test_error(trial: Trial, study: Study) -> float:
    values = [trial.model.estimate(study.labeller.operator(index)).value for index in study.judged]
    misses = np.array([study.references[index].value for index in study.judged]) - values
    return float(np.sqrt(np.mean(abs(misses.real if study.labeller.real else misses) ** 2)))


def compare(name: str, share: float, data: str | None, folder: Path) -> str:
    recipe = yaml.safe_load((CONFIGS / "auto.yaml").read_text())
    recipe["ensemble"] = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())["ensemble"]
    overrides = {"probes.align": False} | ({"ensemble.data": data} if "files" in recipe["ensemble"]["kind"] else {})
    settings = make_config(recipe, name, overrides).settings
    ensemble = open_ensemble(settings, 1)
    splits = split(ensemble, [400, 50, 150, 200] if ensemble.count is None else [None] * 4)
    study = Study(open_labeller(settings, ensemble, None), splits, None)
    study.error = share * study.spread
    search = Search(study, settings, folder)
    choice = search.best()
    finalists = {choice.name: choice}
    for candidate in itertools.chain(*chains(study, settings)):
        trial = search.priced(candidate)
        is_rival = trial.name not in finalists and trial.seconds < 1.2 * choice.seconds
        if is_rival and math.isfinite(search.tried(candidate, trial).error) and test_error(trial, study) <= study.error:
            finalists[trial.name] = trial
    operators = itertools.cycle([ensemble.matrix(index) for index in study.judged[:5]])

    def estimate(trial: Trial) -> None:
        trial.model.estimate(study.labeller.target.operator(next(operators)))

    times = seconds_each({key: partial(estimate, each) for key, each in finalists.items()})
    times = {key: each + study.stopwatch.preparation * finalists[key].model.needs_gauge for key, each in times.items()}
    best = min(times, key=times.get)
    return (
        f"{name}, {share:.0%} of the spread: {choice.name}, {times[choice.name] * 1e3:.2g} ms, with "
        f"{test_error(choice, study) / study.error:.2f} of the error; {times[choice.name] / times[best]:.2f} x {best}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=SHIPPED)
    parser.add_argument("--shares", type=float, nargs="+", default=[0.01, 0.1], help="of the spread")
    parser.add_argument("--data", help="the gauge files, for an ensemble that needs some")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name, share in itertools.product(arguments.names, arguments.shares):
            with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stderr(io.StringIO()):
                print(compare(name, share, arguments.data, Path(scratch)), flush=True)
