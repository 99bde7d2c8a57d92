"""Which matrices train, which stop training, which calibrate and which judge. No matrix has two of these jobs."""

import itertools
import warnings
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from probetrace.base.errors import InputError, ProbetraceWarning, SettingError
from probetrace.data.ensemble import Ensemble

FEWEST_MATRICES = 8
BLOCKS = ("pool", "validation", "calibration", "test")
# In an endless ensemble the held-out blocks lie beyond any pool, so runs with different pools share them.
_BLOCK_SPACING = 10**9
_ENDLESS = (10_000, 100, 1000, 500)
_FRACTIONS = (0.1, 0.15, 0.1)
# Two copies of a matrix differ by at most single precision's rounding, and by far less than two matrices do.
_ROUNDING, _OF_THE_SPREAD = 3e-7, 1e-3
# A chain's neighbours are at least this correlated, and its steps go in at least this many directions.
_CHAIN_CORRELATION, _CHAIN_DIRECTIONS = 0.25, 4


class Splits(NamedTuple):
    pool: Sequence[int]
    validation: Sequence[int]
    calibration: Sequence[int]
    test: Sequence[int]
    #: Between neighbours within a block, if they are steps of a Markov chain.
    correlation: float = 0.0

    @property
    def indices(self) -> list[int]:
        return [index for name in BLOCKS for index in getattr(self, name)]


def split(
    ensemble: Ensemble,
    sizes: Sequence[int | None] = (None,) * 4,
    order: Literal["auto", "given", "content"] = "auto",
    trained_on: Collection[str] = (),
) -> Splits:
    """`sizes` are those of the four blocks, or None for a default. No key in `trained_on` is held out.

    Matrices are dealt out by their content, so that each block is a fair sample however they were named or ordered.
    A Markov chain is cut into stretches instead, or each held-out matrix would have a near twin in the pool.
    """
    if ensemble.count is None:
        return without_repeats(ensemble, contiguous(None, sizes), trained_on)
    indices = distinct(ensemble, range(ensemble.count))
    sketches = np.array([each.sketch for each in ensemble.survey(indices)])
    correlation = 0.0 if order == "content" else chain_correlation(sketches)
    if order != "given" and not correlation:
        indices.sort(key=ensemble.key)
    indices.sort(key=lambda index: ensemble.key(index) not in trained_on)
    places = contiguous(len(indices), sizes)
    blocks = ([indices[place] for place in getattr(places, name)] for name in BLOCKS)
    return without_repeats(ensemble, Splits._make([*blocks, correlation]), trained_on)


def contiguous(count: int | None, sizes: Sequence[int | None]) -> Splits:
    if count is None:
        lengths = [size or default for size, default in zip(sizes, _ENDLESS, strict=True)]
        return Splits._make(
            [*(range(n * _BLOCK_SPACING, n * _BLOCK_SPACING + size) for n, size in enumerate(lengths)), 0.0]
        )
    if count < FEWEST_MATRICES:
        raise InputError(f"the ensemble has {count} distinct matrices, but training needs at least {FEWEST_MATRICES}")
    pool, *held = sizes
    lengths = [size or min(max(2, round(part * count)), 1000) for size, part in zip(held, _FRACTIONS, strict=True)]
    left = count - sum(lengths)
    if left < 1:
        raise SettingError("holdout", f"takes {sum(lengths)} matrices, which leaves none of the {count} to train on")
    if pool is not None and pool > left:
        raise SettingError("pool.size", f"is {pool}, but only {left} of the {count} matrices are not held out")
    middle, last = left + lengths[0], count - lengths[2]
    return Splits(range(pool or left), range(left, middle), range(middle, last), range(last, count))


