"""What each way of solving would take, in seconds on one core. They come from counts and not from a clock, so the
same matrix always gets the same solver, and so the same bits."""

import math

import numpy as np

from probetrace.formats.limits import memory_limit
from probetrace.linalg.elimination.pattern import HERMITIAN
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.solvers.direct import factorisation
from probetrace.linalg.solvers.solver import System
from probetrace.linalg.stored import SparseOperator

# A compiled product with one block of columns: for each entry, and for each row with an iteration's other work.
_PER_ENTRY, _PER_ROW = 1.2e-9, 7e-9
# Beyond this many bytes of vectors an iteration waits for memory.
_CACHE_BYTES, _SLOWER = 12e6, 1.7
_ANALYSIS_PER_ENTRY, _CALLS = 1e-6, 2.5e-4
# An iteration seldom gains eight digits in fewer products.
_FEWEST_PRODUCTS = 24


def _blocks(columns: int) -> int:
    return -(-columns // WIDTH)


def _widening(system: System) -> float:
    return 2.7 if system.operator.dtype.is_complex else 1.0


def product_seconds(system: System, columns: int) -> float:
    """One product of an iteration, with its share of the vector updates."""
    size, entries = system.operator.size, system.operator.outline().entries
    slower = _SLOWER if 5 * size * WIDTH * system.operator.dtype.itemsize > _CACHE_BYTES else 1
    return _blocks(columns) * slower * _widening(system) * (_PER_ENTRY * entries + _PER_ROW * size)


def least_direct_seconds(system: System, columns: int) -> float:
    """A guess from below that needs no analysis. It never exceeds what the analysis itself would take."""
    entries, girth = system.operator.outline()
    # Fronts cost a microsecond a row. A chain of rows, which has none, is quicker.
    fronts = 8e-7 * system.operator.size * (girth() > 32)
    factorising = _widening(system) * (2e-10 * float(girth()) ** 3 + fronts)
    return min(factorising, _ANALYSIS_PER_ENTRY * entries) + 6 * product_seconds(system, columns)


def multigrid_seconds(system: System, columns: int) -> float:
    """For the matrices that it is sure to suit: real and symmetric, with no positive coupling."""
    operator = system.operator
    if not (isinstance(operator, SparseOperator) and operator.csr.nnz > 100_000 and not operator.dtype.is_complex):
        return math.inf
    is_laplacian = np.count_nonzero(operator.csr.data > 0) == np.count_nonzero(diagonal_of(system) > 0) == operator.size
    return operator.csr.nnz * (6.7e-7 + 1.3e-7 * columns) if is_laplacian and is_definite(system) else math.inf


def diagonal_of(system: System) -> np.ndarray:
    return system.remembered("diagonal", lambda: system.operator.matrix().diagonal())  # type: ignore[union-attr]


def is_definite(system: System) -> bool:
    """Whether it is Hermitian with a positive diagonal, and so probably positive definite."""
    is_positive = isinstance(system.operator, SparseOperator) and diagonal_of(system).real.min() > 0
    return bool(is_positive and factorisation(system).symmetry == HERMITIAN)


def fewest_products(system: System, rtol: float) -> float:
    """A guess from below. For a definite matrix the constant vector bounds the condition number."""
    digits, operator = math.log(rtol) / math.log(1e-8), system.operator
    if not isinstance(operator, SparseOperator):
        # A kernel of its own must be set up first.
        return _FEWEST_PRODUCTS * (digits + 0.7)
    if not is_definite(system):
        return _FEWEST_PRODUCTS * digits
    lowest = max(operator.csr.data.sum().real / diagonal_of(system).sum().real, 1e-12)
    # A lone low mode costs no more than crossing the graph a few times.
    crossing = 8 * operator.size / operator.outline().girth()
    return max(_FEWEST_PRODUCTS, min(8 * math.sqrt(2 / lowest), crossing)) * digits


def direct_seconds(system: System, columns: int) -> float:
    """Infinite if the factors would not fit in memory."""
    factors = factorisation(system)
    analysis = factors.pattern.analysis
    if factors.pattern.is_thin:
        solving = _blocks(columns) * 2.5e-9 * analysis.fill
        return _widening(system) * (1.2e-9 * analysis.scalar_work + solving) + 3 * product_seconds(system, columns)
    if factors.forecast.peak_bytes > memory_limit():
        return math.inf
    # Even one column has to read all of the factors.
    return _CALLS + factors.forecast.factorisation + (4 + 0.6 * columns) * factors.forecast.solve
