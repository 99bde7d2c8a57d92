"""Users' matrices and functions as operators."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.operators import CPU, Operator, StoredOperator, as_tensor, float_type

TORCH_TYPES: dict[Any, torch.dtype] = {
    np.float32: torch.float32,
    np.float64: torch.float64,
    np.complex64: torch.complex64,
    np.complex128: torch.complex128,
}


class SparseOperator(StoredOperator):
    """A CSR matrix that is known to be well formed."""

    def __init__(self, csr: sp.csr_matrix, name: str = Operator.name, device: torch.device = CPU) -> None:
        self.csr, self.name, self.device = csr, name, device
        self.size, self.dtype = csr.shape[0], TORCH_TYPES[csr.dtype.type]

    @cached_property
    def tensor(self) -> Tensor:
        return _torch_csr(self.csr, self.device)

    @cached_property
    def _adjoint(self) -> SparseOperator:
        # Built once: a product with `tensor.mH` is many times slower.
        return SparseOperator(self.csr.T.conj(copy=False).tocsr(), self.name, self.device)

    @cached_property
    def hermitian(self) -> bool:  # type: ignore[override]
        parts = ("indptr", "indices", "data")
        return all(np.array_equal(getattr(self.csr, part), getattr(self._adjoint.csr, part)) for part in parts)

    def apply(self, block: Tensor) -> Tensor:
        return self.tensor @ block

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self._adjoint.apply(block)

    def adjoint(self) -> Operator:
        return self._adjoint

    def matrix(self) -> sp.csr_matrix:
        return self.csr

    def to(self, device: torch.device) -> Operator:
        if device == self.device:
            return self
        moved = SparseOperator(self.csr, self.name, device)
        moved.leaf = self.leaf
        return moved


class DenseOperator(StoredOperator):
    def __init__(self, entries: Tensor, name: str = Operator.name, hermitian: bool = False) -> None:
        self.entries, self.name, self.hermitian = entries.detach().resolve_conj(), name, hermitian
        self.size, self.dtype, self.device = len(entries), entries.dtype, entries.device
        self.leaf = entries if entries.requires_grad else None

    def apply(self, block: Tensor) -> Tensor:
        return self.entries @ block

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.entries.mH @ block

    def matrix(self) -> sp.csr_matrix:
        return sp.csr_matrix(self.entries.cpu().numpy())

    def to(self, device: torch.device) -> Operator:
        entries = self.entries if self.leaf is None else self.leaf
        return self if device == self.device else DenseOperator(entries.to(device), self.name, self.hermitian)

    @classmethod
    def apply_each(cls, operators: Sequence[Any], blocks: Tensor, adjoint: bool = False) -> Tensor:
        # The matrix product has threads of its own.
        return torch.stack([operator.act(block, adjoint) for operator, block in zip(operators, blocks, strict=True)])


class FunctionOperator(Operator):
    """A user's function of an L x k block, which may be written for torch or for numpy."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        adjoint: Callable[[Any], Any] | None,
        size: int,
        dtype: torch.dtype | None,
        device: torch.device,
        name: str,
    ) -> None:
        self.function, self.adjoint_function = function, adjoint
        self.size, self.device, self.name = size, device, name
        self.takes_arrays = isinstance(getattr(function, "__self__", None), LinearOperator)
        self.dtype = dtype if dtype is not None and self.takes_arrays else self._discover(dtype)

    def _discover(self, stated: torch.dtype | None) -> torch.dtype:
        """One trial product shows what kind of block the function takes, and whether it is complex."""
        first_failure = None
        for self.takes_arrays in (False, True):
            for dtype in [stated] if stated else [torch.float64, torch.complex128, torch.float32, torch.complex64]:
                try:
                    result = self.apply(torch.ones(self.size, 2, dtype=dtype, device=self.device))
                except (TypeError, RuntimeError, AttributeError) as failure:
                    first_failure = first_failure or failure
                else:
                    return dtype.to_complex() if result.is_complex() else dtype
        raise InputError(f"{self.name} fails on a {self.size} x 2 block: {first_failure}") from first_failure

    def _call(self, function: Callable[[Any], Any], block: Tensor) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="__array", category=DeprecationWarning)
            result = as_tensor(function(block.cpu().numpy() if self.takes_arrays else block)).detach()
        if result.shape != block.shape:
            raise InputError(f"{self.name} turned a block of shape {tuple(block.shape)} into {tuple(result.shape)}")
        return result.to(block.device, block.dtype.to_complex() if result.is_complex() else block.dtype)

    def apply(self, block: Tensor) -> Tensor:
        return self._call(self.function, block)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        if self.adjoint_function is not None:
            try:
                return self._call(self.adjoint_function, block)
            except (NotImplementedError, TypeError):
                # These are how a scipy LinearOperator says that it has no rmatvec.
                if not isinstance(getattr(self.adjoint_function, "__self__", None), LinearOperator):
                    raise
        return super().apply_adjoint(block)


