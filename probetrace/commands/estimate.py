"""Print a trace, with its error bar, for each matrix file or gauge field.

With --mean, also print the unbiased mean of f(trace) over them, corrected by reference traces on a few. A nonlinear f
needs exact references: noise of size s in them leaves a bias of about f'' s^2 / 2.
"""

from __future__ import annotations

import argparse
import cmath
import csv
import io
import math
import re
import statistics
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from probetrace.base.errors import InputError, ProbetraceWarning
from probetrace.commands import cli

if TYPE_CHECKING:
    from probetrace.data.labels import Labeller
    from probetrace.estimators.estimate import Estimate

FUNCTIONS: dict[str, Callable[[Any], Any] | None] = {
    "identity": None,
    "square": lambda trace: trace**2,
    "abs": abs,
    "log": lambda trace: math.log(trace) if isinstance(trace, float) and trace > 0 else cmath.log(trace or math.nan),
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = cli.make_parser("estimate", __doc__)
    cli.add_checkpoint_arguments(parser, may_run_code=False)
    parser.add_argument("files", nargs="+", metavar="FILE", help="files, folders or quoted patterns")
    parser.add_argument("--json", action="store_true", help="a list of {file, value, value_imag, error, ...}")
    parser.add_argument("--csv", action="store_true", help="the same as a table, with a line for each matrix")
    parser.add_argument("--level", type=float, metavar="P", help="add an interval that holds the trace with chance P")
    mean = parser.add_argument_group("the unbiased mean")
    mean.add_argument("--mean", action="store_true", help="print it too; the JSON becomes {estimates, mean}")
    mean.add_argument(
        "--references", type=cli.whole_number, metavar="NC", help="how many (default: a tenth, at least 8)"
    )
    mean.add_argument(
        "--subset", choices=["even", "first", "random"], default="even", help="which files get one (even)"
    )
    mean.add_argument("--reference", choices=["exact", "colouring", "hutchinson"], default="exact", help="(exact)")
    mean.add_argument("--reference-solves", type=cli.whole_number, default=256, metavar="N", help="if not exact (256)")
    mean.add_argument("--function", choices=FUNCTIONS, default="identity", help="f (identity)")
    mean.add_argument("--autocorrelation", action="store_true", help="the files are a Markov chain, in order")
    mean.add_argument("--wanted-error", type=float, metavar="E", help="suggest the cheapest N and NC for this error")
    mean.add_argument("--seed", type=cli.whole_number, default=0, help="for the subset and the references (0)")
    arguments = parser.parse_intermixed_args(argv)
    if not arguments.mean and any(getattr(arguments, each.dest) != each.default for each in mean._group_actions):
        parser.error("the options of the unbiased mean need --mean")
    if arguments.csv and (arguments.json or arguments.mean):
        parser.error("--csv cannot be combined with --json or --mean")
    if arguments.reference_solves < 1 or not (arguments.wanted_error is None or arguments.wanted_error > 0):
        parser.error("--reference-solves and --wanted-error must be positive")
    return cli.exit_status(lambda: _estimate(arguments))


def _estimate(arguments: argparse.Namespace) -> None:
    from probetrace.base.storage import as_json
    from probetrace.estimators import checkpoint
    from probetrace.evaluation.unbiased import correction_subset
    from probetrace.runs.catalogue import labeller_for_files

    with cli.working():
        model = checkpoint.load(arguments.checkpoint)
        overrides = cli.checkpoint_overrides(arguments) | {"labels.seed": arguments.seed}
        labeller = labeller_for_files(model, str(arguments.checkpoint), arguments.files, overrides)
        files: Any = labeller.ensemble
        subset, is_diagonal = None, labeller.target.kind == "diagonal"
        if is_diagonal and arguments.mean:
            raise InputError(f"--mean is for traces, and {arguments.checkpoint} estimates a diagonal")
        if arguments.mean:
            wanted = (
                min(max(files.count // 10, 8), files.count) if arguments.references is None else arguments.references
            )
            subset = correction_subset(files.count, wanted, arguments.subset, arguments.seed)
        estimates = files.map(
            lambda index: model.estimate(labeller.operator(index)), range(files.count), "estimating", labeller.budget
        )
        mean = None if subset is None else _mean(labeller, estimates, subset, arguments)
    rows = []
    for index, each in enumerate(estimates):
        path, place = files.locate(index)
        row = {"file": str(path)} | ({} if place is None else {"index": place}) | _number(each.value, each.error)
        row |= {"solves": each.solves, "products": each.products, "seconds": each.seconds}
        row |= {"in_distribution": each.in_distribution}
        rows.append(row if arguments.level is None else row | {"half_width": _plain(each.half_width(arguments.level))})
    if flagged := sum(not each.in_distribution for each in estimates):
        message = f"{flagged} of {len(rows)} matrices are unlike those of calibration; their error bars do not hold"
        warnings.warn(message, ProbetraceWarning, stacklevel=1)
    if arguments.csv:
        cli.say(_as_csv(rows))
        return
    if arguments.json:
        cli.say(as_json(rows if mean is None else {"estimates": rows, "mean": mean}).rstrip())
        return
    lines = [
        f"{files.name(index)}  {_written(row)}{'' if row['in_distribution'] else '  OUT OF DISTRIBUTION'}"
        for index, row in enumerate(rows)
    ]
    cli.say("\n".join(lines + ([] if mean is None else _mean_lines(mean))))


def _as_csv(rows: list[dict[str, Any]]) -> str:
    """A diagonal has a line for each of its entries."""
    lines = []
    for row in rows:
        lists = {key: each for key, each in row.items() if isinstance(each, list)}
        entries = [
            {"row": n} | dict(zip(lists, each, strict=True)) for n, each in enumerate(zip(*lists.values(), strict=True))
        ]
        lines += [row | {"file": _as_text(row["file"])} | each for each in entries or [{}]]
    writer = csv.DictWriter(
        text := io.StringIO(), list({key: 0 for line in lines for key in line}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue().removesuffix("\n")


def _as_text(path: str) -> str:
    """With "./" it names the same file, and no spreadsheet takes it for a formula, a number or a date."""
    return path if re.match(r"/|\.\./|[A-Za-z]:|[^\W\d].*\.[A-Za-z]", path) else f"./{path}"


def _mean(
    labeller: Labeller, estimates: list[Estimate], subset: list[int], arguments: argparse.Namespace
) -> dict[str, Any]:
    from dataclasses import replace

    from probetrace.data.labels import Method
    from probetrace.evaluation.unbiased import unbiased_mean

    exact = arguments.reference == "exact" or arguments.reference_solves >= labeller.ensemble.size
    method = labeller.exact if exact else Method(arguments.reference, arguments.reference_solves)
    references = labeller.get(method, subset, "references")
    if labeller.real_trace:
        references = [replace(each, value=each.value.real) for each in references]
    f = FUNCTIONS[arguments.function]
    mean = unbiased_mean(estimates, references, subset, f, autocorrelation=arguments.autocorrelation)
    found = {"function": arguments.function, "matrices": len(estimates), "references": len(subset)}
    found |= _number(mean.value, mean.error) | {"half_width_95": mean.half_width(0.95)}
    if arguments.wanted_error is not None:
        plan = mean.cheapest(arguments.wanted_error, _typical_seconds(references) / _typical_seconds(estimates))
        found["suggestion"] = {"error": arguments.wanted_error, **plan._asdict()}
    return found


def _typical_seconds(estimates: list[Estimate]) -> float:
    """The median, since the first may have compiled a kernel."""
    return max(statistics.median(each.seconds for each in estimates), 1e-9)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _number(value: complex, error: float) -> dict[str, Any]:
    return {"value": _plain(value.real), "value_imag": _plain(value.imag), "error": _plain(error)}


def _written(number: dict[str, Any]) -> str:
    """To the digits that the error bar supports."""
    error = number["error"]
    if isinstance(error, list):
        values = number["value"]
        share = math.hypot(*error) / math.hypot(*values, *number["value_imag"])
        return f"{len(values)} entries from {min(values):.4g} to {max(values):.4g}, +- {share:.2%}; --json lists them"
    style = f".{max(1 - math.floor(math.log10(error)), 0)}f" if 1e-12 < error < math.inf else ".12g"
    imaginary = f"{number['value_imag']:+{style}}i" if number["value_imag"] else ""
    interval = f" (interval +- {number['half_width']:{style}})" if "half_width" in number else ""
    return f"{number['value']:{style}}{imaginary} +- {error:{style}}{interval}"


def _mean_lines(mean: dict[str, Any]) -> list[str]:
    quantity = "the trace" if mean["function"] == "identity" else f"{mean['function']}(trace)"
    lines = [
        f"Unbiased mean of {quantity}: {_written(mean)} ({mean['matrices']} matrices, {mean['references']} references)"
    ]
    if plan := mean.get("suggestion"):
        lines.append(
            f"Cheapest for an error of {plan['error']:g}: {plan['matrices']} matrices, {plan['references']} references"
        )
    return lines
