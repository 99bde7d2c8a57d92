"""The trace of a matrix inverse, its diagonal and log det: learned (after Yoon, arXiv:1606.05560), sampled or exact.

The names below are the public interface, with `probetrace.training`, `probetrace.lattice` and the commands.
Other submodules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from probetrace.api import train as train
    from probetrace.base.errors import InputError as InputError
    from probetrace.base.errors import ProbetraceError as ProbetraceError
    from probetrace.base.errors import ProbetraceWarning as ProbetraceWarning
    from probetrace.base.errors import SolverError as SolverError
    from probetrace.base.grid import Grid as Grid
    from probetrace.estimators.adaptive.untrained import diagonal as diagonal
    from probetrace.estimators.adaptive.untrained import trace as trace
    from probetrace.estimators.baselines.colouring import colour_rows as colour_rows
    from probetrace.estimators.baselines.colouring import colouring as colouring
    from probetrace.estimators.baselines.colouring import colouring_probes as colouring_probes
    from probetrace.estimators.baselines.dilution import dilution as dilution
    from probetrace.estimators.baselines.dilution import hierarchical as hierarchical
    from probetrace.estimators.baselines.exact import exact_trace as exact_trace
    from probetrace.estimators.baselines.hutchinson import hutchinson as hutchinson
    from probetrace.estimators.baselines.hutchpp import hutchpp as hutchpp
    from probetrace.estimators.baselines.xtrace import xtrace as xtrace
    from probetrace.estimators.checkpoint import load as load
    from probetrace.estimators.checkpoint import save as save
    from probetrace.estimators.diagonals import DiagonalModule as DiagonalModule
    from probetrace.estimators.estimate import Estimate as Estimate
    from probetrace.estimators.estimator import Estimator as Estimator
    from probetrace.estimators.probes import ProbeModule as ProbeModule
    from probetrace.estimators.rivals import Baseline as Baseline
    from probetrace.estimators.target import Target as Target
    from probetrace.estimators.walks import WalkModule as WalkModule
    from probetrace.evaluation.calibration import calibrate as calibrate
    from probetrace.evaluation.unbiased import correction_subset as correction_subset
    from probetrace.evaluation.unbiased import unbiased_mean as unbiased_mean
    from probetrace.formats.matrix import read_matrix as read_matrix
    from probetrace.linalg.inverse import inverse as inverse
    from probetrace.linalg.matrices import as_operator as as_operator
    from probetrace.linalg.solve import bicgstab as bicgstab
    from probetrace.linalg.solvers.auto import Auto as Auto
    from probetrace.linalg.solvers.bicgstab import BiCGSTAB as BiCGSTAB
    from probetrace.linalg.solvers.cg import CG as CG
    from probetrace.linalg.solvers.direct import Direct as Direct
    from probetrace.linalg.spectral.determinant import logdet as logdet
    from probetrace.linalg.spectral.functions import log as log
    from probetrace.linalg.spectral.functions import matrix_function as matrix_function

# Imported at first use, so that a command's --help does not wait for torch.
_NAMES = {
    "estimators.checkpoint": ("load", "save"),
    "base.errors": ("InputError", "ProbetraceError", "ProbetraceWarning", "SolverError"),
    "estimators.baselines.colouring": ("colour_rows", "colouring", "colouring_probes"),
    "estimators.baselines.dilution": ("dilution", "hierarchical"),
    "estimators.baselines.exact": ("exact_trace",),
    "estimators.baselines.hutchinson": ("hutchinson",),
    "estimators.baselines.hutchpp": ("hutchpp",),
    "estimators.estimate": ("Estimate",),
    "estimators.baselines.xtrace": ("xtrace",),
    "evaluation.calibration": ("calibrate",),
    "evaluation.unbiased": ("correction_subset", "unbiased_mean"),
    "formats.matrix": ("read_matrix",),
    "base.grid": ("Grid",),
    "linalg.matrices": ("as_operator",),
    "api": ("train",),
    "estimators.estimator": ("Estimator",),
    "estimators.rivals": ("Baseline",),
    "estimators.target": ("Target",),
    "estimators.probes": ("ProbeModule",),
    "estimators.walks": ("WalkModule",),
    "estimators.adaptive.untrained": ("diagonal", "trace"),
    "estimators.diagonals": ("DiagonalModule",),
    "linalg.spectral.determinant": ("logdet",),
    "linalg.spectral.functions": ("log", "matrix_function"),
    "linalg.inverse": ("inverse",),
    "linalg.solvers.auto": ("Auto",),
    "linalg.solvers.bicgstab": ("BiCGSTAB",),
    "linalg.solvers.cg": ("CG",),
    "linalg.solvers.direct": ("Direct",),
    "linalg.solve": ("bicgstab",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("lattice", "training"):
        return importlib.import_module(f"probetrace.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'probetrace' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"probetrace.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "lattice", "training"]
