"""Quadratic forms of an operator with many vectors, a cache-sized block at a time, and the noise to put in them."""

from collections.abc import Callable
from numbers import Integral
from typing import Literal, get_args

import numpy as np
import torch

from probetrace.base.errors import InputError
from probetrace.linalg.operators import Operator, column_blocks

Noise = Literal["rademacher", "gaussian", "z4"]

SIGNS_OF_BYTE = 1.0 - 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)


def require_count(name: str, count: int, least: int = 1) -> None:
    if not isinstance(count, Integral) or count < least:
        raise InputError(f"{name} is {count!r}, but must be a whole number of at least {least}")


def applied(operator: Operator, vectors: np.ndarray) -> np.ndarray:
    return operator.act(torch.from_numpy(vectors)).numpy()


def column_dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", left.conj(), right)


def forms_in_blocks(operator: Operator, count: int, vectors: Callable[[range], np.ndarray]) -> np.ndarray:
    """v^H A v for `count` vectors, of which `vectors(numbers)` makes a block."""
    operator.expect(count)
    blocks = map(vectors, column_blocks(operator.size, count))
    return np.concatenate([column_dots(block, applied(operator, block)) for block in blocks])


def noise_block(noise: Noise, generator: np.random.Generator, size: int, count: int) -> np.ndarray:
    """Columns z with E[z z^H] = 1 and |z|^2 = size, so that the identity's trace comes out exactly."""
    if noise not in get_args(Noise):
        raise InputError(f"noise is {noise!r}, but must be one of {', '.join(get_args(Noise))}")
    if noise == "gaussian":
        block = generator.standard_normal((size, count))
        return block * (np.sqrt(size) / np.linalg.norm(block, axis=0))
    if noise == "z4":
        return np.array([1, 1j, -1, -1j])[generator.integers(4, size=(size, count), dtype=np.uint8)]
    random_bytes = np.frombuffer(generator.bytes(-(-size * count // 8)), np.uint8)
    return SIGNS_OF_BYTE.take(random_bytes, axis=0).ravel()[: size * count].reshape(size, count)


def natural_noise(operator: Operator) -> Noise:
    """The noise with the least variance for one solve's cost."""
    return "z4" if operator.dtype.is_complex else "rademacher"
