"""Trained probes on one gauge field: with our solver, or as sources for the user's own."""

from typing import Any

import numpy as np
import torch

from probetrace.base.errors import InputError
from probetrace.estimators.estimate import Estimate
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.probes import ProbeModule
from probetrace.lattice.dirac.action import Action
from probetrace.lattice.dirac.gamma import insertion
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.fields.geometry import dagger
from probetrace.linalg.cost import slack_of
from probetrace.linalg.inverse import inverse

#: Solutions from elsewhere may be this far from solving our operator; a wrong convention gives about 0.1 or more.
LARGEST_RESIDUAL = 1e-4


def recorded_action(model: Estimator, field: GaugeField) -> Action:
    """The operator and gauge fixing of training, once the field is known to fit the probes."""
    config = model.record.get("config", {})
    if config.get("ensemble", {}).get("kind") not in ("gauge_files", "quenched"):
        raise InputError("these probes were not trained on gauge fields, so they record no operator and no gauge")
    if config["target"] not in ("inverse", "loops"):
        raise InputError("these probes were trained for the trace of D itself, not of its inverse")
    action = Action.of_record(model.record)
    grid: Any
    if (grid := getattr(model, "grid", None)) not in (None, action.grid_of(field)):
        raise InputError(
            f"{field.name} has shape {field.shape} and {field.colours} colours, but these probes were trained for "
            f"{grid.shape} and {grid.copies}"
        )
    return action


def estimate(model: Estimator, field: GaugeField) -> Estimate:
    """tr(gamma D^-1), with the gauge fixing, operator and solver of training.

    Args:
        model: Any that `fit` trained or chose on gauge fields.
        field: A field of its shape, in any gauge.

    Returns:
        An `Estimate`.

    Raises:
        InputError: If the probes were not trained on such fields.
        SolverError: If gauge fixing or a solve fails.
    """
    action = recorded_action(model, field)
    solved = inverse(action.wilson(action.gauge_fixed(field)), **model.record["config"]["solver"])
    return model.estimate(action.inserted(solved, action.grid_of(field)))


def sources(model: ProbeModule, field: GaugeField) -> np.ndarray:
    """The probes in a field's own gauge: the right-hand sides b for a solver of your own.

    Args:
        model: Probes that `fit` trained on gauge fields.
        field: A field of their shape, in any gauge.

    Returns:
        A complex array of shape (Np, *shape, spins, colours).

    Raises:
        InputError: If the probes were not trained on such fields.
    """
    action = recorded_action(model, field)
    back = dagger(action.rotation(field))
    fixed = action.wilson(action.gauge_fixed(field))
    probes = model._columns(fixed).T.detach().cpu().numpy().reshape(len(model.probes), *field.shape, -1, field.colours)
    return np.einsum("...ab,n...sb->n...sa", back, probes)


def estimate_from_solutions(model: ProbeModule, field: GaugeField, solutions: np.ndarray) -> Estimate:
    """The calibrated sum of b^H gamma x, from x = D^-1 b for each of the `sources` b.

    Args:
        model: Probes that `fit` trained on gauge fields.
        field: A field of their shape, in any gauge.
        solutions: The x, shaped like the sources. They are checked against our own D.

    Returns:
        An `Estimate`, whose bar allows for their residual.

    Raises:
        InputError: If the probes do not fit, or the solutions leave a relative residual above 1e-4.
    """
    action, b = recorded_action(model, field), sources(model, field)
    x = np.asarray(solutions, complex)
    if x.shape != b.shape:
        raise InputError(f"the solutions have shape {x.shape}, but the sources for {field.name} have {b.shape}")
    rows = b.reshape(len(b), -1)
    images = (action.wilson(field) @ x.reshape(len(x), -1).T).T
    residual = np.max(np.linalg.norm(images - rows, axis=1) / np.linalg.norm(rows, axis=1).clip(1e-300))
    if not residual <= LARGEST_RESIDUAL:
        scale = np.vdot(rows, images).real / np.vdot(rows, rows).real
        raise InputError(
            f"the solutions do not solve D x = b on {field.name}: the relative residual is {residual:.2g}, and D x is "
            f"about {scale:.4g} b. Check the field, gamma basis, boundary signs, kappa = {action.kappa}, and the "
            f"normalisation D = 1 - kappa H (a solver for m + 4 - H/2 gives {2 * action.kappa:.4g} b)."
        )
    inserted = np.einsum("st,n...tc->n...sc", insertion(action.gamma, len(field.shape)), x)
    forms = np.vecdot(rows, inserted.reshape(rows.shape))
    return model.estimate_from_forms(torch.tensor(forms), slack_of(float(residual), *map(torch.tensor, (b, x))))
