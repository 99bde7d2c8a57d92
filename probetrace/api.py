"""Training from Python, in one call."""

import copy
import tempfile
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from probetrace.base import distributed, interrupts
from probetrace.base.errors import InputError
from probetrace.data.user import as_ensemble, file_patterns
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.target import COMPOSED, TargetKind
from probetrace.formats.yaml_text import parse_yaml
from probetrace.runs.catalogue import FROM_PYTHON, open_ensemble
from probetrace.runs.config import make_config
from probetrace.runs.folder import RunFolder
from probetrace.runs.run import run
from probetrace.runs.summary import closing_lines

_SOURCE = "probetrace.train"
# With more probes than this share of the rows, the exact trace is hardly dearer.
_LARGEST_SHARE = 0.3
_RECIPE_SECTIONS = {"probes", "walks", "training", "optimizer", "schedule"}


def train(
    matrices: Any,
    *,
    target: TargetKind | None = None,
    error: float | None = None,
    solve_seconds: float | None = None,
    out: str | Path | None = None,
    estimator: Estimator | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Any:
    """Find the quickest estimator of tr(M^-1), its diagonal or log det M that reaches an error on matrices like these.

    It tries the exact trace, a constant, colourings, closed walks, a row-wise network, learned probes and their unions,
    quickest first. It prints its choice, the reason, and when the time spent is repaid. The recipe is `auto.yaml`.

    Args:
        matrices: 8 or more similar matrices: a sequence, a pattern of file names, or a class with `__getitem__`.
        target: "inverse" for tr(M^-1), which is the default; "diagonal" for that of M^-1; "logdet"; or "matrix" for
            tr(M). That is the default for operators such as `inverse(M) @ B`, whose own trace is wanted.
        error: The standard deviation of (trace - estimate) to reach. By default it is 1% of that of the traces.
            For a diagonal it is the relative error in the 2-norm, and by default 1%.
        solve_seconds: The price of one solve, if in use yours are made by a dearer solver elsewhere.
        out: A new folder for the checkpoint, the summary, the labels and TensorBoard's events. By default none is kept.
        estimator: An `Estimator` to train, in place of a choice. A trained copy is returned.
        settings: Configuration keys to replace. A key of `probes`, `walks`, `training`, `optimizer` or `schedule`
            describes one estimator, which is then trained with no choice made, unless an `error` is given too.

    Returns:
        The calibrated module, which may be the exact trace. Use it as `model.estimate(probetrace.inverse(M))`, or
        with `probetrace.log(M)` for "logdet".

    Raises:
        InputError: For too few matrices, sizes far apart, a bad matrix or setting, or an `out` that holds a run.
        SolverError: For a singular matrix.

    >>> import numpy as np, probetrace
    >>> potentials = np.random.default_rng(0).uniform(3, 4, (61, 20))
    >>> *matrices, fresh = [np.diag(each) - np.eye(20, k=1) - np.eye(20, k=-1) for each in potentials]
    >>> model = train(matrices, error=0.01, settings={"training.updates": 20})
    Candidates, with their time for a matrix and their error on matrices left out of their fit:
    ...
    >>> bool(abs(model.estimate(probetrace.inverse(fresh)).value - np.linalg.inv(fresh).trace()) < 0.05)
    True
    """
    recipe = parse_yaml((resources.files("probetrace.configs") / "auto.yaml").read_text("utf-8"), _SOURCE)[0]
    wishes = {key: value for key, value in (("error", error), ("solve_seconds", solve_seconds)) if value is not None}
    sections = {key.partition(".")[0].lower() for key in settings or {}}
    if estimator is not None and (wishes or "plan" in sections):
        raise InputError("an error or a price asks for a choice among estimators, so it cannot come with an estimator")
    if target == "diagonal" and estimator is not None:
        raise InputError("train plans a diagonal itself; give a DiagonalModule to a TraceLearner to train your own")
    recipe["plan"] |= {key: value.item() if hasattr(value, "item") else value for key, value in wishes.items()}
    if estimator is not None or (sections & _RECIPE_SECTIONS and not wishes and "plan" not in sections):
        del recipe["plan"]
    patterns, overrides = file_patterns(matrices), dict(settings or {})
    recipe["ensemble"] = {"kind": FROM_PYTHON} if patterns is None else {"kind": "files", "data": patterns}
    given = as_ensemble(matrices) if patterns is None else None
    of_operators = given is not None and given.count != 0 and isinstance(given.fetch(0), COMPOSED)
    if of_operators and target not in (None, "matrix"):
        raise InputError(f'the target "{target}" is taken of plain matrices; leave it out for the traces of operators')
    recipe["target"] = target or ("matrix" if of_operators else "inverse")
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
