"""Exact traces and diagonals, by the quickest way that each kind of operator has."""

from functools import reduce
from operator import matmul
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from probetrace.estimators.estimate import Estimate, Scatter
from probetrace.linalg.cost import metered
from probetrace.linalg.diagonal import exact_seconds, exact_solves, inverse_entries, selection
from probetrace.linalg.inverse import Inverse, PseudoInverse
from probetrace.linalg.kernels.lanes import WIDTH
from probetrace.linalg.matrices import fixed_operator
from probetrace.linalg.operators import Operator, Product, columns_of, dense_entries
from probetrace.linalg.solvers.direct import factorisation
from probetrace.linalg.solvers.prices import least_direct_seconds, product_seconds
from probetrace.linalg.spectral.determinant import log_determinant
from probetrace.linalg.spectral.functions import Logarithm, MatrixFunction

#: A trace with a smaller relative error than this counts as exact.
EXACT = 1e-7
# Up to this size a function of a Hermitian matrix comes from all its eigenvalues.
_DIAGONALISED_UP_TO = 4096
# A small matrix is applied to each unit vector like any operator, and so counts a solve for each row.
_APPLIED_UP_TO = 4096


def exact_trace(operator: Any, *, size: int | None = None) -> Estimate:
    """tr(A), as the sum of its diagonal.

    For the inverse of a stored matrix that comes from selected inversion, at the price of about three factorisations.
    So does tr(M^-1 B), and log det M comes from one factorisation. Where that is slower or loses accuracy, and for any
    other operator, it takes a solve for each row.

    Args:
        operator: A, in any form that `as_operator` takes.
        size: L, if A is a function.

    Returns:
        An `Estimate`. Its error is what tolerances and rounding may leave, and 0 if that is below 1e-7 of the value.

    Raises:
        InputError: For a bad operator, or one whose factors would not fit in memory and whose solves would take long.
        SolverError: If a solve fails.

    >>> exact_trace(np.diag([1.0, 2.0])).value
    3.0
    """
    return exact_estimate(fixed_operator(operator, size), is_diagonal=False)


def exact_estimate(operator: Operator, is_diagonal: bool) -> Estimate:
    with metered() as cost:
        value: Any = exact_diagonal(operator) if is_diagonal else _trace(operator)
    error: Any = cost.slack if cost.slack > EXACT * max(np.sum(abs(value)), isinstance(operator, Logarithm)) else 0.0
    error = np.full(operator.size, error / operator.size) if is_diagonal else error
    return Estimate(value, error, cost.applications, True, cost.products, cost.seconds, Scatter(slack=cost.slack))


def _trace(operator: Operator) -> float | complex:
    if isinstance(operator, Logarithm):
        return log_determinant(operator)
    if isinstance(operator, Product):
        # The trace is cyclic, so all the plain matrices can stand on one side.
        first = next((n for n, each in enumerate(operator.factors) if each.matrix() is None), 0)
        operator = Product(*operator.factors[first:], *operator.factors[:first])
    return exact_diagonal(operator).sum().item()


def exact_diagonal(operator: Operator) -> np.ndarray:
    if (found := selection(operator)) is not None:
        return found.diagonal
    if operator.size > _APPLIED_UP_TO and (matrix := stored_product([operator])) is not None:
        return matrix.diagonal()
    if isinstance(operator, PseudoInverse):
        return _projected(operator)
    if isinstance(operator, MatrixFunction) and operator.inner.hermitian and operator.size <= _DIAGONALISED_UP_TO:
        eigenvalues, vectors = np.linalg.eigh(dense_entries(operator.inner).numpy())
        # What rounding leaves of a zero must not pass for an eigenvalue.
        eigenvalues[abs(eigenvalues) < 1e-15 * abs(eigenvalues).max()] = 0
        return abs(vectors) ** 2 @ operator.require_defined(operator.values(eigenvalues))
    if (parts := inverse_times_matrix(operator)) is not None:
        inverse, entries = parts[0], parts[1].tocoo()
        terms = entries.data * inverse_entries(inverse, entries.col, entries.row)
        return sp.coo_array((terms, entries.coords), entries.shape).sum(0 if parts[2] else 1)
    return np.concatenate([block[rows, np.arange(len(rows))] for rows, block in columns_of(operator)])


def stored_product(operators: list[Operator]) -> sp.csr_matrix | None:
    """In double precision, if all their entries are known."""
    matrices = [part.matrix() for each in operators for part in getattr(each, "factors", [each])]
    if any(each is None for each in matrices):
        return None
    return reduce(matmul, [each.astype(np.promote_types(each.dtype, float)) for each in matrices if each is not None])


def inverse_times_matrix(operator: Operator) -> tuple[Inverse, sp.csr_matrix, bool] | None:
    """M^-1 and B, and whether the operator is M^-1 B rather than B M^-1."""
    if isinstance(operator, Product):
        for inverse, rest in (operator.factors[0], operator.factors[1:]), (operator.factors[-1], operator.factors[:-1]):
            if isinstance(inverse, Inverse) and (matrix := stored_product(rest)) is not None:
                return inverse, matrix, inverse is operator.factors[0]
    return None


def _projected(operator: PseudoInverse) -> np.ndarray:
    """The diagonal of (1 - Q Q^H) Z (1 - Q Q^H)."""
    basis = operator.null_space.basis
    right, left = (operator.regular.act(torch.from_numpy(basis), adjoint).numpy() for adjoint in (False, True))
    both = basis @ (basis.conj().T @ right)
    return exact_diagonal(operator.regular) + ((both - right) * basis.conj() - basis * left.conj()).sum(1)


def factored_inverse(operator: Operator, is_diagonal: bool = False) -> Inverse | None:
    """The inverse of a stored matrix whose factors give the operator's exact trace, or its diagonal."""
    if isinstance(operator, Product):
        others = [each for each in operator.factors if each.matrix() is None]
        operator = others[0] if len(others) == 1 and isinstance(others[0], Inverse) else operator
    elif isinstance(operator, PseudoInverse):
        operator = operator.regular
    elif isinstance(operator, Logarithm) and not is_diagonal:
        operator = operator.inverse
    is_stored = isinstance(operator, Inverse) and operator.stored and operator.inner.matrix() is not None
    return operator if is_stored else None  # type: ignore[return-value]


def predicted_seconds(operator: Operator) -> float | None:
    """Of an exact trace that comes from a factorisation."""
    if (inverse := factored_inverse(operator)) is None:
        return None
    return (
        factorisation(inverse.system()).forecast.factorisation
        if isinstance(operator, Logarithm)
        else exact_seconds(inverse)
    )


def exact_is_quicker(
    operator: Operator, solves: float, products: float, is_diagonal: bool, slowdown: float = 0
) -> bool:
    """Than so many more applications, of so many products each. The pattern is analysed only if that could pay."""
    if solves >= operator.size or (not isinstance(operator, Inverse) and stored_product([operator]) is not None):
        return True
    if (inverse := factored_inverse(operator, is_diagonal)) is None:
        return False
    system = inverse.system()
    if factorisation(system).is_made:
        return isinstance(operator, Logarithm) or exact_solves(inverse, WIDTH) <= solves
    # Making vectors takes as long as their products, and a Krylov space in torch far longer.
    slowdown = slowdown or (8 if isinstance(operator, Logarithm) else 2)
    seconds = slowdown * solves * products * product_seconds(system, WIDTH) / WIDTH + 1e-3
    if seconds < 1e-6 * operator.size or seconds < least_direct_seconds(system, WIDTH):
        return False
    return (predicted_seconds(operator) or np.inf) < seconds
