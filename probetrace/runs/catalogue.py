"""From settings to ensembles and their labels. A new kind of ensemble is one file, and one line here."""

import inspect
import pkgutil
from pathlib import Path
from typing import Any

from probetrace.base.distributed import choose_device, on_first_rank
from probetrace.base.errors import InputError, SettingError
from probetrace.data.ensemble import Ensemble
from probetrace.data.geometry import declared_geometry
from probetrace.data.labels import Labeller
from probetrace.data.symmetry import Symmetry
from probetrace.data.user import UserEnsemble, import_class
from probetrace.estimators.checkpoint import load
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.probes import ProbeModule
from probetrace.estimators.target import Target
from probetrace.formats.matrix import read_matrix
from probetrace.linalg.matrices import fixed_operator
from probetrace.linalg.solvers.auto import make_solver
from probetrace.runs.binding import bind, match_name, split_kind, suggestion
from probetrace.runs.config import Config, as_mapping, make_config
from probetrace.runs.first_release import adopt_labels
from probetrace.runs.settings import Settings

KINDS = {
    "ring": "probetrace.data.generated.ring:Ring",
    "diffusion": "probetrace.data.generated.diffusion:Diffusion",
    "anderson": "probetrace.data.generated.anderson:Anderson",
    "files": "probetrace.data.files:MatrixFiles",
    "gauge_files": "probetrace.lattice.ensemble:GaugeFiles",
    "quenched": "probetrace.lattice.ensemble:Quenched",
}


#: The kind of an ensemble that was handed over as an object, and that no configuration can build again.
FROM_PYTHON = "python"


def open_ensemble(settings: Settings, vectors: int, given: Ensemble | None = None) -> Ensemble:
    """With its declared geometry, on the device that suits solving for so many vectors at a time."""
    ensemble = _built(settings) if given is None else given
    ensemble.device = choose_device(settings.device, vectors * ensemble.size)
    if settings.geometry is not None:
        ensemble.grid = declared_geometry(settings.geometry, ensemble.size)[0]
    return ensemble


def _built(settings: Settings) -> Ensemble:
    """Writes the ensemble's defaults and absolute data paths into `settings.ensemble`."""
    kind, given = split_kind(settings.ensemble, "ensemble")
    if kind == FROM_PYTHON and "data" not in given:
        raise InputError("this model was trained on matrices in Python; save them as files, and name those with --data")
    builtin = "files" if kind == FROM_PYTHON else match_name(kind, KINDS)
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
    return made if isinstance(made, Ensemble) else UserEnsemble(made)


def symmetries_of(settings: Settings, ensemble: Ensemble) -> list[Symmetry]:
    return (
        ensemble.symmetries() if settings.geometry is None else declared_geometry(settings.geometry, ensemble.size)[1]
    )


def open_labeller(settings: Settings, ensemble: Ensemble, cache: Path | None, model: Any = None) -> Labeller:
    """A trained `model` knows already whether the matrices and their traces are complex."""
    real = settings.real_trace if model is None else bool(model.real_trace)
    times = None
    if settings.times is not None:
        times = fixed_operator(read_matrix(settings.times), name=settings.times)
        if times.size != ensemble.size:
            raise SettingError("times", f"has size {times.size}, but the matrices have size {ensemble.size}")
        ensemble.is_complex |= times.dtype.is_complex
    # The levels of loops give the trace too.
    target = Target(
        "inverse" if settings.target == "loops" else settings.target, make_solver(**vars(settings.solver)), real, times
    )
    if model is not None:
        ensemble.is_complex |= model.typical.is_complex()
    labeller = Labeller(ensemble, target, cache, settings.labels.seed, settings.probes.count)
    on_first_rank(lambda: adopt_labels(labeller, settings.ensemble))
    return labeller


def start_checkpoint(settings: Settings) -> ProbeModule | None:
    """The model that `probes.start` names, if it names one."""
    if match_name(settings.probes.start, ("normal", "unit", "colouring")):
        return None
    try:
        return require_probes(load(settings.probes.start), settings.probes.start)
    except InputError as failure:
        raise SettingError(
            "probes.start", f"is not normal, unit, colouring or a usable checkpoint: {failure}"
        ) from None


def require_probes(model: Estimator, source: str) -> ProbeModule:
    if not isinstance(model, ProbeModule):
        raise InputError(f"{source} holds a {type(model).__name__}, and not probes")
    return model


def _absolute(pattern: str) -> str:
    return str(Path(pattern).expanduser().absolute())


def stored_config(model: Estimator, source: str, overrides: dict[str, Any], run_code: bool = False) -> Config:
    """The configuration in a checkpoint. One that names a class is refused unless the user allows it."""
    if "config" not in model.record:
        raise InputError(f"{source} was not written by probetrace.fit, so it does not say what it was trained on")
    config = make_config(model.record["config"], source, overrides)
    kind = config.settings.ensemble["kind"]
    if kind not in (*KINDS, FROM_PYTHON) and not run_code:
        raise InputError(
            f"{source} names the class {kind!r}, and importing it runs code; pass --run-code to allow that"
        )
    return config


def labeller_for_files(model: Estimator, source: str, files: list[str], overrides: dict[str, Any]) -> Labeller:
    """Files, read as those of training were: as gauge fields with its operator and gauge, or as matrices."""
    trained = stored_config(model, source, {}, run_code=True).settings if "config" in model.record else Settings({})
    section = trained.ensemble if trained.ensemble.get("kind") == "files" else {"kind": "files"}
    grid = getattr(model, "grid", None)
    if trained.ensemble.get("kind") in ("gauge_files", "quenched"):
        from probetrace.lattice.dirac.action import Action

        action = Action.of_record(model.record)
        section = {"kind": "gauge_files"} | ({} if grid is None else {"shape": list(grid.shape)})
        section |= {key: value for key, value in vars(action).items() if value is not None}
    values = {"ensemble": section | {"data": files}, "target": trained.target, "solver": as_mapping(trained)["solver"]}
    values |= {} if trained.times is None else {"times": trained.times}
    if model.record.get("of_operators"):
        raise InputError(f"{source} is for the traces of operators, which files cannot give; use it from Python")
    settings = make_config(values, source, overrides).settings
    ensemble = open_ensemble(settings, trained.probes.count)
    if model.size not in (None, ensemble.size):
        raise InputError(
            f"{ensemble.first.name} has size {ensemble.size}, but {source} was trained for size {model.size}"
        )
    ensemble.grid, ensemble.sizes_may_differ = grid or ensemble.grid, model.size is None
    return open_labeller(settings, ensemble, None, model.to(ensemble.device))
