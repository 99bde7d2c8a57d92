"""Repeats a model's probes over a larger lattice, and calibrates them there."""

from typing import Any

from probetrace.base.errors import InputError
from probetrace.data.splits import calibration_split
from probetrace.estimators.probes import ProbeModule
from probetrace.runs.catalogue import open_ensemble, open_labeller
from probetrace.runs.config import Config, as_mapping, make_config
from probetrace.runs.folder import RunFolder
from probetrace.runs.records import data_record, trained_on
from probetrace.runs.summary import conclude


def tiled_run(
    small: ProbeModule, stored: Config, shape: list[int], overrides: dict[str, Any], matrices: int, folder: RunFolder
) -> dict[str, Any]:
    """Calibrates on so many `matrices` and tests on as many more, none of which training saw. Returns the summary."""
    model, values = small.tile(shape), as_mapping(stored.settings)
    if "data" in values["ensemble"] and "ensemble.data" not in overrides:
        raise InputError(f"{stored.source} was trained on files, so --data must name files of the large lattice")
    config = make_config(values, stored.source, _resized(values, shape) | overrides)
    settings = config.settings
    # These belong to the small lattice.
    settings.labels.cache = None
    if "holdout.reference_error" not in overrides:
        settings.holdout.reference_error = None
    if settings.geometry is not None:
        settings.geometry.permutations = settings.geometry.swaps = None
    with config.located():
        ensemble = open_ensemble(settings, len(model.probes))
    if ensemble.grid != model.grid:
        raise InputError(f"the tiled probes fit {model.grid}, but the matrices have {ensemble.grid or ensemble.size}")
    inherited = trained_on(small.record, ensemble, stored.settings)
    splits = calibration_split(ensemble, matrices, inherited)
    with folder.claimed(resume=False):
        folder.begin(settings)
        labeller = open_labeller(settings, ensemble, folder.label_cache(settings), model)
        model.record.pop("members", None)
        model.record |= {"config": as_mapping(settings), "inherited": sorted(inherited)} | data_record(ensemble, splits)
        # The break-even counts in solves of the large matrices, whose cost grows with their rows.
        for cost in ("training_solves", "training_matrices"):
            model.record[cost] = -(-model.record[cost] * small.size // model.size)
        return conclude(model.to(ensemble.device), None, labeller, splits, settings, folder)


def _resized(stored: dict[str, Any], shape: list[int]) -> dict[str, Any]:
    """The overrides that move a configuration to another lattice."""
    overrides: dict[str, Any] = {"geometry.shape": shape} if "geometry" in stored else {}
    if "shape" in stored["ensemble"]:
        overrides["ensemble.shape"] = shape
    elif "size" in stored["ensemble"] and len(shape) == 1:
        overrides["ensemble.size"] = shape[0]
    return overrides
