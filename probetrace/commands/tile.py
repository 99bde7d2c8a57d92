"""Repeat a checkpoint's probes over a larger lattice, and calibrate them there on a few matrices.

Generated ensembles are made at the new shape. For files, name the large ones with --data.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from probetrace.commands import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("tile", __doc__)
    cli.add_checkpoint_arguments(parser)
    number = cli.whole_number
    parser.add_argument("--shape", type=number, nargs="+", required=True, metavar="N", help="the large lattice")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the new folder (default: new, in lightning_logs/)")
    parser.add_argument("--data", nargs="+", metavar="GLOB", help="files of the large lattice")
    parser.add_argument("--matrices", type=number, default=32, metavar="N", help="to calibrate on, and to test on (32)")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="replace a stored setting")
    arguments = parser.parse_args(argv)
    if arguments.matrices < 2:
        parser.error("--matrices must be at least 2")
    return cli.exit_status(lambda: _tile(arguments))


def _tile(arguments: argparse.Namespace) -> None:
    from probetrace.estimators.checkpoint import load
    from probetrace.runs.catalogue import require_probes, stored_config
    from probetrace.runs.config import parse_assignment
    from probetrace.runs.folder import RunFolder
    from probetrace.runs.summary import closing_lines
    from probetrace.runs.tiling import tiled_run

    source, shape = str(arguments.checkpoint), arguments.shape
    folder = RunFolder(arguments.out, f"tiled_{'x'.join(map(str, shape))}")
    overrides = cli.checkpoint_overrides(arguments) | dict(map(parse_assignment, arguments.set))
    with cli.working():
        small = require_probes(load(source), source)
        stored = stored_config(small, source, {}, arguments.run_code)
        summary = tiled_run(small, stored, shape, overrides, arguments.matrices, folder)
    cli.say(f"{closing_lines(summary)}\nCheckpoint: {folder.checkpoint}")
