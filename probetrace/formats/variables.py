"""Choose the matrix in a file that holds several named arrays."""

from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from probetrace.base.errors import InputError
from probetrace.formats.canonical import Content, Stack
from probetrace.formats.paths import natural_key

# The SuiteSparse collection keeps its matrix here, often beside others such as Problem.Zeros.
_SUITESPARSE_MATRIX = "Problem.A"
_MAX_LISTED = 20


class Variable(NamedTuple):
    """A numeric array whose values have not been read. `load` takes the name to use in messages."""

    shape: tuple[int, ...]
    load: Callable[[str], Content]


def load_variable(named: Sequence[tuple[str, Variable]], wanted: str | None, name: str) -> Content:
    """The variable `wanted`, all the matrices that it matches as a pattern, or else the one evident matrix."""
    variables = dict(named)
    if not variables:
        raise InputError(f"{name}: holds no numeric array (cell arrays, struct arrays and links are not searched)")
    if wanted is None:
        wanted = _evident_matrix(variables, name)
    if wanted not in variables:
        keys = [key for key, each in variables.items() if fnmatchcase(key, wanted) and len(each.shape) == 2]
        if keys := sorted(keys, key=lambda key: natural_key(Path(key))):
            matrices: list[Any] = [variables[key].load(f"{name}, variable {key}") for key in keys]
            return Stack(len(keys), lambda index, _: matrices[index].copy())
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
    candidates = matrices or {key: value for key, value in variables.items() if len(value.shape) == 3} or variables
    if len(candidates) == 1:
        return next(iter(candidates))
    if _SUITESPARSE_MATRIX in matrices and all(key.startswith("Problem.") for key in matrices):
        return _SUITESPARSE_MATRIX
    choices = f"{_listing(candidates)}. A pattern such as 'M*' takes many"
    raise InputError(f"{name}: set `variable` to say which of these is the matrix: {choices}")


def _listing(variables: Mapping[str, Variable]) -> str:
    items = [f"{key} ({' x '.join(map(str, value.shape)) or 'scalar'})" for key, value in variables.items()]
    rest = f" and {len(items) - _MAX_LISTED} more" if len(items) > _MAX_LISTED else ""
    return ", ".join(items[:_MAX_LISTED]) + rest
