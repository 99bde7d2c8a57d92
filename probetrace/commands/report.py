"""Judge a checkpoint against every baseline on its held-out matrices, and write report.html and report.json."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from probetrace.commands import cli


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("report", __doc__)
    cli.add_checkpoint_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: beside the checkpoint)")
    parser.add_argument("--data", nargs="+", metavar="GLOB", help="where the run's files are now, if they have moved")
    parser.add_argument("--matrices", type=cli.whole_number, default=500, metavar="N", help="the most to test on (500)")
    parser.add_argument("--max-solves", type=cli.whole_number, default=1024, metavar="N", help="for a baseline (1024)")
    arguments = parser.parse_args(argv)
    if arguments.matrices < 2:
        parser.error("--matrices must be at least 2")
    return cli.exit_status(lambda: _report(arguments))


def _report(arguments: argparse.Namespace) -> None:
    from probetrace.base.distributed import on_first_rank
    from probetrace.base.errors import InputError
    from probetrace.base.storage import as_json, write_atomically
    from probetrace.data import label_cache
    from probetrace.data.labels import Labeller
    from probetrace.estimators import checkpoint
    from probetrace.evaluation.assessment import Assessment, recorded_splits
    from probetrace.runs.catalogue import open_problem, stored_config
    from probetrace.runs.findings import findings
    from probetrace.runs.page import render

    source = str(arguments.checkpoint)
    home = arguments.checkpoint if arguments.checkpoint.is_dir() else arguments.checkpoint.parent
    out = arguments.out or home
    with cli.working(arguments.device) as device:
        model = checkpoint.load(source, device)
        config = stored_config(
            model, source, {"ensemble.data": arguments.data} if arguments.data else {}, arguments.run_code
        )
        if "splits" not in model.record or model.extrapolated:
            raise InputError(f"{source} is not calibrated: finish its run with --resume, or use probetrace.tile")
        with config.located():
            problem = open_problem(config.settings, device)
        if problem.digest() != model.record["data_digest"]:
            raise InputError(
                f"the matrices are not those that {source} was trained on, so none is known to be held out"
            )
        problem.real_trace, problem.is_complex = bool(model.real_trace), model.probes.is_complex()
        problem.template = model.template
        out.mkdir(parents=True, exist_ok=True)
        splits = recorded_splits(model)
        # Only a cache beside the checkpoint is used: a stranger's checkpoint must not choose a file to write.
        cache = home / label_cache.FILE_NAME
        labeller = Labeller(problem, cache if cache.exists() else None)
        assessment = Assessment(model, labeller, splits._replace(test=splits.test[: arguments.matrices]))
        found = findings(assessment, arguments.max_solves)
        on_first_rank(lambda: write_atomically(out / "report.json", as_json(found)))
        on_first_rank(lambda: write_atomically(out / "report.html", render(found, source)))
    cli.say(f"{found['verdict']}\nReport: {out / 'report.html'}")
