"""Learning-rate schedules by name: our factors under `LambdaLR`, or any scheduler of torch's."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.optim import lr_scheduler

from probetrace.runs.binding import SettingError, match_name, suggestion
from probetrace.runs.optimizers import build, make_optimizer, searches_rate, subclasses
from probetrace.runs.settings import NonNegative, Settings

#: The factor on the rate in update t = 1, 2, ..., for one t or an array of them.
Factor = Callable[[Any], Any]


def inverse_time(updates: int, alpha: NonNegative = 1e-5) -> Factor:
    return lambda t: 1 / (1 + alpha * t)


def cosine(updates: int) -> Factor:
    return lambda t: np.cos(np.pi / 2 * (t - 1) / max(updates, 1)) ** 2


def constant(updates: int) -> Factor:
    return lambda t: t * 0 + 1.0


FACTORS = {each.__name__: each for each in (inverse_time, cosine, constant)}


def make_factor(given: dict[str, Any], updates: int) -> Factor | None:
    """None if the section names a scheduler of torch's."""
    return build("schedule", FACTORS, given, updates=updates) if match_name(given["kind"], FACTORS) else None


def make_torch_scheduler(given: dict[str, Any], optimizer: torch.optim.Optimizer) -> lr_scheduler.LRScheduler:
    kinds = subclasses(lr_scheduler, lr_scheduler.LRScheduler)
    for needs_code in ("LambdaLR", "MultiplicativeLR", "SequentialLR", "ChainedScheduler"):
        del kinds[needs_code]
    if match_name(given["kind"], kinds) is None:
        raise SettingError("schedule.kind", f"is {given['kind']!r}; {suggestion(given['kind'], FACTORS | kinds)}")
    return build("schedule", kinds, given, optimizer=optimizer)


def check_optimisation(settings: Settings) -> None:
    """Builds the optimiser and the schedule on a dummy, so that a mistake in them is named before any solve."""
    optimizer = make_optimizer(settings.optimizer, torch.zeros(1, 1, requires_grad=True, device="cpu"))
    if make_factor(settings.schedule, settings.training.updates) is None:
        make_torch_scheduler(settings.schedule, optimizer)
        if searches_rate(settings.optimizer):
            raise SettingError("schedule.kind", "names a scheduler of torch's, which needs an optimizer.lr")
