"""NERSC archive files: a text header of KEY = value lines, then the links."""

import codecs
import re
from pathlib import Path

import numpy as np

from probetrace.base.errors import InputError
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.formats.payload import Payload, parse_integer, verify_checksum, verify_stated

MAX_HEADER_BYTES = 1 << 20
ROWS = {"4D_SU3_GAUGE": 2, "4D_SU3_GAUGE_3X3": 3}
EXTENTS = ("DIMENSION_1", "DIMENSION_2", "DIMENSION_3", "DIMENSION_4")
KEYS = (*EXTENTS, "DATATYPE", "FLOATING_POINT", "CHECKSUM", "PLAQUETTE", "LINK_TRACE")


def recognises(start: bytes) -> bool:
    return start.removeprefix(codecs.BOM_UTF8).lstrip().upper().startswith(b"BEGIN_HEADER")


def count(path: Path) -> int:
    return 1


def read(path: Path, index: int, shape: tuple[int, ...] | None, name: str) -> GaugeField:
    header, offset = _read_header(path)
    missing = [key for key in (*EXTENTS, "DATATYPE") if key not in header]
    if missing:
        raise InputError(f"{path}: the NERSC header lacks {', '.join(missing)}")
    if header["DATATYPE"] not in ROWS:
        raise InputError(f"{path}: DATATYPE is {header['DATATYPE']}; expected {' or '.join(ROWS)}")
    extents = tuple(parse_integer(path, key, header[key]) for key in EXTENTS)
    # The first version of the format had only single precision, and no key for it.
    dtype = _number_type(path, header.get("FLOATING_POINT", "IEEE32"), offset)
    payload = Payload(path, extents, dtype, ROWS[header["DATATYPE"]])
    data = payload.read(offset, path.stat().st_size - offset)
    if "CHECKSUM" in header:
        stated = parse_integer(path, "CHECKSUM", header["CHECKSUM"], 16)
        verify_checksum(path, "CHECKSUM", stated, int(payload.words(data).sum(dtype=np.uint32)))
    field = payload.decode(data, name)
    if "PLAQUETTE" in header:
        verify_stated(path, "plaquette", header["PLAQUETTE"], field.plaquette())
    if "LINK_TRACE" in header:
        verify_stated(path, "link trace", header["LINK_TRACE"], field.link_trace())
    return field


def _read_header(path: Path) -> tuple[dict[str, str], int]:
    """The keys that matter, in capitals, and the offset of the payload."""
    with path.open("rb") as file:
        start = file.read(MAX_HEADER_BYTES)
    end = re.search(rb"^[ \t]*END_HEADER[ \t]*\r?\n", start, re.IGNORECASE | re.MULTILINE)
    if end is None:
        raise InputError(f"{path}: no END_HEADER line in the first {len(start)} bytes of this NERSC file")
    header: dict[str, str] = {}
    for number, line in enumerate(start[: end.start()].upper().splitlines(), 1):
        key, _, value = (part.strip() for part in line.decode("latin-1").partition("="))
        if key in KEYS and value and header.setdefault(key, value) != value:
            raise InputError(f"{path}, line {number}: {key} is given twice, as {header[key]} and as {value}")
    return header, end.end()


def _number_type(path: Path, text: str, offset: int) -> np.dtype:
    match = re.fullmatch(r"IEEE(32|64)(BIG|LITTLE)?", text)
    if match is None:
        raise InputError(f"{path}: FLOATING_POINT is {text}; expected IEEE32 or IEEE64, then BIG or LITTLE")
    big, little = (np.dtype(f"{order}f{int(match[1]) // 8}") for order in "><")
    if match[2]:
        return big if match[2] == "BIG" else little
    # Programs disagree on the byte order of a bare IEEE32, but only the right one gives the first row norm 1.
    with np.errstate(all="ignore"):
        norm = np.linalg.norm(np.fromfile(path, little, count=6, offset=offset))
    return little if abs(norm - 1) < 1e-4 else big
