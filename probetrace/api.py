"""Training from Python, in one call."""

import copy
import tempfile
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from probetrace.base import distributed, interrupts
from probetrace.data.user import as_ensemble, file_patterns
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.target import TargetKind
from probetrace.formats.yaml_text import parse_yaml
from probetrace.runs.catalogue import FROM_PYTHON, open_ensemble
from probetrace.runs.config import make_config
from probetrace.runs.folder import RunFolder
from probetrace.runs.run import run
from probetrace.runs.summary import closing_lines

_SOURCE = "probetrace.train"
# With more probes than this share of the rows, the exact trace is hardly dearer.
_LARGEST_SHARE = 0.3


def train(
    matrices: Any,
    *,
    target: TargetKind = "inverse",
    out: str | Path | None = None,
    estimator: Estimator | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Any:
    """Learn probes p for which the sum of p^H M^-1 p is tr(M^-1) on matrices like these.

    It splits the matrices, labels them, trains and calibrates, shows its progress, and prints how the result compares
    with every baseline on matrices that it held out. The recipe is that of `files.yaml`.

    Args:
        matrices: 8 or more matrices of one size: a sequence, a pattern of file names, or a class with `__getitem__`.
        target: "inverse" for tr(M^-1), or "matrix" for tr(M).
        out: A new folder for the checkpoint, the summary, the labels and TensorBoard's events. By default none is kept.
        estimator: An `Estimator` of your own, to train in place of probes. A trained copy is returned.
        settings: Configuration keys to replace, such as `{"probes.count": 8}`.

    Returns:
        The calibrated module. Use it as `model.estimate(probetrace.inverse(M))`.

    Raises:
        InputError: For too few matrices, mixed sizes, a bad matrix or setting, or an `out` that holds a run.
        SolverError: For a singular matrix.

    >>> import numpy as np, probetrace
    >>> potentials = np.random.default_rng(0).uniform(3, 4, (61, 20))
    >>> *matrices, fresh = [np.diag(each) - np.eye(20, k=1) - np.eye(20, k=-1) for each in potentials]
    >>> model = train(matrices, settings={"training.updates": 20})
    Error on 6 matrices that neither training nor calibration saw:
    ...
    >>> bool(abs(model.estimate(probetrace.inverse(fresh)).value - np.linalg.inv(fresh).trace()) < 0.01)
    True
    """
    recipe = parse_yaml((resources.files("probetrace.configs") / "files.yaml").read_text("utf-8"), _SOURCE)[0]
    patterns, overrides = file_patterns(matrices), {"target": target, **(settings or {})}
    recipe["ensemble"] = {"kind": FROM_PYTHON} if patterns is None else {"kind": "files", "data": patterns}
    given = as_ensemble(matrices) if patterns is None else None
    with distributed.process_group(), interrupts.as_keyboard_interrupt(), tempfile.TemporaryDirectory() as scratch:
        trial = make_config(recipe | {"probes": {}}, _SOURCE, overrides)
        with trial.located():
            first = open_ensemble(trial.settings, 0, given).first
        recipe["probes"]["count"] = min(recipe["probes"]["count"], max(int(_LARGEST_SHARE * first.size), 1))
        recipe["probes"]["align"] = first.matrix() is not None and not (
            trial.settings.probes.cell or trial.settings.training.symmetries
        )
        folder = RunFolder(Path(out or scratch), quiet=out is None)
        summary = run(make_config(recipe, _SOURCE, overrides), folder, False, given, copy.deepcopy(estimator))
        if distributed.rank() == 0:
            print(closing_lines(summary), flush=True)
        return folder.model
