"""openQCD, DDalphaAMG and HiRep files: extents and a plaquette, then the links in double precision.

None has a signature, so the header must be plausible and the plaquette must agree.
"""

import itertools
import math
import struct
from pathlib import Path

import numpy as np

from probetrace.base.errors import InputError
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.formats.payload import STATED_VALUE_TOLERANCE, Payload

_LITTLE, _HIREP = struct.Struct("<4id"), struct.Struct(">5id")
_LONGEST_EXTENT = 2**16


def _header(start: bytes) -> tuple[struct.Struct, list[int], float] | None:
    for layout in (each for each in (_LITTLE, _HIREP) if len(start) >= each.size):
        *numbers, plaquette = layout.unpack_from(start)
        if all(2 <= each <= _LONGEST_EXTENT for each in numbers):
            return layout, numbers, plaquette
    return None


def recognises(start: bytes) -> bool:
    return _header(start) is not None


def count(path: Path) -> int:
    return 1


def read(path: Path, index: int, shape: tuple[int, ...] | None, name: str) -> GaugeField:
    with path.open("rb") as file:
        layout, numbers, stated = _header(file.read(_HIREP.size))  # type: ignore[misc]
    is_hirep, extents = layout is _HIREP, tuple(numbers[-4:])
    kinds = "HiRep" if is_hirep else "openQCD or DDalphaAMG"
    if is_hirep and numbers[0] != 3:
        raise InputError(f"{path}: this HiRep file has {numbers[0]} colours, and only 3 are supported")
    try:
        payload = Payload(path, extents, np.dtype(">f8" if is_hirep else "<f8"))
        data = payload.read(layout.size, path.stat().st_size - layout.size)
    except InputError as failure:
        raise InputError(f"{failure} (read as {kinds})") from None
    stored = np.frombuffer(data, ">c16" if is_hirep else "<c16").reshape(*extents, 4, 3, 3)
    problems = []
    for kind, decode in (
        {"HiRep": _hirep}.items() if is_hirep else {"openQCD": _openqcd, "DDalphaAMG": _ddalphaamg}.items()
    ):
        try:
            field = GaugeField(decode(stored), name)
        except InputError as failure:
            problems.append(f"as {kind}, {str(failure).removeprefix(f'{name}: ')}")
            continue
        found = field.plaquette() * (1 if is_hirep else 3)
        if abs(found - stated) <= 3 * STATED_VALUE_TOLERANCE:
            return field
        problems.append(f"as {kind}, the plaquette is stated as {stated:.8g}, but the links give {found:.8g}")
    raise InputError(f"{path} is damaged, or of another format: {'; '.join(problems)}")


def _hirep(stored: np.ndarray) -> np.ndarray:
    """From [t][x][y][z][mu = t, x, y, z]."""
    return stored.transpose(4, 1, 2, 3, 0, 5, 6)[[1, 2, 3, 0]]


def _ddalphaamg(stored: np.ndarray) -> np.ndarray:
    """From [t][z][y][x][mu = t, z, y, x]."""
    return stored.transpose(4, 3, 2, 1, 0, 5, 6)[::-1]


def _openqcd(stored: np.ndarray) -> np.ndarray:
    """Only the odd sites are stored, each with U_mu(x) and U_mu(x - mu) for mu = t, x, y, z."""
    extents = stored.shape[:4]
    if any(each % 2 for each in extents):
        raise InputError("the extents would have to be even")
    odd, links = np.indices(extents).sum(0) % 2 == 1, np.empty_like(stored)
    pairs, places = stored.reshape(math.prod(extents) // 2, 4, 2, 3, 3), np.array(np.nonzero(odd))
    for mu, behind in itertools.product(range(4), range(2)):
        shifted = places - behind * np.eye(4, dtype=int)[:, [mu]]
        links[(*shifted, mu)] = pairs[:, mu, behind]
    return _hirep(links)
