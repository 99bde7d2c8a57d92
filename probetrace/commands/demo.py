"""Train on generated matrices, race the result against its rivals, and write the report. It takes a minute or two."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from probetrace.commands import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("demo", __doc__)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run's folder (default: new, in lightning_logs/)")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="replace a key of demo.yaml")
    arguments = parser.parse_args(argv)
    return cli.exit_status(lambda: _demo(arguments))


def _demo(arguments: argparse.Namespace) -> None:
    cli.say(
        "Each matrix describes diffusion through its own random cube. probetrace computes the exact trace of the\n"
        "inverse for a few dozen of them, and learns from those the quickest way to 1% of the traces' spread.\n"
        "The first run also compiles its kernels."
    )
    from probetrace.base.distributed import on_first_rank
    from probetrace.base.shipped import shipped
    from probetrace.runs.config import parse_assignment, read_config
    from probetrace.runs.folder import RunFolder
    from probetrace.runs.page import write_report
    from probetrace.runs.run import run
    from probetrace.runs.summary import closing_lines

    config, folder = (
        read_config(shipped("configs", "demo.yaml"), dict(map(parse_assignment, arguments.set))),
        RunFolder(arguments.out, "demo"),
    )
    with cli.working():
        summary = run(config, folder, False)
        on_first_rank(lambda: write_report(summary, str(folder.checkpoint), folder.path))
    gain = summary["rival_seconds"] / (summary["seconds"] or float("nan"))
    cli.say(
        f"{closing_lines(summary)}\n\n"
        + f"At equal error that is {gain:.0f} times quicker than the best rival.\n" * (gain >= 1.5)
        + f"Open the report:  {folder.path / 'report.html'}\n"
        + f"See the curves:   tensorboard --logdir {folder.path.parent}\n"
        "Your own files:   probetrace fit --config auto --data 'DIR/*.mtx'"
    )
