"""Learn probes from a configuration, calibrate them, and compare them with the baselines.

The run's folder gets last.ckpt, config.yaml, summary.json, the label cache and TensorBoard events.
`python -m probetrace.example` lists configurations to start from.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from probetrace import cli


def add_config_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="a YAML configuration")
    parser.add_argument("--data", nargs="+", metavar="GLOB", help="the files to train on (ensemble.data)")
    parser.add_argument("--updates", type=cli.whole_number, metavar="N", help="how long to train (training.updates)")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="replace any key; repeatable")


def overrides_of(arguments: argparse.Namespace) -> dict[str, Any]:
    from probetrace.config import parse_assignment

    overrides = dict(map(parse_assignment, arguments.set))
    if arguments.data:
        overrides["ensemble.data"] = arguments.data[0] if len(arguments.data) == 1 else arguments.data
    if arguments.updates is not None:
        overrides["training.updates"] = arguments.updates
    return overrides


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("fit", __doc__)
    add_config_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the run's folder (default: new, in lightning_logs/)")
    parser.add_argument("--resume", action="store_true", help="go on from the folder's checkpoint, bit for bit")
    arguments = parser.parse_args(argv)
    return cli.exit_status(lambda: _fit(arguments))


def _fit(arguments: argparse.Namespace) -> None:
    from probetrace.config import read_config

    config = read_config(arguments.config, overrides_of(arguments))

    from probetrace.evaluation.assessment import closing_lines
    from probetrace.evaluation.folder import RunFolder
    from probetrace.training.run import run

    folder = RunFolder(arguments.out, arguments.config.stem)
    with cli.working(config.settings.device):
        summary = run(config, folder, arguments.resume)
    cli.say(f"{closing_lines(summary)}\nCheckpoint: {folder.checkpoint}")


if __name__ == "__main__":
    sys.exit(main())
