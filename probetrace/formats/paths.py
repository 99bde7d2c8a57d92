"""Find the files that a user means, and fingerprint them."""

import glob
import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path

from probetrace.base.errors import InputError
from probetrace.formats.text import open_binary


def find_files(patterns: str | PathLike[str] | Sequence[str | PathLike[str]]) -> list[Path]:
    """The files that the patterns name: patterns in the order given, and natural order within each.

    A pattern is a file, a folder (its files, except hidden ones) or a glob, which may use `**` and `~`.
    A name that exists is taken literally, even if it holds brackets. A file matched twice is listed once.
    """
    if isinstance(patterns, str | PathLike):
        patterns = [patterns]
    if not patterns:
        raise InputError("no files were given")
    found: dict[str, Path] = {}
    for path in (path for pattern in patterns for path in _matches(os.fspath(pattern))):
        # A link in the same folder is a name of its own, as for a rejected Monte Carlo step.
        found.setdefault(str(Path(os.path.realpath(path.parent), path.name)), path)
    return list(found.values())


def file_digest(path: str | PathLike[str]) -> str:
    """The SHA-256 of a file's bytes, in hexadecimal."""
    digest = hashlib.sha256()
    with open_binary(path) as stream:
        while block := stream.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def _matches(pattern: str) -> list[Path]:
    if not pattern:
        raise InputError("the file pattern is empty")
    # Path.expanduser raises on a name such as "~draft.mtx"; this leaves it alone.
    path = Path(os.path.expanduser(pattern))  # noqa: PTH111
    try:
        if path.is_dir():
            files = _files_among(entry for entry in path.iterdir() if not entry.name.startswith("."))
            if not files:
                raise InputError(f"the folder '{pattern}' holds no files")
        elif path.exists():
            files = [path]
        else:
            files = _files_among(_glob(path))
    except OSError as error:
        raise InputError(f"cannot search '{pattern}': {error.strerror}") from None
    if not files:
        where = "" if path.is_absolute() else f" (the working folder is {Path.cwd()})"
        raise InputError(f"no file matches '{pattern}'{where}")
    return sorted(files, key=natural_key)


def _glob(pattern: Path) -> set[Path]:
    # The folders that exist are literal, so "run [2]/*.mtx" works.
    folder = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    # Unlike Path.glob, this skips hidden files as a shell does, such as macOS's "._name.mtx".
    names = glob.glob(str(pattern.relative_to(folder)), root_dir=folder, recursive=True)  # noqa: PTH207
    return {folder / name for name in names}


def _files_among(paths: Iterable[Path]) -> list[Path]:
    # A broken link stays in the list: reading it fails aloud, where dropping it would shift a sequence silently.
    return [path for path in paths if not path.is_dir()]


def natural_key(path: Path) -> tuple[list[list[str | int]], str]:
    """Compare runs of digits as numbers, so that dirac_2 comes before dirac_10."""
    parts = [re.split(r"([0-9]+)", part) for part in path.parts]
    return [[int(run) if i % 2 else run for i, run in enumerate(runs)] for runs in parts], str(path)
