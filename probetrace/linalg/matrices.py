"""Users' matrices as operators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.arrays import (
    CPU,
    TORCH_TYPES,
    as_tensor,
    float_type,
    is_traced,
    is_transformed,
    plain,
    same,
    untransformed,
)
from probetrace.linalg.entries import Entries
from probetrace.linalg.functions import FunctionOperator, from_matvec
from probetrace.linalg.kernels.csr import inspect
from probetrace.linalg.operators import Operator
from probetrace.linalg.stored import DenseOperator, SparseOperator


class UserMatrix(Operator):
    """A matrix that its owner may change in place. Each use works on a copy, which is renewed when they differ."""

    def __init__(self, source: Any, name: str, hermitian: bool, device: torch.device) -> None:
        self.source, self.name, self.stated_hermitian, self.device = source, name, hermitian, device
        self._copy: Operator | None = None
        _require_square(source.shape, name)
        self.size = source.shape[0]
        self.dtype = _supported(source.dtype) if isinstance(source, Tensor) else TORCH_TYPES[float_type(source.dtype)]
        if not (isinstance(source, Tensor) and is_transformed(source)):
            self.fixed()

    def fixed(self) -> Operator:
        source = self.source
        if isinstance(source, Tensor) and is_transformed(source):
            raise InputError(f"under torch.func, {self.name} can only be multiplied, inverted or given to probes")
        if sp.issparse(source):
            return self._copy_of(source)
        with untransformed():
            if isinstance(source, Tensor) and source.layout != torch.strided:
                entries, values = Entries.of(source.detach())
                return self.holding(entries, values)
            return self._copy_of(source)

    def holding(self, entries: Entries, values: Tensor) -> Operator:
        """A fixed matrix with these values."""
        try:
            matrix = entries.matrix(values.to(self.dtype))
        except ValueError as failure:
            raise InputError(f"{self.name} is not a well-formed sparse tensor: {failure}") from None
        return self._copy_of(matrix)

    def _copy_of(self, matrix: Any) -> Operator:
        kept: Any = self._copy
        if sp.issparse(matrix):
            if kept is None or not _same_csr(matrix, kept.csr):
                csr = _own_csr(matrix, self.name)
                if kept is None or not _same_csr(csr, kept.csr):
                    kept = SparseOperator(csr, self.name, self.device)
        else:
            entries = plain(as_tensor(matrix)).to(self.device, self.dtype)
            if kept is None or not torch.equal(entries, kept.entries):
                _require_finite(bool(entries.isfinite().all()), self.name)
                hermitian = self.stated_hermitian and torch.allclose(entries, entries.mH, rtol=1e-12, atol=0)
                kept = DenseOperator(entries.clone(memory_format=torch.contiguous_format), self.name, hermitian)
        self._copy = kept
        return kept

    @property
    def hermitian(self) -> bool:  # type: ignore[override]
        return self.fixed().hermitian

    def apply(self, block: Tensor) -> Tensor:
        return self.fixed().apply(block)

    def apply_adjoint(self, block: Tensor) -> Tensor:
        return self.fixed().apply_adjoint(block)

    def matrix(self) -> sp.csr_matrix | None:
        return self.fixed().matrix()

    def to(self, device: torch.device) -> Operator:
        return self if device == self.device else UserMatrix(self.source, self.name, self.stated_hermitian, device)

    def has_parameters(self) -> bool:
        return isinstance(self.source, Tensor) and is_traced(self.source)

    def traced(self, block: Tensor, adjoint: bool = False) -> Tensor:
        if not self.has_parameters():
            return super().traced(block, adjoint)
        entries, values = Entries.of(self.source)
        return entries.product(values.to(self.dtype), block, adjoint)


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
    """The linear map x -> M x, from a matrix or a function. It follows changes that are made to M in place.

    Args:
        source: A tensor, a scipy sparse matrix, anything with `__array__`, an object with `shape` and `matvec`, or a
            function of an L x k block or of one vector, written for torch or for numpy.
        size: L, which a function needs.
        adjoint: For a function, x -> M^H x. Gradients and training need it.
        hermitian: Whether M^H = M, so that no `adjoint` is needed.
        dtype: The type that a function computes in. By default a trial product shows it.
        device: Where a function wants its tensors.
        name: What messages call it.

    Returns:
        An operator. `operator @ x` gives an array for an array, and a differentiable tensor for a tensor.

    Raises:
        InputError: If it is not square, not finite, not linear, or of no known kind.

    >>> as_operator(lambda x: 2 * x, 3) @ np.ones(3)
    array([2., 2., 2.])
    """
    if isinstance(source, Operator):
        return source
    if sp.issparse(source):
        return UserMatrix(source, name, hermitian, CPU)
    if isinstance(source, Tensor):
        return UserMatrix(as_tensor(source), name, hermitian, source.device)
    if hasattr(source, "matvec") and hasattr(source, "shape"):
        _require_square(source.shape, name)
        return from_matvec(source, adjoint, hermitian, name)
    if callable(source):
        if size is None:
            raise InputError(f"{name} is a function, so it needs a size: as_operator(function, size)")
        return FunctionOperator.discovered(source, adjoint, hermitian, size, dtype, torch.device(device), name)
    if not (isinstance(source, list | tuple) or hasattr(source, "__array__")):
        raise InputError(f"{name} is a {type(source).__name__}, not a matrix, a LinearOperator or a function")
    with untransformed():
        array = source if isinstance(source, np.ndarray) else as_tensor(source).numpy()
    return UserMatrix(array, name, hermitian, CPU)


def _supported(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype in TORCH_TYPES.values() else torch.complex64 if dtype.is_complex else torch.float32


def fixed_operator(source: Any, size: int | None = None, name: str = Operator.name) -> Operator:
    """`as_operator(source).fixed()`, without comparing a copy that has only just been made."""
    operator = as_operator(source, size, name=name)
    return (
        operator._copy
        if operator is not source and isinstance(operator, UserMatrix) and operator._copy
        else operator.fixed()
    )


def _same_csr(matrix: Any, csr: sp.csr_matrix) -> bool:
    if matrix.format != "csr":
        return False
    return same(matrix.data, csr.data) and same(matrix.indices, csr.indices) and same(matrix.indptr, csr.indptr)


def _own_csr(matrix: Any, name: str) -> sp.csr_matrix:
    """A canonical copy. The kernels check no bounds, so every index is checked here."""
    wanted, is_canonical = float_type(matrix.dtype), False
    if matrix.format in ("csr", "csc"):
        starts, columns = matrix.indptr.copy(), matrix.indices.copy()
        is_sound, is_canonical = inspect(starts, columns, matrix.shape[0], len(matrix.data))
        if not is_sound:
            raise InputError(f"{name} is not a well-formed sparse matrix: its indices are out of range or order")
    if type(matrix) is sp.csr_matrix:
        # Ten times quicker than the constructor, which matters beside a solve of 20 microseconds.
        csr = object.__new__(sp.csr_matrix)
        vars(csr).update(vars(matrix), indptr=starts, indices=columns, data=matrix.data.astype(wanted))
    else:
        csr, is_canonical = sp.csr_matrix(matrix.astype(wanted)), False
    if not is_canonical:
        # scipy remembers that indices were in order, even if they have been overwritten since.
        csr.has_canonical_format = csr.has_sorted_indices = False
        csr.sum_duplicates()
    _require_finite(np.count_nonzero(np.isfinite(csr.data)) == len(csr.data), name)
    return csr


def _require_square(shape: Sequence[int], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        problem = "empty" if 0 in shape else "not square"
        raise InputError(f"{name} is {problem}: its shape is {' x '.join(map(str, shape))}")


def _require_finite(finite: bool, name: str) -> None:
    if not finite:
        raise InputError(f"{name} has NaN or infinite entries")
