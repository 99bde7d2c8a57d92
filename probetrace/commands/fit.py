"""Learn probes from a configuration, calibrate them, and compare them with the baselines.

The run's folder gets last.ckpt, config.yaml, summary.json, the label cache and TensorBoard events.
`python -m probetrace.example` lists configurations to start from.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from probetrace.commands import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("fit", __doc__)
    cli.add_config_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run's folder (default: new, in lightning_logs/)")
    parser.add_argument("--resume", action="store_true", help="go on from the folder's checkpoint")
    arguments = parser.parse_args(argv)
    return cli.exit_status(lambda: _fit(arguments))


def _fit(arguments: argparse.Namespace) -> None:
    from probetrace.runs.config import read_config

    config = read_config(arguments.config, cli.overrides_of(arguments))

    from probetrace.runs.folder import RunFolder
    from probetrace.runs.run import run
    from probetrace.runs.summary import closing_lines

    folder = RunFolder(arguments.out, arguments.config.stem)
    with cli.working():
        summary = run(config, folder, arguments.resume)
    cli.say(f"{closing_lines(summary)}\nCheckpoint: {folder.checkpoint}")
