"""LIME containers, in the ILDG and SciDAC conventions: records of XML around a big-endian payload."""

import math
import re
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from probetrace.base.errors import InputError
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.fields.geometry import checked_shape
from probetrace.lattice.formats.payload import Payload, parse_integer, rotated_xor, verify_checksum, verify_stated

MAGIC = bytes.fromhex("456789ab")
RECORD_HEADER = struct.Struct(">4s4xQ128s")  # magic, version and flags, length, type
MAX_TEXT_BYTES = 1 << 20
BINARY_TYPES = ("ildg-binary-data", "scidac-binary-data")
NUMBER_BYTES = {"32": 4, "F": 4, "64": 8, "D": 8}


class Record(NamedTuple):
    kind: str
    offset: int
    length: int


def recognises(start: bytes) -> bool:
    return start.startswith(MAGIC)


def count(path: Path) -> int:
    return len(_binary_positions(path, _records(path)))


def read(path: Path, index: int, shape: tuple[int, ...] | None, name: str) -> GaugeField:
    records = _records(path)
    bounds = [-1, *_binary_positions(path, records), len(records)]
    previous, position, following = bounds[index : index + 3]
    binary = records[position]
    # A layout holds until another replaces it; a plaquette precedes its own payload, and a checksum follows it.
    payload = _layout(path, records[:position], binary.length, shape)
    data = payload.read(binary.offset, binary.length)
    _verify_checksums(payload, data, _text(path, records[position:following], "scidac-checksum"))
    field = payload.decode(data, name)
    plaquette = re.search(r"plaquette\s*=\s*(\S+)", _text(path, records[previous + 1 : position], "xlf-info"))
    if plaquette:
        verify_stated(path, "plaquette", plaquette[1], field.plaquette())
    grid = _text(path, records[previous + 1 : position], "grid-format")
    for label, measure in ("plaquette", field.plaquette), ("link_trace", field.link_trace):
        # Grid leaves a zero where it has not measured.
        if (stated := _element(grid, label)) not in ("", "0"):
            verify_stated(path, label.replace("_", " "), stated, measure())
    return field


def _records(path: Path) -> list[Record]:
    records: list[Record] = []
    size, offset = path.stat().st_size, 0
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            header = file.read(RECORD_HEADER.size)
            if len(header) < RECORD_HEADER.size or not recognises(header):
                raise InputError(f"{path}: no whole LIME record header at byte {offset}; it is truncated or corrupt")
            _, length, kind = RECORD_HEADER.unpack(header)
            record = Record(kind.partition(b"\0")[0].decode("latin-1"), offset + len(header), length)
            if record.offset + length > size:
                raise InputError(
                    f"{path}: the record {record.kind!r} claims {length} bytes, but only {size - record.offset} "
                    "follow; the file is truncated"
                )
            records.append(record)
            offset = record.offset + length + -length % 8
    return records


def _binary_positions(path: Path, records: list[Record]) -> list[int]:
    positions = [position for position, record in enumerate(records) if record.kind in BINARY_TYPES]
    if not positions:
        raise InputError(f"{path}: this LIME file has no {' or '.join(BINARY_TYPES)} record")
    return positions


def _text(path: Path, records: list[Record], kind: str) -> str:
    """The contents of the last record of this kind, or nothing."""
    for record in reversed(records):
        if record.kind == kind:
            with path.open("rb") as file:
                file.seek(record.offset)
                return file.read(min(record.length, MAX_TEXT_BYTES)).decode("latin-1")
    return ""


def _element(xml: str, tag: str) -> str:
    # Real files carry XML that parsers refuse (a leading newline, a trailing NUL), and it is flat.
    match = re.search(f"<{tag}>([^<]*)<", xml)
    return match[1].strip() if match else ""


def _layout(path: Path, records: list[Record], length: int, shape: tuple[int, ...] | None) -> Payload:
    ildg = _text(path, records, "ildg-format")
    kind = _element(ildg, "field")
    if kind.lower() not in ("", "su3gauge"):
        raise InputError(f"{path}: the file holds a field of type {kind!r}, not su3gauge")
    extents = [_element(ildg, tag) for tag in ("lx", "ly", "lz", "lt")]
    if not any(extents):
        extents = _element(_text(path, records, "scidac-private-file-xml"), "dims").split()
    grid = _text(path, records, "grid-format")
    if not extents and (listed := re.search("<dimension>(.*?)</dimension>", grid, re.DOTALL)):
        extents = re.findall("<elem>([^<]*)<", listed[1])
    if extents:
        shape = tuple(parse_integer(path, "a lattice extent", extent) for extent in extents)
    if shape is None:
        raise InputError(f"{path}: the file does not state its lattice size; give it as shape=(x, y, z, t)")
    precision = _element(ildg, "precision") or _element(_text(path, records, "scidac-private-record-xml"), "precision")
    order = ">"
    if stated := re.fullmatch("IEEE(32|64)(BIG|LITTLE)?", _element(grid, "floating_point").upper()):
        precision, order = precision or stated[1], "<" if stated[2] == "LITTLE" else ">"
    if precision and precision not in NUMBER_BYTES:
        raise InputError(f"{path}: the precision is {precision!r}; expected 32, 64, F or D")
    # The four combinations of precision and row count all differ in size, so the length settles what is not stated.
    widths = [NUMBER_BYTES[precision]] if precision else [8, 4]
    shape = checked_shape(shape, str(path))
    layouts = [Payload(path, shape, np.dtype(f"{order}f{width}"), rows) for width in widths for rows in (3, 2)]
    return next((layout for layout in layouts if layout.n_bytes == length), layouts[0])


def _verify_checksums(payload: Payload, data: bytes, xml: str) -> None:
    if not xml:
        return
    sites = np.frombuffer(data, np.uint8).reshape(math.prod(payload.shape), -1)
    crcs = np.fromiter((zlib.crc32(site.data) for site in sites), np.uint32, len(sites))
    for tag, period in (("suma", 29), ("sumb", 31)):
        stated = parse_integer(payload.path, f"the checksum {tag}", _element(xml, tag), 16)
        verify_checksum(payload.path, tag, stated, rotated_xor(crcs, period))
