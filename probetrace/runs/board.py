"""What a finished run adds to TensorBoard: its error beside the rivals' and the target."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from probetrace.runs.planning.outcome import plan_lines


def write_rivals(folder: Path, history: Sequence[Sequence[float]], baselines: Sequence[Mapping[str, Any]]) -> None:
    """Level lines along the validation curve, at the same number of solves."""
    with SummaryWriter(str(folder), filename_suffix=".rivals") as writer:
        for each, step in ((each, int(entry[0])) for each in baselines for entry in (*history[1:2], *history[-1:])):
            writer.add_scalar(f"rivals/{each['name']}", each["error"], step)


def write_plan(folder: Path, summary: Mapping[str, Any]) -> None:
    """A step is a candidate that was tried, from the quickest on."""
    tried = [each for each in summary["trials"] if math.isfinite(each["error"]) and "not tried" not in each["outcome"]]
    with SummaryWriter(str(folder)) as writer:
        charts = {"error": ["Multiline", ["plan/error", "plan/target"]], "seconds": ["Multiline", ["plan/.*seconds"]]}
        writer.add_custom_scalars({"the candidates, beside the target and the best rival": charts})
        for step, each in enumerate(tried, 1):
            figures = {"error": each["error"], "target": summary["wanted_error"], "seconds": each["seconds"]}
            for name, value in (figures | {"rival_seconds": summary["rival_seconds"]}).items():
                writer.add_scalar(f"plan/{name}", value, step)
        writer.add_text("plan/verdict", "\n".join(f"    {line}" for line in plan_lines(dict(summary)).splitlines()))
