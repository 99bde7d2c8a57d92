"""Random numbers as pure functions of (seed, purpose, counter), so that any run can resume at any point."""

import zlib
from functools import lru_cache

import numpy as np

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def scramble(state: np.ndarray) -> np.ndarray:
    """The SplitMix64 output function."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@lru_cache(maxsize=64)
def _origin(seed: int, purpose: str) -> np.ndarray:
    return scramble(scramble(np.array([seed % 2**64], np.uint64) + GOLDEN) ^ np.uint64(zlib.crc32(purpose.encode())))


def keys(seed: int, purpose: str, counters: np.ndarray) -> np.ndarray:
    """An independent 64-bit number for each counter."""
    return scramble(_origin(seed, purpose) + np.asarray(counters).astype(np.uint64) * GOLDEN)


def choices(seed: int, purpose: str, counters: np.ndarray, among: int) -> np.ndarray:
    return (keys(seed, purpose, counters) % np.uint64(among)).astype(np.int64)


def derived(seed: int, purpose: str, counter: int = 0) -> int:
    return int(keys(seed, purpose, np.array([counter]))[0])
