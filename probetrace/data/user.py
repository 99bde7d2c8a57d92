"""A user's own class as an ensemble."""

import importlib
import importlib.util
import sys
from collections.abc import Sized
from pathlib import Path
from typing import Any

from probetrace.data.ensemble import Ensemble
from probetrace.runs.binding import SettingError


class UserEnsemble(Ensemble):
    """Wraps any object with `__getitem__`. It may have `__len__`, and `size` if its items are plain functions."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.count = len(source) if isinstance(source, Sized) else None
        size = getattr(source, "size", None)
        self.size = size if isinstance(size, int) else None

    def __getitem__(self, index: int) -> Any:
        return self.source[index]


def import_class(kind: str) -> type:
    """The class named `package.module.Class` or `path/to/file.py:Class`. This runs the module's code."""
    place, _, name = kind.rpartition(":" if ":" in kind else ".")
    try:
        if place.endswith(".py"):
            spec: Any = importlib.util.spec_from_file_location(f"probetrace_user_{Path(place).stem}", place)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(place)
    except (ImportError, FileNotFoundError, ValueError, TypeError) as failure:
        raise SettingError("ensemble.kind", f"is {kind}, which cannot be imported: {failure}") from None
    found = getattr(module, name, None)
    if not isinstance(found, type) or not hasattr(found, "__getitem__"):
        raise SettingError("ensemble.kind", f"is {kind}, but {place} has no class {name} with a __getitem__")
    return found
