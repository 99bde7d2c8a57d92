"""Gauge fields in .npy files: U(1) angles or complex links, one field or a stack of them."""

from pathlib import Path

import numpy as np

from probetrace.base.errors import InputError
from probetrace.formats.arrays import read_npy
from probetrace.formats.limits import require_memory
from probetrace.lattice.fields.field import GaugeField

PEAK_BYTES_PER_ENTRY = 4 * 16


def recognises(start: bytes) -> bool:
    return start.startswith(b"\x93NUMPY")


def count(path: Path) -> int:
    return len(_stack(path))


def read(path: Path, index: int, shape: tuple[int, ...] | None, name: str) -> GaugeField:
    values = _stack(path)[index]
    require_memory(values.size * PEAK_BYTES_PER_ENTRY, name)
    return GaugeField(values, name) if np.iscomplexobj(values) else GaugeField.from_angles(values, name)


def _stack(path: Path) -> np.ndarray:
    """The file mapped into memory, with a first axis that counts its fields."""
    array = read_npy(path, mmap=True)
    directions_by_rank = {5: 2, 7: 4} if np.iscomplexobj(array) else {3: 2}
    for stack in (array[None], array):
        if stack.size and stack.ndim > 1 and directions_by_rank.get(stack.ndim - 1) == stack.shape[1]:
            return stack
    raise InputError(
        f"{path}: {array.dtype} of shape {array.shape} is not a gauge field; expected real angles (2, X, T), or "
        "complex links (2, X, T, N, N) or (4, X, Y, Z, T, N, N), or a stack of these along a first axis"
    )
