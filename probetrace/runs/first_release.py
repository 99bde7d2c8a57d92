"""Checkpoints and label caches of format 1, which knew a matrix by its position or its file's name."""

import hashlib
import json
import os
import re
from functools import cache
from typing import Any

from probetrace.data.ensemble import Ensemble
from probetrace.data.files import FileEnsemble
from probetrace.data.labels import Labeller, Method
from probetrace.data.splits import spread
from probetrace.data.user import UserEnsemble
from probetrace.estimators.baselines.hutchinson import noise_average
from probetrace.formats.paths import file_digest
from probetrace.linalg.arrays import CPU

_METHOD = re.compile(r"(\w+)(?: (\d+)x(\d+))? rtol=(\S+)(?: seed=(\d+))?( real)?")
_SPOT_CHECKS = 3


def positional_digest(ensemble: Ensemble) -> str:
    """Of the files in order, or of five digits of the first matrix, which every machine's rounding agrees on."""
    files = "".join(digest for _, digest in _files(ensemble).values())
    return hashlib.sha256(f"{ensemble.count} {files or _fingerprint(ensemble)}".encode()).hexdigest()


def _fingerprint(ensemble: Ensemble) -> str:
    return f"{abs(noise_average(ensemble.first.to(CPU), 1, 'gaussian', seed=0).value):.5e}"


def _files(ensemble: Ensemble) -> dict[str, tuple[int, str]]:
    """Each matrix's index and its file's digest, by its name below the files' common folder."""
    if not isinstance(ensemble, FileEnsemble):
        return {}
    root, digest, found = (
        os.path.commonpath([path.absolute().parent for path in ensemble.paths]),
        cache(file_digest),
        {},
    )
    for index in range(ensemble.count or 0):
        path, place = ensemble.locate(index)
        found[path.absolute().relative_to(root).as_posix() + ("" if place is None else f"[{place}]")] = (
            index,
            digest(path),
        )
    return found


def adopt_labels(labeller: Labeller, section: dict[str, Any]) -> None:
    """Ties old labels to their matrices' content, where the settings, the files' digests and a few remade labels agree.

    Nothing shows that a user's class still gives the same matrices, so its labels are made again.
    """
    ensemble, old = labeller.ensemble, labeller.cache.unchecked()
    if old is None or isinstance(ensemble, UserEnsemble):
        return
    (source, digests, methods), files = old, _files(ensemble)
    expected = {
        "ensemble": {key: value for key, value in section.items() if key != "data"},
        "target": labeller.target.kind,
    }
    if source != json.loads(json.dumps(expected if files else expected | {"the first matrix": _fingerprint(ensemble)})):
        return
    for name, labels in methods.items():
        if files:
            indices = {
                key: index for key, (index, digest) in files.items() if key in labels and digests.get(key) == digest
            }
        else:
            indices = {key: int(key) for key in labels}
        estimator, repeats, vectors, rtol, seed, _ = _METHOD.fullmatch(name).groups()  # type: ignore[union-attr]
        method = Method(estimator, int(vectors), int(repeats)) if vectors else labeller.exact
        if seed is not None and int(seed) != labeller.seed:
            continue
        tolerance = 100 * max(1e-8 if rtol == "default" else float(rtol), labeller.operator(0).accuracy)
        keys = list(indices)
        trials = [
            (labeller.make(method, indices[keys[n]], indices[keys[n]]), labels[keys[n]])
            for n in spread(range(len(keys)), _SPOT_CHECKS)
        ]
        if all(
            abs((new.value - stored.value).real)
            <= tolerance * abs(stored.value) + new.error * (method == labeller.exact)
            for new, stored in trials
        ):
            labeller.cache.store(
                f"{labeller.target.kind} {name}", {ensemble.key(indices[key]): labels[key] for key in keys}
            )
            labeller.cache.mark_checked(name, keys)
