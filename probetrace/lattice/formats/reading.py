"""Read a gauge field from a file, whose format is recognised by its content."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from types import ModuleType

from probetrace.base.errors import InputError
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.formats import lime, milc, nersc, npy, raw

# Each offers recognises(first bytes), count(path) and read(path, index, shape, name).
FORMATS = (nersc, lime, milc, npy, raw)
SIGNATURE_BYTES = 256


def read_gauge(path: str | PathLike[str], index: int | None = None, shape: Sequence[int] | None = None) -> GaugeField:
    """Read a gauge field, and verify whatever its file states about itself.

    Args:
        path: A NERSC, ILDG, SciDAC, MILC, openQCD, DDalphaAMG, HiRep or .npy file.
        index: Picks a field from a file that holds several.
        shape: (x, y, z, t): needed if the file does not state its size, and checked if it does.

    Returns:
        The field.

    Raises:
        InputError: For a file that is missing, damaged, of another format, or at odds with its own header.
    """
    path = Path(path)
    reader = _format_of(path)
    count = reader.count(path)
    if index is None and count > 1:
        raise InputError(f"{path}: the file holds {count} fields; pick one with index=0 to {count - 1}")
    if index is not None and not -count <= index < count:
        raise InputError(f"{path}: there is no field {index}; the file holds {count}")
    index = (index or 0) % count
    expected = None if shape is None else tuple(shape)
    field: GaugeField = reader.read(path, index, expected, f"{path}[{index}]" if count > 1 else str(path))
    if expected not in (None, field.shape):
        raise InputError(f"{path}: the lattice has shape {field.shape}, not the {expected} asked for")
    return field


def count_fields(path: str | PathLike[str]) -> int:
    """The number of fields in a file, without reading them."""
    return _format_of(Path(path)).count(Path(path))


def _format_of(path: Path) -> ModuleType:
    try:
        with path.open("rb") as file:
            start = file.read(SIGNATURE_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    for reader in FORMATS:
        if reader.recognises(start):
            return reader
    found = f"it starts with {start[:16]!r}" if start else "it is empty"
    known = "a NERSC, ILDG, SciDAC, MILC or .npy gauge file, nor one of openQCD, DDalphaAMG or HiRep"
    raise InputError(f"{path}: not {known}; {found}")
