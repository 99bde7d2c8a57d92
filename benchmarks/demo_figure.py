"""Draws the README's figure from a run of `probetrace demo`."""

import argparse
import json
from pathlib import Path

from probetrace.runs.plots import new_figure

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    summary = json.loads((arguments.run / "summary.json").read_text())
    rows = {
        f"learned: {summary['estimator']}": summary["seconds"],
        summary["rival"].removeprefix("a "): summary["rival_seconds"],
        "exact trace": summary["exact_seconds"],
    }
    figure, axes = new_figure(width=7.5, height=2.1)
    bars = axes.barh(list(rows), [1e3 * each for each in rows.values()], color=["#3567a8", "#aab3bf", "#aab3bf"])
    axes.bar_label(bars, fmt="%.0f ms", padding=4)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(xlabel="milliseconds for one trace")
    figure.suptitle(f"The demo: {summary['size']:,} rows, to 1% of the traces' spread")
    figure.savefig(arguments.out, dpi=110)
