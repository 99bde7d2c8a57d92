"""Which matrices a checkpoint was made from, and how to find them again."""

from typing import Any

from probetrace.data.ensemble import Ensemble
from probetrace.data.identity import key_of
from probetrace.data.splits import BLOCKS, Splits, contiguous, without_repeats
from probetrace.estimators.target import COMPOSED
from probetrace.runs.first_release import positional_digest
from probetrace.runs.settings import Settings


def block_sizes(settings: Settings) -> list[int | None]:
    return [settings.pool.size, *(getattr(settings.holdout, name) for name in BLOCKS[1:])]


def data_record(ensemble: Ensemble, splits: Splits) -> dict[str, Any]:
    """Seeded matrices are known by their indices, and all others by their content."""
    blocks = {name: getattr(splits, name) for name in BLOCKS}
    record: dict[str, Any] = {
        "of_operators": isinstance(ensemble.first, COMPOSED),
        "splits": {name: [min(each, default=0), max(each, default=-1) + 1] for name, each in blocks.items()},
    }
    if ensemble.seeded:
        return record | {"data_digest": positional_digest(ensemble)}
    members = {name: [ensemble.key(index) for index in each] for name, each in blocks.items()}
    digest = key_of(sorted(_places(ensemble, record)))
    return record | {"data_digest": digest, "members": members, "correlation": splits.correlation}


def recorded_splits(record: dict[str, Any], ensemble: Ensemble, settings: Settings) -> Splits | None:
    """None unless the ensemble holds just the recorded matrices."""
    if "members" in record:
        places = _places(ensemble, record)
        if key_of(sorted(places)) != record["data_digest"]:
            return None
        blocks = ([places[key] for key in record["members"][name]] for name in BLOCKS)
        return Splits._make([*blocks, record["correlation"]])
    if positional_digest(ensemble) != record["data_digest"]:
        return None
    stored = Splits._make([*_ranges(record), 0.0]) if "splits" in record else None
    return without_repeats(ensemble, stored or contiguous(ensemble.count, block_sizes(settings)))


def trained_on(record: dict[str, Any], ensemble: Ensemble, settings: Settings) -> set[str]:
    """The keys of the matrices that shaped a model, in its own run or in one that it started from."""
    keys = set(record.get("inherited", ()))
    if "members" in record:
        return keys.union(record["members"]["pool"], record["members"]["validation"])
    splits = None if ensemble.seeded or "data_digest" not in record else recorded_splits(record, ensemble, settings)
    return keys.union([] if splits is None else map(ensemble.key, [*splits.pool, *splits.validation]))


def _ranges(record: dict[str, Any]) -> list[range]:
    return [range(*record["splits"][name]) for name in BLOCKS]


def _places(ensemble: Ensemble, record: dict[str, Any]) -> dict[str, int]:
    indices = range(ensemble.count) if ensemble.count else [index for each in _ranges(record) for index in each]
    ensemble.survey(indices)
    return {ensemble.key(index): index for index in reversed(indices)}
