"""MILC version 5 files: a 96-byte binary header, then the links in single precision."""

import struct
from pathlib import Path

import numpy as np

from probetrace.base.errors import InputError
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.formats.payload import Payload, rotated_xor, verify_checksum

MAGIC = 20103
BYTE_ORDERS = {struct.pack(f"{order}i", MAGIC): order for order in "<>"}
HEADER = "4x4i64xi2I"  # magic, extents, time stamp, site order, checksums
HEADER_BYTES = 96


def recognises(start: bytes) -> bool:
    return start[:4] in BYTE_ORDERS


def count(path: Path) -> int:
    return 1


def read(path: Path, index: int, shape: tuple[int, ...] | None, name: str) -> GaugeField:
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    if len(header) < HEADER_BYTES:
        raise InputError(f"{path}: truncated after {len(header)} of the {HEADER_BYTES} bytes of a MILC header")
    order = BYTE_ORDERS[header[:4]]
    *extents, site_order, sum29, sum31 = struct.unpack(order + HEADER, header)
    if site_order != 0:
        raise InputError(f"{path}: the sites are not in natural order; have MILC write the file with save_serial")
    payload = Payload(path, tuple(extents), np.dtype(f"{order}f4"))
    data = payload.read(HEADER_BYTES, path.stat().st_size - HEADER_BYTES)
    for period, stated in ((29, sum29), (31, sum31)):
        verify_checksum(path, f"sum{period}", stated, rotated_xor(payload.words(data), period))
    return payload.decode(data, name)
