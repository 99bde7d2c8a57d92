"""The ensembles that a configuration can name. A new one is one file, and one line here."""

import inspect
import pkgutil
from pathlib import Path
from typing import Any

import torch

from probetrace.base.errors import InputError
from probetrace.data.ensemble import Ensemble
from probetrace.data.problem import Problem
from probetrace.data.user import UserEnsemble, import_class
from probetrace.estimators.probes import ProbeModule
from probetrace.linalg.operators import CPU
from probetrace.runs.binding import SettingError, bind, match_name, split_kind, suggestion
from probetrace.runs.config import Config, make_config
from probetrace.runs.settings import Settings

KINDS = {
    "ring": "probetrace.data.generated.ring:Ring",
    "diffusion": "probetrace.data.generated.diffusion:Diffusion",
    "anderson": "probetrace.data.generated.anderson:Anderson",
    "files": "probetrace.data.files:MatrixFiles",
    "gauge_files": "probetrace.lattice.ensemble:GaugeFiles",
    "quenched": "probetrace.lattice.ensemble:Quenched",
}


def open_problem(settings: Settings, device: torch.device = CPU) -> Problem:
    """Builds the ensemble, and writes its defaults and absolute data paths into `settings.ensemble`."""
    kind, given = split_kind(settings.ensemble, "ensemble")
    builtin = match_name(kind, KINDS)
    if builtin is None and not {".", ":"} & set(kind):
        raise SettingError("ensemble.kind", f"is {kind!r}; {suggestion(kind, KINDS)} (or name a class: module.Class)")
    factory = import_class(kind) if builtin is None else pkgutil.resolve_name(KINDS[builtin])
    arguments = bind(factory, given, "ensemble")
    made = factory(**arguments)
    if builtin is not None:
        defaults = {name: each.default for name, each in inspect.signature(factory).parameters.items()}
        settings.ensemble = {"kind": builtin} | {k: v for k, v in (defaults | arguments).items() if v is not None}
        if (data := arguments.get("data")) is not None:
            settings.ensemble["data"] = _absolute(data) if isinstance(data, str) else list(map(_absolute, data))
    return Problem(made if isinstance(made, Ensemble) else UserEnsemble(made), settings, device)


def _absolute(pattern: str) -> str:
    return str(Path(pattern).expanduser().absolute())


def stored_config(model: ProbeModule, source: str, overrides: dict[str, Any], run_code: bool = False) -> Config:
    """The configuration in a checkpoint. One that names a class is refused unless the user allows it."""
    if "config" not in model.record:
        raise InputError(f"{source} was not written by probetrace.fit, so it does not say what it was trained on")
    config = make_config(model.record["config"], source, overrides)
    kind = config.settings.ensemble["kind"]
    if kind not in KINDS and not run_code:
        raise InputError(
            f"{source} names the class {kind!r}, and importing it runs code; pass --run-code to allow that"
        )
    return config


def problem_for_files(model: ProbeModule, source: str, files: list[str], device: torch.device) -> Problem:
    """Files, read as those of training were: as gauge fields with its operator and gauge, or as matrices."""
    trained = stored_config(model, source, {}, run_code=True).settings if "config" in model.record else Settings({})
    section = trained.ensemble if trained.ensemble.get("kind") == "files" else {"kind": "files"}
    if trained.ensemble.get("kind") in ("gauge_files", "quenched") and model.grid is not None:
        from probetrace.lattice.dirac.action import Action

        action = Action.from_section(trained.ensemble)
        section = {"kind": "gauge_files", "shape": list(model.grid.shape)}
        section |= {key: value for key, value in vars(action).items() if value is not None}
    settings = Settings(section | {"data": files}, trained.target, bool(model.real_trace), solver=trained.solver)
    problem, size = open_problem(settings, device), model.probes.shape[1]
    if problem.size != size:
        raise InputError(f"{problem.first.name} has size {problem.size}, but {source} was trained for size {size}")
    problem.grid = model.grid
    return problem
