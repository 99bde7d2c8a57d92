"""Learned probing vectors: the trace of a matrix inverse from about ten solves (Yoon, arXiv:1606.05560).

The names below are the public interface, with `probetrace.lattice` and the commands. Submodules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from probetrace.checkpoint import load as load
    from probetrace.checkpoint import save as save
    from probetrace.errors import InputError as InputError
    from probetrace.errors import ProbetraceError as ProbetraceError
    from probetrace.errors import ProbetraceWarning as ProbetraceWarning
    from probetrace.errors import SolverError as SolverError
    from probetrace.estimators.colouring import colour_rows as colour_rows
    from probetrace.estimators.colouring import colouring as colouring
    from probetrace.estimators.colouring import colouring_probes as colouring_probes
    from probetrace.estimators.dilution import dilution as dilution
    from probetrace.estimators.dilution import hierarchical as hierarchical
    from probetrace.estimators.exact import exact_trace as exact_trace
    from probetrace.estimators.hutchinson import hutchinson as hutchinson
    from probetrace.estimators.hutchpp import hutchpp as hutchpp
    from probetrace.estimators.result import Estimate as Estimate
    from probetrace.estimators.xtrace import xtrace as xtrace
    from probetrace.evaluation.calibration import calibrate as calibrate
    from probetrace.evaluation.unbiased import correction_subset as correction_subset
    from probetrace.evaluation.unbiased import unbiased_mean as unbiased_mean
    from probetrace.formats.matrix import read_matrix as read_matrix
    from probetrace.grid import Grid as Grid
    from probetrace.matrices import as_operator as as_operator
    from probetrace.probes import ProbeModule as ProbeModule
    from probetrace.solvers.inverse import bicgstab as bicgstab
    from probetrace.solvers.inverse import inverse as inverse

# Imported at first use, so that a command's --help does not wait for torch.
_NAMES = {
    "checkpoint": ("load", "save"),
    "errors": ("InputError", "ProbetraceError", "ProbetraceWarning", "SolverError"),
    "estimators.colouring": ("colour_rows", "colouring", "colouring_probes"),
    "estimators.dilution": ("dilution", "hierarchical"),
    "estimators.exact": ("exact_trace",),
    "estimators.hutchinson": ("hutchinson",),
    "estimators.hutchpp": ("hutchpp",),
    "estimators.result": ("Estimate",),
    "estimators.xtrace": ("xtrace",),
    "evaluation.calibration": ("calibrate",),
    "evaluation.unbiased": ("correction_subset", "unbiased_mean"),
    "formats.matrix": ("read_matrix",),
    "grid": ("Grid",),
    "matrices": ("as_operator",),
    "probes": ("ProbeModule",),
    "solvers.inverse": ("bicgstab", "inverse"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "lattice":
        return importlib.import_module("probetrace.lattice")
    if name not in _HOMES:
        raise AttributeError(f"module 'probetrace' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"probetrace.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "lattice"]