def as_operator(
    source: Any,
    size: int | None = None,
    *,
    adjoint: Callable[[Any], Any] | None = None,
    hermitian: bool = False,
    dtype: torch.dtype | None = None,
    device: torch.device | str = CPU,
    name: str = Operator.name,
) -> Operator:
    """An operator from a tensor, an array, a scipy matrix or `LinearOperator`, or a function of an L x k block.

    A function needs `size`; `adjoint`, `hermitian`, `dtype` and `device` describe it further.
    """
    if isinstance(source, Operator):
        return source
    if sp.issparse(source):
        return SparseOperator(_checked_csr(source, name), name)
    if isinstance(source, LinearOperator):
        _require_square(source.shape, name)
        size, dtype = source.shape[0], TORCH_TYPES[float_type(np.dtype(source.dtype))]
        source, adjoint = source.matmat, adjoint or source.rmatmat
    if callable(source):
        if size is None:
            raise InputError(f"{name} is a function, so it needs a size: as_operator(function, size)")
        operator = FunctionOperator(source, adjoint, size, dtype, torch.device(device), name)
        operator.hermitian = hermitian
        return operator
    if not isinstance(source, Tensor | np.ndarray | list):
        raise InputError(f"{name} is a {type(source).__name__}, not a matrix, a LinearOperator or a function")
    tensor = as_tensor(source)
    _require_square(tensor.shape, name)
    if tensor.dtype not in TORCH_TYPES.values():
        tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
    if tensor.layout == torch.strided:
        _require_finite(bool(tensor.isfinite().all()), name)
        return DenseOperator(tensor, name, hermitian)
    sparse = SparseOperator(_checked_csr(_scipy_csr(tensor.detach().cpu(), name), name), name, tensor.device)
    sparse.leaf = tensor if tensor.requires_grad else None
    return sparse


def in_double(operator: Operator) -> Operator:
    """A single-precision matrix in double precision. Any other operator stays as it is."""
    wide = torch.promote_types(operator.dtype, torch.float64)
    if wide == operator.dtype or not isinstance(operator, SparseOperator | DenseOperator):
        return operator
    widened: Operator
    if isinstance(operator, DenseOperator):
        widened = DenseOperator(operator.entries.to(wide), operator.name, operator.hermitian)
    else:
        widened = SparseOperator(
            operator.csr.astype(np.promote_types(operator.csr.dtype, float)), operator.name, operator.device
        )
    widened.leaf = operator.leaf
    return widened


def block_diagonal(operators: Sequence[SparseOperator]) -> Tensor:
    """One CSR tensor for many matrices: torch has no batched CSR product on every device."""
    if len(operators) == 1:
        return operators[0].tensor
    return _torch_csr(sp.block_diag([operator.csr for operator in operators], format="csr"), operators[0].device)


@cache
def _silence_beta_notice() -> None:
    """torch warns once in a process that CSR is in beta, so one unseen warning spares users the rest."""
    with warnings.catch_warnings(action="ignore"):
        torch.ones(1, 1, device="cpu").to_sparse_csr()


def _torch_csr(csr: sp.csr_matrix, device: torch.device) -> Tensor:
    _silence_beta_notice()
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    rows, columns, values = (torch.tensor(part, device=device) for part in (csr.indptr, csr.indices, csr.data))
    return torch.sparse_csr_tensor(rows, columns, values, csr.shape, device=device, check_invariants=False)


def _scipy_csr(tensor: Tensor, name: str) -> sp.csr_matrix:
    try:
        if tensor.layout == torch.sparse_csr:
            parts = tensor.values().resolve_conj(), tensor.col_indices(), tensor.crow_indices()
            return sp.csr_matrix(tuple(part.numpy() for part in parts), shape=tensor.shape)
        coo = tensor.to_sparse_coo().coalesce()
        return sp.csr_matrix((coo.values().resolve_conj().numpy(), coo.indices().numpy()), shape=tensor.shape)
    except ValueError as failure:
        raise InputError(f"{name} is not a well-formed sparse tensor: {failure}") from None


def _checked_csr(matrix: Any, name: str) -> sp.csr_matrix:
    """The kernels check no bounds, so every index is checked here."""
    _require_square(matrix.shape, name)
    wanted = float_type(matrix.dtype)
    csr = matrix if matrix.format == "csr" and matrix.dtype == wanted else sp.csr_matrix(matrix, dtype=wanted)
    # count_nonzero has a tenth of the overhead of any(), which matters beside a solve of 20 microseconds.
    starts, columns = csr.indptr, csr.indices
    in_order = (
        len(starts) == csr.shape[0] + 1
        and starts[0] == 0
        and starts[-1] <= len(columns) == len(csr.data)
        and not np.count_nonzero(starts[1:] < starts[:-1])
    )
    if not in_order or np.count_nonzero(columns.view(f"u{columns.itemsize}") >= len(starts) - 1):
        raise InputError(f"{name} is not a well-formed sparse matrix: its indices are out of range or order")
    _require_finite(np.count_nonzero(np.isfinite(csr.data)) == len(csr.data), name)
    return csr


def _require_square(shape: Sequence[int], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        problem = "empty" if 0 in shape else "not square"
        raise InputError(f"{name} is {problem}: its shape is {' x '.join(map(str, shape))}")


def _require_finite(finite: bool, name: str) -> None:
    if not finite:
        raise InputError(f"{name} has NaN or infinite entries")