def calibration_split(ensemble: Ensemble, wanted: int, trained_on: Collection[str]) -> Splits:
    """For a model that is trained already: `wanted` matrices to calibrate on, and as many to judge by."""
    if ensemble.count is None:
        blocks = contiguous(None, (1, 2, wanted, wanted))._replace(pool=range(0), validation=range(0))
        return without_repeats(ensemble, blocks, trained_on)
    indices = [index for index in distinct(ensemble, range(ensemble.count)) if ensemble.key(index) not in trained_on]
    if len(indices) < 4:
        raise InputError(f"the ensemble has {len(indices)} matrices that training did not see, but calibration needs 4")
    correlation = chain_correlation(np.array([each.sketch for each in ensemble.survey(indices)]))
    indices, wanted = indices if correlation else sorted(indices, key=ensemble.key), min(wanted, len(indices) // 2)
    return Splits([], [], indices[:wanted], indices[-wanted:], correlation)


def without_repeats(ensemble: Ensemble, splits: Splits, trained_on: Collection[str] = ()) -> Splits:
    """Leaves the pool as it is, and takes from the other blocks each matrix that has a job already."""
    if ensemble.seeded:
        return splits
    fresh = {index for index in distinct(ensemble, splits.indices) if ensemble.key(index) not in trained_on}
    held = {name: [index for index in getattr(splits, name) if index in fresh] for name in BLOCKS[1:]}
    for name, block in held.items():
        if len(block) < min(len(getattr(splits, name)), 2):
            raise InputError(
                f"only {len(block)} {name} matrices differ from those that train; more matrices are needed"
            )
    return Splits(splits.pool, held["validation"], held["calibration"], held["test"], splits.correlation)


def distinct(ensemble: Ensemble, indices: Sequence[int]) -> list[int]:
    """The first of each set of copies: under another name, in another precision or, for a field, in another gauge."""
    identities = dict(zip(indices, ensemble.survey(indices), strict=True))
    first_with_key = {identities[index].key: index for index in reversed(indices)}
    firsts = [index for index in indices if first_with_key[identities[index].key] == index]
    sketches = np.array([identities[index].sketch for index in firsts])
    size, scatter = (np.median(np.linalg.norm(each, axis=1)) for each in (sketches, sketches - sketches.mean(axis=0)))
    pairs = KDTree(sketches).query_pairs(min(_ROUNDING * size, _OF_THE_SPREAD * scatter), output_type="ndarray")
    kept = list(itertools.compress(firsts, ~np.isin(np.arange(len(firsts)), pairs[:, 1])))
    if len(kept) < len(indices):
        example = ensemble.name(min(set(indices) - set(kept)))
        message = f"{len(indices) - len(kept)} of {len(indices)} matrices repeat others, as {example} does"
        warnings.warn(f"{message}; each is used for one job only", ProbetraceWarning, stacklevel=2)
    return kept


def chain_correlation(sketches: np.ndarray) -> float:
    """The correlation of neighbours if the sequence wanders like a Markov chain, or else 0.

    A chain's steps go in many directions, which those of a sweep over a few parameters do not. And its distances grow
    over two steps, also across its main directions, which those of independent draws along a sweep do not.
    """
    if len(sketches) < FEWEST_MATRICES:
        return 0.0
    steps = np.diff(sketches, axis=0)
    directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    if len(steps) ** 2 / np.sum((directions.T @ directions) ** 2) <= _CHAIN_DIRECTIONS:
        return 0.0
    centred = sketches - sketches.mean(axis=0)
    main = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, : min(_CHAIN_DIRECTIONS, len(sketches) // 10)]
    if _growth(steps - steps @ main @ main.T) <= _CHAIN_CORRELATION:
        return 0.0
    return float(np.clip(_growth(steps), _CHAIN_CORRELATION, 0.99))


def _growth(steps: np.ndarray) -> float:
    """The mean square of two steps over that of one, less 1: the correlation of an autoregressive chain."""
    squares = [np.sum(each**2, axis=1) for each in (steps[1:] + steps[:-1], steps)]
    return float(stats.trim_mean(squares[0], 0.1) / stats.trim_mean(squares[1], 0.1)) - 1


def spread(indices: Sequence[int], most: int) -> list[int]:
    """Up to `most` of the indices, evenly spaced."""
    count = min(most, len(indices))
    return [indices[n * len(indices) // count] for n in range(count)]
