"""A run with the target `loops`: fit the levels, and compare them with the rivals."""

import time
from collections.abc import Sequence
from typing import Any

from probetrace.base import seeds
from probetrace.base.distributed import on_first_rank, sharded_map
from probetrace.base.units import written_time
from probetrace.data.splits import spread
from probetrace.lattice.ensemble import GaugeEnsemble
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.levels.module import LevelModule
from probetrace.lattice.levels.rivals import HIERARCHICAL, effort_of, rivals
from probetrace.runs.config import as_mapping
from probetrace.runs.folder import RunFolder
from probetrace.runs.optimizers import learner_options
from probetrace.runs.settings import Settings
from probetrace.training import TraceLearner
from probetrace.training.levels import LevelData
from probetrace.training.loop import run_alone

OURS = "fitted levels"


def untrained_levels(ensemble: GaugeEnsemble, settings: Settings) -> LevelModule:
    model = LevelModule(
        float(ensemble.kappa),
        float(ensemble.csw),
        ensemble.boundary,
        settings.loops.degree,
        settings.solver.rtol or 1e-8,
    )
    return model.to(ensemble.device)


def fit_levels(settings: Settings, ensemble: Any, folder: RunFolder) -> dict[str, Any]:
    """It takes a minute or so, and one that was interrupted starts again."""
    start, wishes = time.perf_counter(), settings.loops
    folder.begin(settings)
    fields = [ensemble._checked(index) for index in spread(range(ensemble.count or 1), wishes.passes + 1)]
    model = untrained_levels(ensemble, settings)
    data = LevelData(fields, wishes.products, wishes.passes, wishes.modes, settings.training.updates, settings.seed)
    data._start(model)
    learner = TraceLearner(model, **learner_options(settings))
    model.load_state_dict(on_first_rank(lambda: run_alone(learner, data, folder.path).state_dict()))
    data._calibrate(model.to(ensemble.device))
    invested = time.perf_counter() - start
    summary = {"target": "loops", "estimator": model._describe(), "invested_seconds": invested}
    summary["efforts"] = _efforts(model, fields[-1], settings) if wishes.rivals else []
    summary["verdict"] = _verdict(summary)
    model.record |= {"config": as_mapping(settings), "plan": summary}
    folder.save(model, None)
    return folder.finish(summary)


def _efforts(model: LevelModule, field: GaugeField, settings: Settings) -> list[dict[str, Any]]:
    """Of each method at its best setting, on fresh sources."""
    dirac, wishes = model._wilson(field), settings.loops
    ladders = [(OURS, "", model._ladder()), *rivals(dirac, model.rtol)]
    # The first use of a kernel may compile it.
    effort_of(ladders[0][2], dirac, wishes.products, 1, 0)

    def measured(number: int) -> dict[str, Any]:
        name, setting, ladder = ladders[number]
        sources = wishes.rivals * (3 if name in (OURS, HIERARCHICAL) else 1)
        effort = effort_of(ladder, dirac, wishes.products, sources, seeds.derived(settings.seed, "rivals", number))[0]
        return {"name": name, "setting": setting, **effort._asdict()}

    found = sharded_map(measured, range(len(ladders)), "rivals", work_per_item=1e12)
    ranked = sorted(found, key=lambda each: each["scalar_products"] * each["vector_products"])
    best: dict[str, dict[str, Any]] = {}
    for each in ranked:
        best.setdefault(each["name"], each)
    return list(best.values())


def _gains(efforts: Sequence[dict[str, Any]], name: str, over: str) -> list[float]:
    ours, theirs = (next(each for each in efforts if each["name"] == wanted) for wanted in (name, over))
    return [theirs[key] / (ours[key] or 1e-300) for key in ours if key not in ("name", "setting")]


def _verdict(summary: dict[str, Any]) -> str:
    text = f"The levels are: {summary['estimator']}. Fitting took {written_time(summary['invested_seconds'])}."
    if not (efforts := summary["efforts"]):
        return text
    gains = {each["name"]: _gains(efforts, OURS, each["name"]) for each in efforts if each["name"] != OURS}
    rival = min(gains, key=lambda name: gains[name][2] * gains[name][3])
    products, seconds = ((gains[rival][n] * gains[rival][n + 1]) ** 0.5 for n in (0, 2))
    if seconds < 1:
        return f"{text} The {rival} is {1 / seconds:.2g} times quicker at equal error, so the levels do not pay here."
    text += f" At equal error the best rival ({rival}) takes {seconds:.2g} times as long"
    return f"{text}, and {products:.2g} times the products."


def gain_rows(summary: dict[str, Any]) -> list[list[str]]:
    """Each method's gain over hierarchical probing."""
    efforts = summary["efforts"]
    return [
        [each["name"], each["setting"], *(f"{gain:.3g}" for gain in _gains(efforts, each["name"], HIERARCHICAL))]
        for each in efforts
    ]


GAIN_HEADING = "Variance times cost of hierarchical probing over each method's. With few sources these are rough."
GAIN_COLUMNS = "method", "best setting", "scalar, products", "vector, products", "scalar, seconds", "vector, seconds"


def level_lines(summary: dict[str, Any]) -> str:
    rows = [
        f"  {name:<31}{setting:<29}" + "".join(f"{each:>18}" for each in gains)
        for name, setting, *gains in [GAIN_COLUMNS, *gain_rows(summary)]
    ]
    return "\n".join([GAIN_HEADING, *rows] * bool(summary["efforts"]) + [summary["verdict"]])
