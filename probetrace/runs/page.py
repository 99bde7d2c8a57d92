"""A report's findings as one self-contained HTML page. Every piece of text is escaped on its way in."""

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from probetrace.base.storage import as_json, write_atomically
from probetrace.base.units import written_time
from probetrace.evaluation.comparison import Score
from probetrace.runs.levels import GAIN_COLUMNS, GAIN_HEADING, gain_rows
from probetrace.runs.planning.outcome import evidence_lines, trial_rows
from probetrace.runs.plots import diagonal_picture, draw_errors, draw_histogram, draw_trials, new_figure
from probetrace.runs.summary import ranking

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0 1rem; color: #1c2430 }
h1 { font-size: 1.45rem; border-left: 5px solid #3567a8; background: #eef3fa; padding: .7rem 1rem }
h2 { font-size: 1.15rem; margin-top: 2rem } img { max-width: 100% } p, td { overflow-wrap: anywhere }
table { border-collapse: collapse } th, td { padding: .15rem 1.5rem .15rem 0; text-align: left }
th { border-bottom: 1px solid #99a }
"""


def write_report(found: dict[str, Any], checkpoint: str, folder: Path) -> None:
    write_atomically(folder / "report.json", as_json(found))
    write_atomically(folder / "report.html", render(found, checkpoint))


def render(found: dict[str, Any], checkpoint: str) -> str:
    body = (_plan_body if "trials" in found else _levels_body if "efforts" in found else _training_body)(
        found, checkpoint
    )
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
    title = _tag("title", f"probetrace report: {checkpoint}")
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}{title}</head><body>\n' + "\n".join(body) + "\n</body></html>\n"
    )


def _levels_body(found: dict[str, Any], checkpoint: str) -> list[str]:
    table = [_tag("p", GAIN_HEADING), _table(GAIN_COLUMNS, gain_rows(found))] * bool(found["efforts"])
    return [_tag("h1", found["verdict"]), _tag("p", checkpoint), *table]


def _plan_body(found: dict[str, Any], checkpoint: str) -> list[str]:
    trials, axes = new_figure(width=8)
    draw_trials(axes, found["trials"], found["wanted_error"])
    body = [
        _tag("h1", found["verdict"]),
        _tag("p", " ".join([f"{checkpoint}: matrices of size {found['size']}.", *evidence_lines(found)])),
        _tag("h2", "The candidates"),
        _image(trials, "Error against seconds, for each candidate that was tried"),
        _table(["candidate", "time", "error when left out of the fit", "outcome"], trial_rows(found)),
    ]
    if "picture" in found:
        description = "The real part of one test matrix's diagonal; on a grid, its middle plane"
        body += [
            _tag("h2", "A diagonal"),
            _tag("p", f"{description}."),
            _image(diagonal_picture(found["picture"]), description),
        ]
    elif found["test_matrices"]:
        histogram, axes = new_figure()
        draw_histogram(axes, np.array(found["deviations"]))
        body += [_tag("h2", "The test matrices"), _image(histogram, "Histogram of the deviations' real parts")]
    return body


def _training_body(found: dict[str, Any], checkpoint: str) -> list[str]:
    scores = ranking(found)
    errors, panels = new_figure(2, width=4.8, height=5.2)
    for axes, unit in zip(panels, ("seconds", "solves"), strict=True):
        draw_errors(axes, scores[0], [Score(**each) for each in found["curves"]], unit)
    errors.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    histogram, axes = new_figure()
    draw_histogram(axes, np.array(found["deviations"]))
    return [
        _tag("h1", found["verdict"].partition(" If only solves")[0]),
        _tag("p", _payoff_text(found)),
        _tag(
            "p",
            f"{checkpoint}: {found['estimator']} for matrices of size {found['size']}. Errors are root mean "
            f"squares, bias included, on {found['test_matrices']} matrices that neither training nor calibration saw. "
            f"Reference traces: {found['references']}. Solver: {found['solver'] or 'none'}.",
        ),
        _tag("h2", "Error against seconds and solves"),
        _image(errors, "Error against seconds and against solves, for the learned estimator and each rival"),
        _table(
            ["method", "solves", "time", "error", "its uncertainty"],
            [
                [each.name, each.solves, written_time(each.seconds), f"{each.error:.3g}", f"{each.uncertainty:.2g}"]
                for each in scores
            ],
        ),
        _tag("h2", "The error bar"),
        _tag("p", _error_bar_text(found)),
        _image(histogram, "Histogram of the deviations' real parts, with a normal curve"),
        _table(
            ["largest deviations", "size"], [[each["matrix"], f"{each['deviation']:.3g}"] for each in found["worst"]]
        ),
    ]


def _payoff_text(found: dict[str, Any]) -> str:
    even = found["break_even"]
    preparation = even["solves_per_matrix"] - found["probes"]
    text = (
        f"If only solves count, as with a dear solver of your own: {found['verdict_per_solve']} That error equals "
        f"{found['hutchinson_equivalent']:,.0f} Hutchinson vectors. The cheapest rival at it is "
        f"{even['baseline']}, with "
        f"{'about' if even['baseline_reached'] else 'more than'} {even['baseline_solves']:,.0f} solves a matrix. "
    )
    if preparation:
        text += f"Gauge fixing takes as long as {preparation:,.0f} solves a matrix, which is counted. "
    text += f"Training and calibration cost {even['invested_solves']:,.0f} solves, "
    if (repaid := even["matrices_by_solves"]) is None:
        return text + (
            "which is never repaid." if even["baseline_reached"] else "which is not repaid at the budgets tried."
        )
    return text + f"which is repaid after {'' if even['baseline_reached'] else 'at most '}{repaid:,} matrices."


def _error_bar_text(found: dict[str, Any]) -> str:
    test = found["normality"]
    text = (
        f"The quoted error bar is {found['error_bar']:.3g}, the measured error is {found['error']:.3g}, and "
        f"{found['within_error_bar']:.0%} of the deviations lie within the bar. {found['flagged']} estimates were "
        "flagged as unlike those of calibration. "
    )
    if found["error_bar_corrected"]:
        text += "The test matrices showed that the first bar was too small, so they helped to set this one. "
    if test["normal"] is None:
        return text + "The deviations are too few, or too alike, for a normality test."
    if test["normal"]:
        return text + f"The deviations look normal (Shapiro-Wilk p = {test['p_value']:.2g})."
    intervals = [f"{low:+.3g} to {high:+.3g}" for low, high in (test["interval_68"], test["interval_95"])]
    return text + (
        f"The deviations are not normal (Shapiro-Wilk p = {test['p_value']:.2g}), so use quantiles: the trace "
        f"lies within {intervals[0]} of the estimate 68% of the time, and within {intervals[1]} 95% of the time."
    )


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in header), *("".join(_tag("td", cell) for cell in row) for row in rows)]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _image(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{encoded}">'
