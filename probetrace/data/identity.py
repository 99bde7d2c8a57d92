"""A matrix is known by its content, never by its name, its position or its Python identity."""

import hashlib
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from probetrace.linalg.operators import Operator

_SKETCH_LENGTH = 64


class Identity(NamedTuple):
    """`key` changes with any bit of the content. `sketch` is a random projection, so near for near matrices."""

    key: str
    sketch: np.ndarray


def key_of(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:24]


@lru_cache(maxsize=8)
def _noise(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((2, size))


def sketch_of(values: np.ndarray) -> np.ndarray:
    weighted = values.ravel() * _noise(values.size)[1]
    folded = np.pad(weighted, (0, -len(weighted) % _SKETCH_LENGTH)).reshape(-1, _SKETCH_LENGTH).sum(axis=0)
    return np.concatenate([folded.real, folded.imag])


def identify(matrix: Operator) -> Identity:
    """The same for every way of storing one matrix. A matrix-free one is known by its product with a fixed vector."""
    entries, vector = matrix.matrix(), _noise(matrix.size)[0]
    if entries is None:
        image = matrix.act(torch.from_numpy(vector[:, None])).numpy()
        return Identity(key_of("image", image), sketch_of(image))
    if not entries.data.all():
        entries = sp.csr_matrix(entries, copy=True)
        entries.eliminate_zeros()
    values = entries.data.astype(complex) if entries.data.imag.any() else entries.data.real.astype(float)
    key = key_of(entries.indptr.astype(np.int64), entries.indices.astype(np.int64), values + 0)
    return Identity(key, sketch_of(entries @ vector))
