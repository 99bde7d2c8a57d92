"""Repeat a checkpoint's probes over a larger lattice, and calibrate them there on a few matrices.

Generated ensembles are made at the new shape. For files, name the large ones with --data.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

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


def _resized(stored: dict[str, Any], shape: list[int]) -> dict[str, Any]:
    """The overrides that move a configuration to another lattice."""
    overrides: dict[str, Any] = {"geometry.shape": shape} if "geometry" in stored else {}
    if "shape" in stored["ensemble"]:
        overrides["ensemble.shape"] = shape
    elif "size" in stored["ensemble"] and len(shape) == 1:
        overrides["ensemble.size"] = shape[0]
    return overrides


def _tile(arguments: argparse.Namespace) -> None:
    from probetrace.base.errors import InputError
    from probetrace.data.labels import Labeller
    from probetrace.data.splits import calibration_split
    from probetrace.estimators import checkpoint
    from probetrace.evaluation.assessment import Assessment, calibrate_on, closing_lines
    from probetrace.runs.catalogue import open_problem, stored_config
    from probetrace.runs.config import as_mapping, parse_assignment
    from probetrace.runs.folder import RunFolder

    source, shape = str(arguments.checkpoint), arguments.shape
    folder = RunFolder(arguments.out, f"tiled_{'x'.join(map(str, shape))}")
    with cli.working(arguments.device) as device:
        small = checkpoint.load(source, device)
        model = small.tile(shape)
        stored = as_mapping(stored_config(model, source, {}, arguments.run_code).settings)
        if "data" in stored["ensemble"] and not arguments.data:
            raise InputError(f"{source} was trained on files, so --data must name files of the large lattice")
        overrides = _resized(stored, shape) | dict(map(parse_assignment, arguments.set))
        config = stored_config(
            model, source, overrides | ({"ensemble.data": arguments.data} if arguments.data else {}), True
        )
        settings = config.settings
        # These belong to the small lattice.
        settings.labels.cache = None
        if "holdout.reference_error" not in overrides:
            settings.holdout.reference_error = None
        if settings.geometry is not None:
            settings.geometry.permutations = settings.geometry.swaps = None
        with config.located():
            problem = open_problem(settings, device)
        if problem.grid != model.grid:
            raise InputError(f"the tiled probes fit {model.grid}, but the matrices have {problem.grid or problem.size}")
        problem.real_trace, problem.is_complex = bool(model.real_trace), model.probes.is_complex()
        splits = calibration_split(problem.ensemble.count, arguments.matrices)
        with folder.claimed(resume=False):
            folder.begin(settings)
            labeller = Labeller(problem, folder.label_cache(settings))
            model.record |= {"config": as_mapping(settings), "data_digest": problem.digest()}
            # The break-even counts in solves of the large matrices, whose cost grows with their rows.
            for cost in ("training_solves", "training_matrices"):
                model.record[cost] = -(-model.record[cost] * small.probes.shape[1] // problem.size)
            calibrate_on(model, labeller, splits)
            summary = Assessment(model, labeller, splits).summary()
            folder.save(model, None)
            folder.finish(summary)
    cli.say(f"{closing_lines(summary)}\nCheckpoint: {folder.checkpoint}")
