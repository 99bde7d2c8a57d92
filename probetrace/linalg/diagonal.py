"""The diagonal of an inverse by selected inversion, wherever that is quicker than a solve for each row."""

import math
import warnings

import numpy as np
import scipy.sparse as sp
import torch

from probetrace.base.errors import InputError, ProbetraceWarning
from probetrace.base.units import written_size, written_time
from probetrace.formats.limits import memory_limit
from probetrace.linalg.arrays import own_precision
from probetrace.linalg.cost import charge
from probetrace.linalg.elimination.supernodal import Selection
from probetrace.linalg.inverse import Inverse
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.operators import Operator, columns_of
from probetrace.linalg.solvers.auto import Auto, iteration_for
from probetrace.linalg.solvers.direct import Direct, factorisation
from probetrace.linalg.solvers.iterative import Iterative
from probetrace.linalg.solvers.prices import direct_seconds, product_seconds
from probetrace.linalg.solvers.solver import System
from probetrace.linalg.stored import SparseOperator

# A result with a backward error below this owes its error to the matrix's condition, which no pivoting mends.
_STABLE, _LARGEST_ERROR = 1e-11, 1e-3
# In seconds: what is worth a notice, and what is refused unless an iterative method is asked for by name.
_LONG, _TOO_LONG = 120, 600


def selection(operator: Operator) -> Selection | None:
    """None where it does not apply, is slower or cannot be trusted. Solves, which pivot and refine, then take over."""
    if not _is_selectable(operator):
        return None
    assert isinstance(operator, Inverse)
    system = operator.system()
    factors, (selecting, solving) = factorisation(system), _seconds(operator, system)
    expected, needed = factors.forecast, written_size(factors.forecast.peak_bytes)
    if math.isinf(selecting) and solving > _TOO_LONG and not isinstance(operator.solver, Iterative):
        raise InputError(
            f"the exact trace of {operator.name} needs {needed} of memory and about "
            f"{written_time(expected.factorisation + expected.selection)}, but this process may have only "
            f"{written_size(memory_limit())}. Estimate it with colouring, or name an iterative method to solve for "
            f"each of its {operator.size} rows."
        )
    if min(selecting, solving) > _LONG:
        message = f"the exact trace of {operator.name} will take about {written_time(min(selecting, solving))}"
        warnings.warn(message + f" and {needed}" * (selecting <= solving), ProbetraceWarning, stacklevel=3)
    if selecting > solving or math.isinf(selecting) or factors.pivoted or factors.supernodal.is_broken:
        return None
    found = factors.supernodal.selected_inverse()
    is_accurate = found.error <= min(operator.solver.tolerance(torch.float64), 1e-8)
    if not (is_accurate or (found.backward_error <= _STABLE and found.error <= _LARGEST_ERROR)):
        return None
    system.choice, system.reason = "selected inversion", ""
    charge(solves=2, products=2, slack=found.error * float(abs(found.diagonal).sum()))
    return found


def inverse_entries(inverse: Inverse, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Those of a fixed inverse at these places. Where M^T has entries too, they cost no more than the diagonal."""
    needed, matrix = np.unique(columns), inverse.system().operator.matrix() if inverse.stored else None
    if matrix is not None and len(needed) > WIDTH:
        places = _places(matrix, columns, rows)
        if (places < 0).any():
            given = matrix.tocoo()
            coordinates = np.r_[given.row, rows, columns], np.r_[given.col, columns, rows]
            # Stored zeros make the factors' pattern cover the places.
            matrix = sp.csr_matrix((np.pad(given.data, (0, 2 * len(rows))), coordinates), matrix.shape)
            padded, places = inverse.around(SparseOperator(matrix, inverse.name)), _places(matrix, columns, rows)
            found = selection(padded) if len(needed) > exact_solves(padded, len(needed)) // 2 else None
        else:
            found = selection(inverse)
        if found is not None:
            return found.entries[places]
    values = np.zeros(len(rows), complex if inverse.dtype.is_complex else float)
    order = np.argsort(columns, kind="stable")
    for numbers, block in columns_of(inverse, needed):
        ours = order[slice(*np.searchsorted(columns, [numbers[0], numbers[-1] + 1], sorter=order))]
        values[ours] = block[rows[ours], np.searchsorted(numbers, columns[ours])]
    return values


def _places(matrix: sp.csr_matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where a matrix stores these entries, or -1."""
    numbers = sp.csr_array((np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape)
    return np.asarray(numbers[rows, columns]) - 1


def exact_seconds(operator: Operator) -> float | None:
    """The predicted time of an exact trace, if the operator is the inverse of a stored matrix."""
    return (
        min(_seconds(operator, operator.system()))
        if isinstance(operator, Inverse) and _is_selectable(operator)
        else None
    )


def exact_solves(operator: Operator, columns: int) -> int:
    """The solves, made so many at a time, that take as long as an exact trace."""
    seconds = exact_seconds(operator)
    if seconds is None or not isinstance(operator, Inverse):
        return operator.size
    each = min(direct_seconds(operator.system(), columns), _iterating(operator, operator.system(), columns)) / columns
    return min(math.ceil(seconds / each), operator.size) if math.isfinite(seconds + each) else operator.size


def factor_bytes(operator: Operator) -> float:
    """What an inverse would keep of its factors. Infinite for an operator that will have none."""
    if not (isinstance(operator, Inverse) and _is_selectable(operator)) or isinstance(operator.solver, Iterative):
        return math.inf
    return factorisation(operator.system()).forecast.kept_bytes


def _is_selectable(operator: Operator) -> bool:
    return isinstance(operator, Inverse) and operator.stored and operator.system().operator.matrix() is not None


def _seconds(inverse: Inverse, system: System) -> tuple[float, float]:
    """For selected inversion, and for a solve a row. The latter is a guess from below if the former wins anyway."""
    expected, size = factorisation(system).forecast, inverse.size
    selecting = expected.factorisation + expected.selection if expected.peak_bytes <= memory_limit() else math.inf
    if isinstance(inverse.solver, Direct) or selecting <= 4 * product_seconds(system, size):
        return selecting, math.inf
    return selecting, _iterating(inverse, system, size)


def _iterating(inverse: Inverse, system: System, columns: int) -> float:
    """Measured in products on one block of unit vectors, which is given up if it would lose to the factors."""

    def products() -> float:
        solver, matrix = inverse.solver, system.operator
        if not isinstance(solver, Iterative):
            solver = iteration_for(system, Auto(solver.rtol, preconditioner=getattr(solver, "preconditioner", None)))
        sources = torch.zeros(matrix.size, WIDTH, dtype=matrix.dtype, device=matrix.device)
        sources[np.arange(WIDTH) * matrix.size // WIDTH, np.arange(WIDTH)] = 1
        price = min(3 * direct_seconds(system, WIDTH) / product_seconds(system, WIDTH), 2000)
        with own_precision():
            (attempt,) = solver.attempt([system], [sources], False, int(price))
        return math.inf if attempt.failure else attempt.products / WIDTH

    return system.remembered("products", products) * product_seconds(system, columns)
