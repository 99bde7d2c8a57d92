"""Users' arrays as tensors, and arithmetic that a caller's torch settings do not reach."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from probetrace.base.errors import InputError

CPU = torch.device("cpu")
TORCH_TYPES: dict[Any, torch.dtype] = {
    np.float32: torch.float32,
    np.float64: torch.float64,
    np.complex64: torch.complex64,
    np.complex128: torch.complex128,
}
_NOTHING = nullcontext()
SINGLE = (torch.float32, torch.complex64)


def as_tensor(values: Any) -> Tensor:
    """A floating-point tensor, sharing memory with an array where it can."""
    if isinstance(values, Tensor):
        return values if values.is_floating_point() or values.is_complex() else values.double()
    if np.ma.is_masked(values):
        raise InputError("the array has masked entries, which have no value; fill them first")
    try:
        array = values.toarray() if sp.issparse(values) else np.asarray(values)
    except ValueError as failure:
        raise InputError(f"expected a regular array of numbers: {failure}") from None
    wanted = float_type(array.dtype)
    shareable = array.dtype == wanted and array.flags.carray and min(array.strides, default=0) >= 0
    return torch.from_numpy(array if shareable else np.array(array.ravel(), wanted).reshape(array.shape))


def as_dense(values: Any) -> Tensor:
    tensor = as_tensor(values)
    return tensor if tensor.layout == torch.strided else tensor.to_dense()


def plain(tensor: Tensor) -> Tensor:
    """The values alone, without a graph or a lazy conjugation or sign."""
    tensor = tensor.detach()
    return tensor.resolve_conj().resolve_neg() if tensor.is_conj() or tensor.is_neg() else tensor


def same(left: np.ndarray, right: np.ndarray) -> bool:
    """For flat arrays. Comparing bytes has a tenth of numpy's overhead, and numpy needs no copy of long ones."""
    if len(left) < 4096 and left.dtype == right.dtype:
        return left.tobytes() == right.tobytes()
    return len(left) == len(right) and bool((left == right).all())


def float_type(dtype: np.dtype) -> type:
    """The supported dtype that holds values of this one."""
    if dtype.kind not in "biufc":
        raise InputError(f"expected numbers, not values of type {dtype}")
    if dtype.kind == "c":
        return np.complex64 if dtype.itemsize == 8 else np.complex128
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def is_transformed(tensor: Tensor) -> bool:
    """Whether it belongs to a `torch.func` transform, so that its values cannot be read here."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def is_traced(tensor: Tensor) -> bool:
    """Whether any kind of derivative is being taken through it."""
    backward = tensor.requires_grad and torch.is_grad_enabled()
    if backward or is_transformed(tensor):
        return True
    return tensor.layout == torch.strided and torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def any_derivatives() -> bool:
    """Whether a derivative of any kind could be asked of what is computed here."""
    in_forward_mode = torch.autograd.forward_ad._current_level >= 0
    return torch.is_grad_enabled() or in_forward_mode or torch._C._are_functorch_transforms_active()


def untransformed() -> AbstractContextManager:
    """Within a `torch.func` transform, tensors made in this block are ordinary ones."""
    return torch._C._DisableFuncTorch()


def own_precision() -> AbstractContextManager:
    """Turns off a caller's `torch.autocast`, which would round our products to a few digits."""
    return _without_autocast() if torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda") else _NOTHING


@contextmanager
def _without_autocast() -> Iterator[None]:
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
