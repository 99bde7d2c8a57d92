"""Measure unbiased loops on each time slice of many gauge files, and write them to one HDF5 file.

The checkpoint comes from `fit --config configs/loops.yaml`. Under torchrun the ranks share the fields.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from probetrace.commands import cli


def _numbers(text: str) -> list[int]:
    try:
        return [int(each) for each in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not whole numbers with commas, such as 1,0,0") from None


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("loops", __doc__)
    cli.add_checkpoint_arguments(parser, may_run_code=False)
    parser.add_argument("files", nargs="+", metavar="FILE", help="files, folders or quoted patterns")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the HDF5 file to write")
    parser.add_argument("--products", type=cli.whole_number, default=20_000, metavar="N", help="for a field (20000)")
    parser.add_argument(
        "--momentum",
        type=_numbers,
        action="append",
        metavar="X,Y,Z",
        help="repeatable; write --momentum=-1,0,0 (0,0,0)",
    )
    parser.add_argument("--shape", type=_numbers, metavar="X,Y,Z,T", help="for files that do not state their size")
    parser.add_argument("--seed", type=cli.whole_number, default=0, help="with its checksum, seeds a field (0)")
    parser.add_argument("--resume", action="store_true", help="keep the fields that the file holds, and add the rest")
    arguments = parser.parse_intermixed_args(argv)
    return cli.exit_status(lambda: _loops(arguments))


def _loops(arguments: argparse.Namespace) -> None:
    from probetrace.base.distributed import choose_device
    from probetrace.base.errors import InputError
    from probetrace.estimators.checkpoint import load
    from probetrace.lattice.ensemble import GaugeFiles
    from probetrace.lattice.levels.measurement import measure
    from probetrace.lattice.levels.module import LevelModule

    with cli.working():
        if not isinstance(model := load(arguments.checkpoint), LevelModule):
            raise InputError(f"{arguments.checkpoint} holds no levels; fit them with configs/loops.yaml")
        action = {"kappa": model.kappa, "csw": model.csw, "boundary": model.boundary, "landau": False}
        files = GaugeFiles(data=arguments.files, shape=arguments.shape, **action)  # type: ignore[arg-type]
        model.to(choose_device(arguments.device, 8 * files.grid.size))
        out = arguments.out.expanduser()
        count = measure(model, files, out, arguments.products, arguments.momentum, arguments.seed, arguments.resume)
    cli.say(f"Measured {count} of {files.count} fields: {out}")
