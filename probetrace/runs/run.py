"""A whole run: check the data, train, calibrate, judge, and write the folder."""

import time
import warnings
from pathlib import Path
from typing import Any

from probetrace.base.distributed import on_first_rank
from probetrace.base.errors import InputError, ProbetraceWarning, SettingError
from probetrace.data.ensemble import Ensemble
from probetrace.data.splits import Splits, split
from probetrace.estimators import checkpoint
from probetrace.estimators.estimator import Estimator
from probetrace.runs.binding import match_name
from probetrace.runs.board import write_plan
from probetrace.runs.catalogue import open_ensemble, open_labeller, start_checkpoint
from probetrace.runs.config import Config, as_mapping, differences, make_config
from probetrace.runs.folder import RunFolder
from probetrace.runs.levels import fit_levels
from probetrace.runs.optimizers import learner_options
from probetrace.runs.planning.outcome import planned
from probetrace.runs.records import block_sizes, data_record, recorded_splits, trained_on
from probetrace.runs.settings import Settings
from probetrace.runs.setup import Setup, has_probes
from probetrace.runs.summary import conclude

# What a resumed run may change.
_FREE_KEYS = {"training.updates", "training.checkpoint_seconds", "ensemble.data", "labels.cache", "device"}
# The blocks that a plan takes from an endless ensemble. They are smaller where each large matrix has to be read.
_ENDLESS_BLOCKS, _LARGE = {False: (400, 50, 150, 200), True: (32, 4, 12, 10)}, 50_000


def run(
    config: Config, folder: RunFolder, resume: bool, given: Ensemble | None = None, estimator: Estimator | None = None
) -> dict[str, Any]:
    """Returns the summary. The process group, if there is one, must be open."""
    settings, training, start = config.settings, config.settings.training, time.perf_counter()
    with config.located():
        learner_options(settings)
        if settings.target == "loops":
            return _levels(settings, folder, resume)
        ensemble = open_ensemble(settings, settings.probes.count * training.batch * training.images, given)
        ensemble.sizes_may_differ = not has_probes(settings) if estimator is None else estimator.size_free
        if settings.times is not None:
            settings.times = str(Path(settings.times).expanduser().absolute())
        with folder.claimed(resume):
            if settings.plan is not None:
                return _plan(settings, ensemble, folder, start)
            stored = checkpoint.read_checkpoint(folder.checkpoint) if resume and folder.has_checkpoint() else None
            if stored is None:
                earlier = start_checkpoint(settings) if estimator is None else estimator
                inherited = set() if earlier is None else trained_on(earlier.record, ensemble, settings)
                splits = split(ensemble, block_sizes(settings), settings.holdout.order, inherited)
            else:
                inherited, splits = (
                    stored["record"].get("inherited", ()),
                    _resumed(settings, stored, ensemble, folder.path),
                )
                if folder.finished() and stored["record"]["config"]["training"]["updates"] == training.updates:
                    return folder.read_summary()
            labeller = open_labeller(settings, ensemble, folder.label_cache(settings))
            labeller.check(splits.indices, splits.pool)
            setup = Setup(settings, labeller, splits, estimator, resumed=stored is not None)
            data = data_record(ensemble, splits) | {"inherited": sorted(inherited)}

            def exported() -> Estimator:
                model = setup.export()
                model.record |= data
                if stored is None:
                    model.record["training_seconds"] = labeller.clock() - start
                elif "training_seconds" in stored["record"]:
                    # That holds the time of the labels which this run finds in its cache.
                    model.record["training_seconds"] = (
                        stored["record"]["training_seconds"] + time.perf_counter() - start
                    )
                return model

            folder.begin(settings)
            state = None
            if any(each.requires_grad for each in setup.model.parameters()):
                setup.loop.run(folder.checkpoint, exported, training.checkpoint_seconds, stored and stored["training"])
                state = setup.loop.state()
            return conclude(exported(), state, labeller, splits, settings, folder)


def _levels(settings: Settings, folder: RunFolder, resume: bool) -> dict[str, Any]:
    if match_name(str(settings.ensemble["kind"]), ("gauge_files", "quenched")) is None:
        raise SettingError("target", "is loops, which needs an ensemble of gauge fields")
    settings.ensemble["landau"] = False
    ensemble = open_ensemble(settings, 8)
    with folder.claimed(resume):
        return _finished(settings, folder) if folder.has_checkpoint() else fit_levels(settings, ensemble, folder)


def _finished(settings: Settings, folder: RunFolder) -> dict[str, Any]:
    """For a run whose only checkpoint is its last."""
    record = checkpoint.read_checkpoint(folder.checkpoint)["record"]
    _require_same(settings, record, folder.path)
    return folder.finish(record["plan"])


def _plan(settings: Settings, ensemble: Ensemble, folder: RunFolder, start: float) -> dict[str, Any]:
    """One that was interrupted starts again, with the labels that it had made."""
    if folder.has_checkpoint():
        return _finished(settings, folder)
    ensemble.sizes_may_differ, sizes = True, block_sizes(settings)
    if ensemble.count is None:
        defaults = _ENDLESS_BLOCKS[ensemble.size > _LARGE and not ensemble.seeded]
        sizes = [size or default for size, default in zip(sizes, defaults, strict=True)]
    splits = split(ensemble, sizes, settings.holdout.order)
    labeller = open_labeller(settings, ensemble, folder.label_cache(settings))
    folder.begin(settings)
    model = planned(settings, labeller, splits, folder.path, lambda: labeller.clock() - start)
    model.record |= data_record(ensemble, splits)
    folder.save(model, None)
    on_first_rank(lambda: write_plan(folder.path, model.record["plan"]))
    return folder.finish(model.record["plan"])


def _require_same(settings: Settings, record: dict[str, Any], path: Path) -> dict[str, str]:
    """Returns the changes that a resumed run may make."""
    # Read again, so that keys added since the run began take their defaults.
    changed = differences(as_mapping(make_config(record["config"], str(path)).settings), as_mapping(settings))
    if changes := [text for key, text in changed.items() if key not in _FREE_KEYS]:
        raise InputError(f"cannot resume {path} with a changed configuration: {'; '.join(changes)}")
    return changed


def _resumed(settings: Settings, stored: dict[str, Any], ensemble: Ensemble, path: Path) -> Splits:
    """The splits of a run that may go on with these settings and matrices."""
    if stored.get("training") is None:
        raise InputError(f"{path} holds no training state to resume; to train on from it, set probes.start to it")
    changed = _require_same(settings, stored["record"], path)
    done, wanted = stored["record"]["updates"], settings.training.updates
    if done > wanted:
        raise InputError(f"cannot resume {path} to {wanted} updates: it has made {done} already")
    if "training.updates" in changed and settings.schedule["kind"].lower() == "cosine":
        message = f"the cosine schedule is stretched to {wanted} updates, so this run differs from one that began so"
        warnings.warn(message, ProbetraceWarning, stacklevel=2)
    if (splits := recorded_splits(stored["record"], ensemble, settings)) is None:
        raise InputError(f"cannot resume {path}: matrices have been added, removed or changed since it began")
    return splits
