"""Train once for each combination of some keys' values, and plot the learning curves together.

It prints errors on the validation matrices, so that the test matrices stay unseen by your choice.
The runs share their labels. Repeat the command to resume: finished runs are kept, and others go on.

    python -m probetrace.sweep --config quickstart.yaml --vary 'labels.vectors=[100, 800]' --out sweep
"""

import argparse
import io
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from probetrace.base.errors import DivergenceError, InputError
from probetrace.commands import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("sweep", __doc__)
    cli.add_config_arguments(parser)
    parser.add_argument(
        "--vary", action="append", required=True, metavar="KEY=[A,B]", help="a key's values; repeatable"
    )
    parser.add_argument("--paired", action="store_true", help="step through the lists together, not through every mix")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the runs, sweep.json and sweep.png")
    arguments = parser.parse_args(argv)
    return cli.exit_status(lambda: _sweep(arguments))


def _combinations(arguments: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """The varied keys' values, by the name of each run's folder."""
    from probetrace.runs.config import parse_assignment

    varied = dict(parse_assignment(text, bare_list=True) for text in arguments.vary)
    lists = list(varied.values())
    if not all(lists) or (arguments.paired and len(set(map(len, lists))) > 1):
        raise InputError("each --vary needs at least one value, and with --paired the same number")
    combinations = [
        dict(zip(varied, values, strict=True))
        for values in (zip(*lists, strict=True) if arguments.paired else itertools.product(*lists))
    ]
    named = {_file_name(_label(each).replace(" ", "")): each for each in combinations}
    if len(named) < len(combinations):
        raise InputError("--vary lists the same value twice")
    return named


def _file_name(text: str) -> str:
    return re.sub(r"[^\w.=,+-]+", "_", text)


def _label(combination: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in combination.items())


def _sweep(arguments: argparse.Namespace) -> None:
    from probetrace.runs.config import read_config

    combinations, out = _combinations(arguments), arguments.out
    configs = {
        name: read_config(arguments.config, cli.overrides_of(arguments) | each) for name, each in combinations.items()
    }

    if any(each.settings.plan is not None for each in configs.values()):
        raise InputError(f"{arguments.config} has a plan, which has no learning curve to compare; run it with fit")

    from probetrace.base.distributed import on_first_rank
    from probetrace.base.storage import as_json, write_atomically
    from probetrace.estimators import checkpoint
    from probetrace.runs.folder import RunFolder
    from probetrace.runs.plots import learning_curves
    from probetrace.runs.run import run

    results = []
    with cli.working():
        for name, config in configs.items():
            config.settings.labels.cache = config.settings.labels.cache or str(out / "labels.sqlite")
            folder = RunFolder(out / name)
            try:
                summary = run(config, folder, resume=True)
            except DivergenceError as failure:
                summary = {"error": math.nan, "verdict": str(failure)}
            record = on_first_rank(lambda: checkpoint.load(folder.checkpoint).record)  # noqa: B023
            history = record["history"]
            results.append({"values": combinations[name], "folder": name, "history": history, "summary": summary})
            kept = {updates: error for updates, error, _ in history}.get(record["kept_update"])
            outcome = "diverged" if math.isnan(summary["error"]) else f"validation error {kept:.3g}"
            cli.say(f"{_label(combinations[name])}: {outcome}")
        picture = io.BytesIO()
        learning_curves({_label(each["values"]): each["history"] for each in results}).savefig(picture, dpi=100)
        on_first_rank(lambda: write_atomically(out / "sweep.json", as_json(results)))
        on_first_rank(lambda: write_atomically(out / "sweep.png", picture.getvalue()))
    cli.say(f"Curves: {out / 'sweep.png'}")
