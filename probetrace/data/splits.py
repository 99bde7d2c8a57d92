"""Which matrices train, which stop training, which calibrate and which judge. No matrix has two of these jobs."""

from typing import NamedTuple

from probetrace.base.errors import InputError
from probetrace.runs.binding import SettingError
from probetrace.runs.settings import Holdout

FEWEST_MATRICES = 8
# In an endless ensemble the held-out blocks lie beyond any pool, so runs with different pools share them.
_BLOCK_SPACING = 10**9
_ENDLESS = {"pool": 10_000, "validation": 100, "calibration": 1000, "test": 500}
_FRACTIONS = {"validation": 0.1, "calibration": 0.15, "test": 0.1}


class Splits(NamedTuple):
    """Contiguous blocks, since neighbours in a Markov chain are correlated."""

    pool: range
    validation: range
    calibration: range
    test: range


def split(count: int | None, pool: int | None, holdout: Holdout) -> Splits:
    if count is None:
        sizes = [pool or _ENDLESS["pool"], *(getattr(holdout, name) or _ENDLESS[name] for name in _FRACTIONS)]
        return Splits(*(range(n * _BLOCK_SPACING, n * _BLOCK_SPACING + size) for n, size in enumerate(sizes)))
    if count < FEWEST_MATRICES:
        raise InputError(f"the ensemble has {count} matrices, but training needs at least {FEWEST_MATRICES}")
    sizes = [getattr(holdout, name) or min(max(2, round(part * count)), 1000) for name, part in _FRACTIONS.items()]
    left = count - sum(sizes)
    if left < 1:
        raise SettingError("holdout", f"takes {sum(sizes)} matrices, which leaves none of the {count} to train on")
    if pool is not None and pool > left:
        raise SettingError("pool.size", f"is {pool}, but only {left} of the {count} matrices are not held out")
    middle, last = left + sizes[0], count - sizes[2]
    return Splits(range(pool or left), range(left, middle), range(middle, last), range(last, count))


def calibration_split(count: int | None, wanted: int) -> Splits:
    """For probes that are trained already: `wanted` matrices to calibrate on, and as many to judge by."""
    if count is None:
        return split(None, 1, Holdout(2, wanted, wanted))._replace(pool=range(0), validation=range(0))
    if count < 4:
        raise InputError(f"the ensemble has {count} matrices, but calibration needs at least 4")
    wanted = min(wanted, count // 2)
    return Splits(range(0), range(0), range(wanted), range(count - wanted, count))


def spread(indices: range, most: int) -> list[int]:
    """Up to `most` of the indices, evenly spaced."""
    count = min(most, len(indices))
    return [indices[n * len(indices) // count] for n in range(count)]
