"""A user's own class as an ensemble."""

import importlib
import importlib.util
import sys
from collections.abc import Iterable, Mapping, Sized
from os import PathLike
from pathlib import Path
from typing import Any

from probetrace.base.errors import InputError, SettingError
from probetrace.data.ensemble import Ensemble
from probetrace.data.files import MatrixFiles
from probetrace.linalg.matrices import as_operator
from probetrace.linalg.operators import Operator


class UserEnsemble(Ensemble):
    """Wraps any object with `__getitem__`. It may have `__len__`, and `size` if its items are plain functions."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.count = len(source) if isinstance(source, Sized) else None
        size = getattr(source, "size", None)
        self.stated_size = size if isinstance(size, int) else None

    def __getitem__(self, index: int) -> Any:
        return self.source[index]


def as_ensemble(matrices: Any) -> Ensemble:
    """From a sequence or an iterable of matrices, an object with `__getitem__`, or names and patterns of files."""
    if isinstance(matrices, Ensemble):
        return matrices
    if (patterns := file_patterns(matrices)) is not None:
        return MatrixFiles(patterns)
    if isinstance(matrices, Mapping) or getattr(matrices, "ndim", 3) != 3 or isinstance(matrices, Operator):
        raise InputError(f"expected many matrices, such as a list of them, and not one {type(matrices).__name__}")
    if hasattr(matrices, "__getitem__"):
        return UserEnsemble(matrices)
    if not isinstance(matrices, Iterable):
        raise InputError(
            f"expected a sequence of matrices, a file pattern or an ensemble, not {type(matrices).__name__}"
        )
    # Copied as they come, since a generator may refill one array.
    copies = [each if isinstance(each, str | PathLike) else as_operator(each).fixed() for each in matrices]
    return as_ensemble(copies)


def file_patterns(matrices: Any) -> list[str] | None:
    names = matrices if isinstance(matrices, list | tuple) and matrices else [matrices]
    return [str(each) for each in names] if all(isinstance(each, str | PathLike) for each in names) else None


def import_class(kind: str) -> type:
    """The class named `package.module.Class` or `path/to/file.py:Class`. This runs the module's code."""
    place, _, name = kind.rpartition(":" if ":" in kind else ".")
    try:
        if place.endswith(".py"):
            spec: Any = importlib.util.spec_from_file_location(f"probetrace_user_{Path(place).stem}", place)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            # Not through Python's cache, which misses an edit of the same length within a second.
            exec(compile(Path(place).read_bytes(), place, "exec"), vars(module))
        else:
            module = importlib.import_module(place)
    except (ImportError, FileNotFoundError, ValueError, TypeError) as failure:
        raise SettingError("ensemble.kind", f"is {kind}, which cannot be imported: {failure}") from None
    found = getattr(module, name, None)
    if not isinstance(found, type) or not hasattr(found, "__getitem__"):
        raise SettingError("ensemble.kind", f"is {kind}, but {place} has no class {name} with a __getitem__")
    return found
