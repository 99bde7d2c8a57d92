"""Measured loops in HDF5. docs/file-formats.md gives the layout."""

import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from probetrace.base.errors import InputError
from probetrace.base.storage import write_atomically
from probetrace.formats.limits import require_memory

FORMAT, FORMAT_VERSION = "probetrace loops", 1
#: The datasets, each with a first axis for the fields.
COLUMNS = "file", "checksum", "plaquette", "seed", "products", "seconds", "value", "error", "gamma_value", "gamma_error"


def write_loops(path: Path, header: dict[str, Any], rows: list[dict[str, Any]]) -> None:
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(header, format=FORMAT, format_version=FORMAT_VERSION)
        for name in COLUMNS:
            values = [row[name] for row in rows]
            is_text = isinstance(values[0], str)
            file[name] = [each.encode(errors="backslashreplace") for each in values] if is_text else np.array(values)
    write_atomically(path, buffer.getvalue())


def read_loops(path: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    try:
        with h5py.File(path, "r") as file:
            header = dict(file.attrs)
            if header.get("format") != FORMAT:
                raise InputError(f"{path} is not a file of loops")
            if (version := header["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path} has loop format {version}, but this probetrace reads format {FORMAT_VERSION}")
            require_memory(sum(file[name].nbytes for name in COLUMNS), str(path))
            columns = [file[name].asstr("utf-8")[()] if name in COLUMNS[:2] else file[name][()] for name in COLUMNS]
            return header, [dict(zip(COLUMNS, row, strict=True)) for row in zip(*columns, strict=True)]
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as failure:
        raise InputError(f"{path} is not a file of loops, or is damaged: {failure}") from None
