"""Choose the matrix in a file that holds several named arrays."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from scipy.sparse import csr_matrix

from probetrace.base.errors import InputError

# The SuiteSparse collection keeps its matrix here, often beside others such as Problem.Zeros.
_SUITESPARSE_MATRIX = "Problem.A"
_MAX_LISTED = 20


class Variable(NamedTuple):
    """A numeric array whose values have not been read. `load` takes the name to use in messages."""

    shape: tuple[int, ...]
    load: Callable[[str], csr_matrix]


def load_variable(named: Sequence[tuple[str, Variable]], wanted: str | None, name: str) -> csr_matrix:
    """The variable `wanted`, or else the one evident matrix."""
    variables = dict(named)
    if not variables:
        raise InputError(f"{name}: holds no numeric array (cell arrays, struct arrays and links are not searched)")
    if wanted is None:
        wanted = _evident_matrix(variables, name)
    if wanted not in variables:
        raise InputError(f"{name}: has no numeric variable '{wanted}'. It holds {_listing(variables)}")
    if sum(key == wanted for key, _ in named) > 1:
        raise InputError(f"{name}: holds several variables named '{wanted}'")
    return variables[wanted].load(f"{name}, variable {wanted}")


def refuse_variable(wanted: str | None, name: str) -> None:
    """For formats that hold one matrix without a name."""
    if wanted is not None:
        raise InputError(f"{name}: holds one matrix with no name, so it has no variable '{wanted}'; leave that out")


def _evident_matrix(variables: Mapping[str, Variable], name: str) -> str:
    matrices = {key: value for key, value in variables.items() if len(value.shape) == 2 and min(value.shape) > 1}
    candidates = matrices or variables
    if len(candidates) == 1:
        return next(iter(candidates))
    if _SUITESPARSE_MATRIX in matrices and all(key.startswith("Problem.") for key in matrices):
        return _SUITESPARSE_MATRIX
    raise InputError(f"{name}: set `variable` to say which of these is the matrix: {_listing(candidates)}")


def _listing(variables: Mapping[str, Variable]) -> str:
    items = [f"{key} ({' x '.join(map(str, value.shape)) or 'scalar'})" for key, value in variables.items()]
    rest = f" and {len(items) - _MAX_LISTED} more" if len(items) > _MAX_LISTED else ""
    return ", ".join(items[:_MAX_LISTED]) + rest
