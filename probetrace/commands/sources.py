"""Use trained probes with your own Dirac solver: export a field's sources, solve, and combine the solutions.

Both arrays are complex, of shape (Np, X, [Y, Z,] T, spins, colours), in a .npy file or as the only dataset of an HDF5
file (.h5). Sources are in the field's own gauge. docs/lattice.md gives the operator and the gamma basis.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from probetrace.commands import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("sources", __doc__)
    actions = parser.add_subparsers(dest="action", required=True)
    for action, array, text in (
        ("export", "SOURCES", "write the sources"),
        ("combine", "SOLUTIONS", "print the estimate"),
    ):
        each = actions.add_parser(action, help=text, description=text)
        each.add_argument("checkpoint", type=Path, metavar="CHECKPOINT")
        each.add_argument("field", type=Path, metavar="FIELD", help="a gauge file")
        each.add_argument("array", type=Path, metavar=array, help="a .npy or .h5 file")
        each.add_argument("--index", type=cli.whole_number, help="the field, in a file that holds several")
    arguments = parser.parse_args(argv)
    return cli.exit_status(lambda: _sources(arguments))


def _sources(arguments: argparse.Namespace) -> None:
    from probetrace import lattice
    from probetrace.base.errors import InputError
    from probetrace.base.storage import as_json
    from probetrace.estimators import checkpoint
    from probetrace.lattice.formats.spinor_files import read_spinors, write_spinors
    from probetrace.runs.catalogue import require_probes

    model = require_probes(checkpoint.load(arguments.checkpoint), str(arguments.checkpoint))
    field = lattice.read_gauge(arguments.field, arguments.index, None if model.grid is None else model.grid.shape)
    if arguments.action == "export":
        write_spinors(arguments.array, lattice.sources(model, field), model.record["config"]["ensemble"])
        cli.say(str(arguments.array))
        return
    solutions = read_spinors(arguments.array)
    try:
        estimate = lattice.estimate_from_solutions(model, field, solutions)
    except InputError as failure:
        raise InputError(f"{arguments.array}: {failure}") from None
    cli.say(
        as_json(
            {"file": field.name}
            | {key: getattr(estimate, key) for key in ("value", "error", "solves", "in_distribution")}
        ).rstrip()
    )
