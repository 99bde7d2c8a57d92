"""f(M) b from a Krylov space: by Lanczos for a Hermitian M, and by Arnoldi for any other."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from probetrace.base.errors import SolverError
from probetrace.formats.limits import require_memory
from probetrace.linalg.operators import Operator
from probetrace.linalg.solvers.solver import norms

Scalar = Callable[[np.ndarray], np.ndarray]
# Up to this size Lanczos too keeps its basis orthogonal, so that it ends after L steps.
_SMALL = 256
_WORST_CONDITION = 1e6


class Space(NamedTuple):
    """For one column b: b = `norm` x the first row of `basis`, and M acts on the rows as the matrix `small`."""

    basis: Tensor
    small: np.ndarray
    norm: float
    hermitian: bool

    def spectrum(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The Ritz values, and the part of b that belongs to each, as columns. None if they are nearly parallel."""
        if self.hermitian:
            values, vectors = scipy.linalg.eigh_tridiagonal(self.small.diagonal().real, self.small.diagonal(-1).real)
            return values, vectors * (self.norm * vectors[0])
        values, vectors = np.linalg.eig(self.small)
        if not np.linalg.cond(vectors) < _WORST_CONDITION:
            return values, None
        return values + 0j, vectors * np.linalg.solve(vectors, self.norm * np.eye(len(values))[0])

    def lifted(self, coordinates: np.ndarray) -> Tensor:
        weights = torch.tensor(coordinates, device=self.basis.device)
        dtype = self.basis.dtype.to_complex() if weights.is_complex() else self.basis.dtype
        return self.basis.T.to(dtype) @ weights.to(dtype)


def converged_spaces(
    matrix: Operator, block: Tensor, coordinates: Callable[[Space], np.ndarray], rtol: float, most: int
) -> list[tuple[Space, np.ndarray]]:
    """Grows a space for each column, none of which may be zero, until its `coordinates` of f(M) b settle."""
    hermitian, size, lengths = matrix.hermitian, matrix.size, norms(block)
    is_short, count, tiny = hermitian and size > _SMALL, len(lengths), 10 * torch.finfo(block.dtype).eps
    basis = (block / block.new_tensor(lengths)).T[:, None].contiguous()
    columns: list[Tensor] = []
    before, check = [np.zeros(0)] * count, 4
    for step in range(1, most + 1):
        if step == basis.shape[1]:
            require_memory(5 * basis.numel() * basis.element_size(), f"the Krylov space of {matrix.name}")
            basis = torch.cat([basis, basis.new_empty(count, max(step, 16), size)], dim=1)
        near, image = (
            basis[:, max(step - 2, 0) * is_short : step],
            matrix.act(basis[:, step - 1].T).T.contiguous()[:, None],
        )
        column = image.new_zeros(count, step + 1)
        for _ in range(2 - is_short):
            overlaps = (image.conj() @ near.mT).conj()
            image = image - overlaps @ near
            column[:, step - near.shape[1] : step] += overlaps[:, 0]
        rest = torch.linalg.vector_norm(image[:, 0], dim=1)
        # A space that M maps into itself is complete.
        column[:, step] = rest = rest * (rest > tiny * column.abs().amax(1)) * (is_short or step < size)
        basis[:, step] = image[:, 0] / rest.where(rest > 0, torch.inf)[:, None]
        columns.append(column)
        if step in (check, most, size):
            spaces = _spaces(basis, columns, lengths, hermitian)
            now = [coordinates(each) for each in spaces]
            ended = (rest == 0).tolist()
            if all(end or _is_near(new, old, rtol) for end, new, old in zip(ended, now, before, strict=True)):
                return list(zip(spaces, now, strict=True))
            before, check = now, step + max(4, step // 4)
    raise SolverError(
        f"the function of {matrix.name} has not converged in {most} Krylov steps. Its spectrum may touch a singularity "
        "or a branch cut, as that of a singular matrix does for the logarithm; if not, raise max_iterations."
    )


def _spaces(basis: Tensor, columns: list[Tensor], lengths: np.ndarray, hermitian: bool) -> list[Space]:
    steps, found = len(columns), []
    whole = torch.stack([torch.nn.functional.pad(each, (0, steps + 1 - each.shape[1])) for each in columns], dim=2)
    for rows, small, norm in zip(
        basis, whole.cpu().numpy().astype(np.result_type(whole.cpu().numpy(), float)), lengths, strict=True
    ):
        end = min(int(np.argmin(np.append(small.diagonal(-1), 0) != 0)) + 1, steps)
        found.append(Space(rows[:end], small[:end, :end], float(norm), hermitian))
    return found


def _is_near(new: np.ndarray, old: np.ndarray, rtol: float) -> bool:
    return bool(len(old) and np.linalg.norm(new - np.pad(old, (0, len(new) - len(old)))) <= rtol * np.linalg.norm(new))


def divided_differences(function: Scalar, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(f(a) - f(b)) / (a - b) for each pair, and f' where they meet."""
    a, b = np.broadcast_arrays(left[:, None], right)
    middle = (a + b) / 2
    step = 1e-5 * np.where(middle == 0, abs(right).max() or 1, abs(middle))
    close = abs(a - b) < step
    a, b = np.where(close, middle + step, a), np.where(close, middle - step, b)
    return (function(a.ravel()) - function(b.ravel())).reshape(a.shape) / (a - b)
