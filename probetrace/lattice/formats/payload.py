"""What the SU(3) file formats share: a C-order array [t][z][y][x][mu][row][column][re, im], and checks on it."""

import math
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np

from probetrace.base.errors import InputError
from probetrace.formats.limits import require_memory
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.fields.geometry import checked_shape

# The file's bytes, the decoded links, the field's own copy and the temporaries of its checks.
PEAK_BYTES_PER_SITE = 4 * (4 * 9 * 16)
# Writers often measure in single precision, or before they round the links to it.
STATED_VALUE_TOLERANCE = 2e-6


@dataclass(frozen=True)
class Payload:
    """The layout of the links in a file. With two rows, the third follows from det U = 1."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    rows: int = 3

    def __post_init__(self) -> None:
        if len(checked_shape(self.shape, str(self.path))) != 4:
            raise InputError(f"{self.path}: an SU(3) file needs four extents (x, y, z, t), not {self.shape}")

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * 4 * self.rows * 3 * 2 * self.dtype.itemsize

    def read(self, offset: int, available: int) -> bytes:
        """The payload's bytes, once it is clear that the file holds exactly those and that they fit in memory."""
        extents = "x".join(map(str, self.shape))
        if available != self.n_bytes:
            raise InputError(
                f"{self.path}: a {extents} lattice with {self.rows} rows of {8 * self.dtype.itemsize}-bit numbers "
                f"takes {self.n_bytes} bytes, but the file holds {available}; it is truncated, or its header is wrong"
            )
        require_memory(math.prod(self.shape) * PEAK_BYTES_PER_SITE, f"{self.path}: a {extents} gauge field")
        with self.path.open("rb") as file:
            file.seek(offset)
            return file.read(available)

    def words(self, data: bytes) -> np.ndarray:
        """The payload as 32-bit words in its own byte order, which is what checksums run over."""
        return np.frombuffer(data, np.dtype("u4").newbyteorder(self.dtype.byteorder))

    def decode(self, data: bytes, name: str) -> GaugeField:
        complex_type = np.dtype(f"c{2 * self.dtype.itemsize}").newbyteorder(self.dtype.byteorder)
        stored = np.frombuffer(data, complex_type).reshape(*self.shape[::-1], 4, self.rows, 3)
        links = np.empty((4, *self.shape, 3, 3), np.complex128)
        with np.errstate(all="ignore"):  # GaugeField reports garbage by name
            links[..., : self.rows, :] = stored.transpose(4, 3, 2, 1, 0, 5, 6)
            if self.rows == 2:
                links[..., 2, :] = np.cross(links[..., 0, :], links[..., 1, :]).conj()
        return GaugeField(links, name)


def rotated_xor(words: np.ndarray, period: int) -> int:
    """The XOR over i of word i rotated left by i mod `period` bits: the checksum of MILC and SciDAC."""
    whole = len(words) - len(words) % period
    folded = np.bitwise_xor.reduce(words[:whole].reshape(-1, period), axis=0)
    folded[: len(words) - whole] ^= words[whole:]
    total = 0
    for bits, word in enumerate(folded.tolist()):
        total ^= (word << bits | word >> (32 - bits)) & 0xFFFFFFFF
    return total


def verify_checksum(path: Path, label: str, stated: int, computed: int) -> None:
    if stated != computed:
        raise InputError(f"{path}: the checksum ({label}) is stated as {stated:08x}, but the data give {computed:08x}")


def verify_stated(path: Path, label: str, text: str, computed: float) -> None:
    """Compare a measured value with the header's, to the digits that the header prints."""
    try:
        stated = Decimal(text.upper().replace("D", "E"))
    except InvalidOperation:
        stated = Decimal("NaN")
    if not stated.is_finite():
        raise InputError(f"{path}: the {label} is stated as {text!r}, which is not a number")
    # A bare "1" or "0" is an exact value with its zeros left off, not one rounded to a whole number.
    last_digit = 10.0 ** min(int(stated.as_tuple().exponent), -3)
    if abs(float(stated) - computed) > max(last_digit, STATED_VALUE_TOLERANCE):
        raise InputError(f"{path}: the {label} is stated as {text}, but the links give {computed:.10f}")


def parse_integer(path: Path, label: str, text: str, base: int = 10) -> int:
    try:
        return int(text, base)
    except ValueError:
        kind = "hexadecimal" if base == 16 else "whole"
        raise InputError(f"{path}: {label} is {text[:40]!r}, which is not a {kind} number") from None
