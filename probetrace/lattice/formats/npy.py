"""Gauge fields in .npy files: U(1) angles or complex links, one field or a stack of them."""

import io
from pathlib import Path

import numpy as np

from probetrace.base.errors import InputError
from probetrace.formats.arrays import MAGIC, read_npy, read_npy_stream
from probetrace.formats.compression import COMPRESSED, expanded
from probetrace.formats.limits import require_memory
from probetrace.lattice.fields.field import GaugeField, plaquettes

PEAK_BYTES_PER_ENTRY = 6 * 16
# The other order of the axes is taken if its plaquette is larger by so many times the noise of random links.
_CLEAR = 8


def recognises(start: bytes) -> bool:
    return start.startswith((MAGIC, *COMPRESSED))


def count(path: Path) -> int:
    return len(_stack(path))


def read(path: Path, index: int, shape: tuple[int, ...] | None, name: str) -> GaugeField:
    values = _stack(path)[index]
    require_memory(values.size * PEAK_BYTES_PER_ENTRY, name)
    if not np.iscomplexobj(values):
        return GaugeField.from_angles(values, name)
    if values.ndim != 7:
        return GaugeField(values if values.ndim == 5 else values[..., None, None], name)
    # PyQUDA's axes run T, Z, Y, X. Read in the wrong order, links are far from their neighbours.
    theirs = values.transpose(0, 4, 3, 2, 1, 5, 6)
    with np.errstate(all="ignore"):
        ours = plaquettes(values).real
        is_smoother = plaquettes(theirs).real.mean() > ours.mean() + _CLEAR * ours.std() / ours.size**0.5 + 1e-6
    return GaugeField(theirs if is_smoother or shape == theirs.shape[1:5] != values.shape[1:5] else values, name)


def _stack(path: Path) -> np.ndarray:
    """The file mapped into memory, or else expanded, with a first axis that counts its fields."""
    with path.open("rb") as file:
        if (stream := expanded(file, str(path))) is file:
            array = read_npy(path, mmap=True)
        else:
            size = stream.seek(0, io.SEEK_END)
            stream.seek(0)
            array = read_npy_stream(stream, size, str(path))
    directions_by_rank = {3: 2, 5: 2, 7: 4} if np.iscomplexobj(array) else {3: 2}
    for stack in (array[None], array):
        if stack.size and stack.ndim > 1 and directions_by_rank.get(stack.ndim - 1) == stack.shape[1]:
            return stack
    raise InputError(
        f"{path}: {array.dtype} of shape {array.shape} is not a gauge field; expected real angles (2, X, T), or "
        "complex links (2, X, T), (2, X, T, N, N) or (4, X, Y, Z, T, N, N), or a stack of these along a first axis"
    )
