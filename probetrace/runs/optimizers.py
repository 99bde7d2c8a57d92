"""Optimisers by name: any of torch's, or Gauss-Newton."""

from typing import Any

import torch
from torch import Tensor

from probetrace.runs.binding import SettingError, bind, match_name, split_kind, suggestion
from probetrace.training.gauss_newton import GaussNewton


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


def searches_rate(given: dict[str, Any]) -> bool:
    """SGD without a rate finds its own by line search."""
    return given["kind"].lower() == "sgd" and match_name("lr", given) is None


def make_optimizer(given: dict[str, Any], weights: Tensor) -> torch.optim.Optimizer:
    kinds = subclasses(torch.optim, torch.optim.Optimizer) | {"GaussNewton": GaussNewton}
    del kinds["SparseAdam"]
    # With a searched rate the schedule supplies the whole rate.
    optimizer = build("optimizer", kinds, given | {"lr": 1.0} if searches_rate(given) else given, params=[weights])
    if isinstance(optimizer, torch.optim.SGD):
        if optimizer.defaults["momentum"] >= 1:
            raise SettingError("optimizer.momentum", f"is {optimizer.defaults['momentum']}, but must be below 1")
        optimizer.register_step_pre_hook(_rescale_momentum)
    return optimizer


def _rescale_momentum(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    """Makes SGD the paper's update, dw = rate * gradient + momentum * dw. torch puts the rate on both terms."""
    (group,) = optimizer.param_groups
    if group["lr"] > 0:
        buffer = optimizer.state[group["params"][0]].get("momentum_buffer")
        if buffer is not None:
            buffer.mul_(group["previous_lr"] / group["lr"])
        group["previous_lr"] = group["lr"]
