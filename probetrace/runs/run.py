"""A whole run: check the data, train, calibrate, judge, and write the folder."""

from pathlib import Path
from typing import Any

from probetrace.base import distributed
from probetrace.base.errors import InputError
from probetrace.data.labels import Labeller
from probetrace.data.problem import Problem
from probetrace.data.splits import split, spread
from probetrace.estimators import checkpoint
from probetrace.evaluation.assessment import Assessment, calibrate_on
from probetrace.runs.catalogue import open_problem
from probetrace.runs.config import Config, as_mapping, differences, make_config
from probetrace.runs.folder import RunFolder
from probetrace.runs.setup import Setup
from probetrace.training.schedules import check_optimisation

# What a resumed run may change: none of these alters the path that training takes to a given update.
_FREE_KEYS = {"training.updates", "training.checkpoint_seconds", "ensemble.data", "labels.cache", "device"}
_ALIGNMENT_SAMPLE = 96


def run(config: Config, folder: RunFolder, resume: bool) -> dict[str, Any]:
    """Returns the summary. The process group, if there is one, must be open."""
    settings = config.settings
    with config.located():
        check_optimisation(settings)
        problem = open_problem(settings, distributed.choose_device(settings.device))
        splits = split(problem.ensemble.count, settings.pool.size, settings.holdout)
        with folder.claimed(resume):
            stored = checkpoint.read_checkpoint(folder.checkpoint) if resume and folder.has_checkpoint() else None
            if stored is not None:
                _require_same_settings(config, stored, folder.path)
            labeller = Labeller(problem, folder.label_cache(settings))
            if stored is not None:
                _require_same_data(problem, stored, folder.path)
                if folder.finished() and stored["record"]["config"]["training"]["updates"] == settings.training.updates:
                    return folder.read_summary()
            endless = problem.ensemble.count is None
            problem.check([0] if endless else [index for block in splits for index in block])
            if settings.probes.align:
                problem.try_aligning(spread(splits.pool, _ALIGNMENT_SAMPLE))
            labeller.notice_real_traces(splits.pool)
            resumed = None if stored is None else stored["training"]
            setup = Setup(labeller, splits, resumed)

            # Imported late: it takes seconds, and every mistake above is named without it.
            from probetrace.training.loop import train

            folder.begin(settings)
            state = train(setup, folder.path, resumed)
            model = setup.export()
            calibrate_on(model, labeller, splits)
            folder.save(model, state)
            return folder.finish(Assessment(model, labeller, splits).summary())


def _require_same_settings(config: Config, stored: dict[str, Any], path: Path) -> None:
    if stored.get("training") is None:
        raise InputError(f"{path} holds no training state to resume; to train on from it, set probes.start to it")
    # Read again, so that keys added since the run began take their defaults.
    before = as_mapping(make_config(stored["record"]["config"], str(path)).settings)
    changes = [text for key, text in differences(before, as_mapping(config.settings)).items() if key not in _FREE_KEYS]
    if changes:
        raise InputError(f"cannot resume {path} with a changed configuration: {'; '.join(changes)}")
    done, wanted = stored["record"]["updates"], config.settings.training.updates
    if done > wanted:
        raise InputError(f"cannot resume {path} to {wanted} updates: it has made {done} already")


def _require_same_data(problem: Problem, stored: dict[str, Any], path: Path) -> None:
    if problem.digest() != stored["record"]["data_digest"]:
        raise InputError(
            f"cannot resume {path}: matrices have been added, removed, reordered or changed since it began"
        )
