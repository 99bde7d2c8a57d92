"""Optimisers and schedules by name: any of torch's, Gauss-Newton, or one of our factors under `LambdaLR`."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import lr_scheduler

from probetrace.base.errors import SettingError
from probetrace.runs.binding import bind, match_name, split_kind, suggestion
from probetrace.runs.settings import Settings
from probetrace.training.gauss_newton import GaussNewton
from probetrace.training.schedules import FACTORS


def subclasses(module: Any, base: type) -> dict[str, Any]:
    found = {name: each for name, each in vars(module).items() if isinstance(each, type) and issubclass(each, base)}
    return {name: each for name, each in found.items() if each is not base and not name.startswith("_")}


def build(section: str, kinds: dict[str, Any], given: dict[str, Any], **supplied: Any) -> Any:
    """The object that a section's `kind` names, made with the section's other keys."""
    kind, arguments = split_kind(given, section)
    if (name := match_name(kind, kinds)) is None:
        raise SettingError(f"{section}.kind", f"is {kind!r}; {suggestion(kind, kinds)}")
    arguments = bind(kinds[name], arguments, section, supplied)
    try:
        return kinds[name](*supplied.values(), **arguments)
    except (ValueError, TypeError, KeyError) as failure:
        raise SettingError(section, f"is refused by {name}: {failure}") from None


def learner_options(settings: Settings) -> dict[str, Any]:
    """`TraceLearner`'s arguments. They are tried on a dummy, so that a mistake in them is named before any solve."""
    given, schedule = settings.optimizer, settings.schedule
    searches = given["kind"].lower() == "sgd" and match_name("lr", given) is None
    # With a searched rate the schedule supplies the whole rate.
    options: dict[str, Any] = {"optimizer": partial(_optimizer, given | {"lr": 1.0} if searches else given)}
    dummy = options["optimizer"]([torch.zeros(1, 1, requires_grad=True, device="cpu")])
    if match_name(schedule["kind"], FACTORS):
        options["schedule"] = build("schedule", FACTORS, schedule, updates=settings.training.updates)
    else:
        options["scheduler"] = partial(_scheduler, schedule)
        options["scheduler"](dummy)
        if searches:
            raise SettingError("schedule.kind", "names a scheduler of torch's, which needs an optimizer.lr")
    return options | {"searches": settings.training.line_search if searches else 0}


def _optimizer(given: dict[str, Any], weights: list[Tensor]) -> torch.optim.Optimizer:
    kinds = subclasses(torch.optim, torch.optim.Optimizer) | {"GaussNewton": GaussNewton}
    del kinds["SparseAdam"]
    optimizer = build("optimizer", kinds, given, params=weights)
    if isinstance(optimizer, torch.optim.SGD) and optimizer.defaults["momentum"] >= 1:
        raise SettingError("optimizer.momentum", f"is {optimizer.defaults['momentum']}, but must be below 1")
    return optimizer


def _scheduler(given: dict[str, Any], optimizer: torch.optim.Optimizer) -> lr_scheduler.LRScheduler:
    kinds = subclasses(lr_scheduler, lr_scheduler.LRScheduler)
    for needs_code in ("LambdaLR", "MultiplicativeLR", "SequentialLR", "ChainedScheduler"):
        del kinds[needs_code]
    if match_name(given["kind"], kinds) is None:
        raise SettingError("schedule.kind", f"is {given['kind']!r}; {suggestion(given['kind'], FACTORS | kinds)}")
    return build("schedule", kinds, given, optimizer=optimizer)
