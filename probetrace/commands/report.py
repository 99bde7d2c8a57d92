"""Judge a checkpoint against every baseline on its held-out matrices, and write report.html and report.json."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from probetrace.commands import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("report", __doc__)
    cli.add_checkpoint_arguments(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="where to write (default: beside the checkpoint, if that is writable)"
    )
    parser.add_argument("--data", nargs="+", metavar="GLOB", help="where the run's files are now, if they have moved")
    parser.add_argument("--matrices", type=cli.whole_number, default=500, metavar="N", help="the most to test on (500)")
    parser.add_argument("--max-solves", type=cli.whole_number, default=1024, metavar="N", help="for a baseline (1024)")
    arguments = parser.parse_args(argv)
    if arguments.matrices < 2:
        parser.error("--matrices must be at least 2")
    return cli.exit_status(lambda: _report(arguments))


def _report(arguments: argparse.Namespace) -> None:
    from probetrace.base.distributed import on_first_rank
    from probetrace.base.locks import is_writable
    from probetrace.estimators.checkpoint import load
    from probetrace.runs.catalogue import stored_config
    from probetrace.runs.findings import findings, reassessed
    from probetrace.runs.page import write_report

    source, path = str(arguments.checkpoint), arguments.checkpoint.expanduser()
    home = path if path.is_dir() else path.parent
    with cli.working():
        model = load(source)
        out = arguments.out or (home if is_writable(home) else Path(f"report_{home.absolute().name}"))
        config = stored_config(model, source, cli.checkpoint_overrides(arguments), arguments.run_code)
        out.mkdir(parents=True, exist_ok=True)
        # A plan has compared its candidates already.
        found = model.record.get("plan") or findings(
            reassessed(model, config, home, arguments.matrices), arguments.max_solves
        )
        on_first_rank(lambda: write_report(found, source, out))
    cli.say(f"{found['verdict']}\nReport: {out / 'report.html'}")
