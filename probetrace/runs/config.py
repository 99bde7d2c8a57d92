"""Reading, checking, writing and comparing configurations. Imports no torch, so that a mistake is named at once."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from probetrace.base.errors import InputError, SettingError
from probetrace.base.shipped import config_path
from probetrace.formats.text import read_text
from probetrace.formats.yaml_text import parse_yaml
from probetrace.runs.binding import bind, match_name, split_kind
from probetrace.runs.settings import Plan, Settings

LARGEST_FILE = 2**20


@dataclass
class Config:
    """Settings, with the place where each key was written."""

    settings: Settings
    source: str
    lines: dict[str, int] = field(default_factory=dict)

    @contextmanager
    def located(self) -> Iterator[None]:
        with _located(self.source, self.lines):
            yield


@contextmanager
def _located(source: str, lines: dict[str, int]) -> Iterator[None]:
    try:
        yield
    except SettingError as failure:
        line = lines.get(failure.key.lower())
        raise InputError(f"{source}{f', line {line}' if line else ''}: {failure}") from None


def read_config(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Config:
    """`overrides` maps dotted keys to values that replace the file's."""
    values, lines = parse_yaml(read_text(config_path(path), limit=LARGEST_FILE), str(path))
    return make_config({} if values is None else values, str(path), overrides, lines)


def make_config(
    values: Any, source: str, overrides: Mapping[str, Any] | None = None, lines: dict[str, int] | None = None
) -> Config:
    overrides = overrides or {}
    replaced = {key.lower() for key in overrides}
    lines = {key: line for key, line in (lines or {}).items() if key not in replaced}
    with _located(source, lines):
        values = copy.deepcopy(values)
        for key, value in overrides.items():
            _assign(values, key, value)
        settings = Settings(**bind(Settings, values, ""))
        for section in ("ensemble", "optimizer", "schedule"):
            kind, arguments = split_kind(getattr(settings, section), section)
            setattr(settings, section, {"kind": kind, **arguments})
        _check_together(settings)
    return Config(settings, source, lines)


def parse_assignment(text: str, bare_list: bool = False) -> tuple[str, Any]:
    """`key=value` from a command line, with the value read as YAML. With `bare_list` it is a list, brackets or not."""
    key, equals, value = text.partition("=")
    if not (key and equals and value.strip()):
        raise InputError(f"{text!r} must have the form key=value, such as probes.count=16")
    if bare_list and not (value.strip().startswith("[") and value.strip().endswith("]")):
        value = f"[{value}]"
    return key.strip(), parse_yaml(value, text)[0]


def _assign(values: Any, key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for depth, name in enumerate([*sections, last]):
        if not isinstance(values, dict):
            raise SettingError(".".join(sections[:depth]) or "the file", f"holds no keys, so {key} cannot be set")
        name = match_name(name, values) or name
        if depth == len(sections):
            values[name] = value
        else:
            defaults = vars(Settings({})).get(name) if depth == 0 else None
            values = values.setdefault(name, defaults if isinstance(defaults, dict) else {})


def _check_together(settings: Settings) -> None:
    training = settings.training
    rate = settings.optimizer.get(match_name("lr", settings.optimizer) or "lr", 1)
    if isinstance(rate, bool) or not isinstance(rate, int | float) or rate <= 0:
        raise SettingError("optimizer.lr", f"is {rate!r}, but the learning rate must be a positive number")
    if training.centred and training.batch < 2:
        raise SettingError("training.centred", "needs a training.batch of at least 2: one matrix has no variance")
    if training.images > 1 and not training.symmetries:
        raise SettingError("training.images", "needs training.symmetries: true")
    if settings.probes.align and (training.symmetries or settings.probes.cell):
        raise SettingError("probes.align", "cannot be combined with training.symmetries or probes.cell; remove one")
    if (walks := settings.walks) is not None:
        if settings.plan is not None or settings.target not in ("inverse", "logdet"):
            raise SettingError("walks", "needs the target inverse or logdet, and no plan, since that chooses them")
        if walks.horizon and (settings.target == "logdet" or settings.times):
            raise SettingError("walks.horizon", "is for the plain inverse only")
        if walks.degree and not (walks.probes or walks.colours):
            raise SettingError("walks.degree", "needs walks.probes: true, since moments are taken of probes")
        if (walks.probes or walks.colours) and not (walks.solve or walks.degree):
            raise SettingError("walks.solve", "is false, so the probes need a walks.degree above 0")
        if walks.horizon and walks.order < 2:
            raise SettingError("walks.horizon", "needs a walks.order of at least 2")
    if settings.target == "diagonal" and settings.plan is None:
        settings.plan = Plan()
    if settings.times is not None and (training.symmetries or settings.target not in ("inverse", "matrix")):
        raise SettingError("times", "needs the target inverse or matrix, and no training.symmetries")
    if settings.labels.error is not None and settings.labels.estimator != "auto":
        raise SettingError("labels.error", "needs labels.estimator: auto")


def as_mapping(settings: Settings) -> dict[str, Any]:
    """Primitives only, without the keys that are unset. `make_config` reads it back."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items() if item is not None}
        return [plain(item) for item in value] if isinstance(value, list | tuple) else value

    return plain(asdict(settings))


def differences(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """A phrase for each dotted key whose value differs."""
    found: dict[str, str] = {}
    for name in {**old, **new}:
        before, after = old.get(name, "unset"), new.get(name, "unset")
        if isinstance(before, dict) and isinstance(after, dict):
            found |= differences(before, after, f"{prefix}{name}.")
        elif before != after:
            found[prefix + name] = f"{prefix}{name} was {before} and is now {after}"
    return found
