"""Derivatives of applying an operator. They come from its adjoint, so no iteration is ever differentiated."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from probetrace.base.errors import InputError
from probetrace.linalg.arrays import is_transformed, own_precision


class Applied(torch.autograd.Function):
    """A x or A^H x, to any order, in reverse and forward mode, and under `torch.func`.

    Without `values`, `operator` is fixed. With them it is the inverse of a matrix that has these values as entries:
    see `inverse.InverseOfEntries`.
    """

    @staticmethod
    def forward(block: Tensor, values: Tensor | None, operator: Any, adjoint: bool) -> Tensor:
        result = (operator if values is None else operator.holding(values)).act(block, adjoint)
        return result.clone(memory_format=torch.contiguous_format)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        block, values, ctx.operator, ctx.adjoint = inputs
        ctx.dtype, ctx.watched = block.dtype, values is None and not ctx.operator.stored
        ctx.save_for_backward(
            values, output if values is not None or ctx.watched else None, block if ctx.watched else None
        )
        ctx.save_for_forward(values, output, block)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        values, result, block = ctx.saved_tensors
        pulled, slope = Applied.apply(gradient, values, ctx.operator, not ctx.adjoint), None
        if ctx.watched:
            _require_unchanged(ctx.operator, (gradient, result), (pulled, block))
        if values is not None and ctx.needs_input_grad[1]:
            # d(M^-1 b) = M^-1 (db - dM x)
            left, right = (result, pulled) if ctx.adjoint else (pulled, result)
            with own_precision():
                slope = _as_type(-ctx.operator.entries.outer(left, right), values.dtype).to(values.device)
        return _as_type(pulled, ctx.dtype), slope, None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, change_of_values: Tensor | None, *_: None) -> Tensor:
        values, result, _block = ctx.saved_tensors
        # torch turns forward mode off in here, which would silently zero an outer transform's derivative.
        with forward_ad._set_fwd_grad_enabled(True), own_precision():
            if values is not None:
                values, result = (forward_ad.unpack_dual(each).primal for each in (values, result))
                change = change - ctx.operator.entries.product(change_of_values, result, ctx.adjoint)
            return Applied.apply(change, values, ctx.operator, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, axes: tuple, block: Tensor, values: Tensor | None, *rest: Any) -> tuple[Tensor, int]:
        if values is None or axes[1] is None:
            side_by_side = block.movedim(axes[0], 2)
            return Applied.apply(side_by_side.flatten(1), values, *rest).reshape(side_by_side.shape), 2
        blocks = [block] * info.batch_size if axes[0] is None else block.unbind(axes[0])
        return torch.stack(
            [Applied.apply(*pair, *rest) for pair in zip(blocks, values.unbind(axes[1]), strict=True)]
        ), 0


def _as_type(values: Tensor, dtype: torch.dtype) -> Tensor:
    return (values if dtype.is_complex else values.real).to(dtype)


def _require_unchanged(operator: Any, *pairs: tuple[Tensor, Tensor]) -> None:
    """A user's function cannot be copied. But <g, A b> = <A^H g, b> shows whether it is still the same map."""
    if any(is_transformed(each) for pair in pairs for each in pair):
        return
    before, after = ((left.detach().conj() * right.detach()).sum() for left, right in pairs)
    scale = sum(left.detach().norm() * right.detach().norm() for left, right in pairs)
    if abs(before - after) > 100 * max(operator.accuracy, 1e-8) * scale:
        raise InputError(f"{operator.name} has changed since it was applied, so its gradient would be wrong")


def solved_through(system: Callable[[Tensor], Tensor], solve: Callable[[Tensor], Tensor], block: Tensor) -> Tensor:
    """M^-1 b where M's parameters hide in a function. `solve` holds them fixed; each refinement adds an order."""
    solution = solve(block)
    for _ in range(_ORDERS):
        residual = block - system(solution)
        solution = solution + solve(residual - residual.detach())
    return solution + _Limit.apply(residual, _ORDERS)


_ORDERS = 2


class _Limit(torch.autograd.Function):
    """Zeros that can be differentiated so many times, and no more."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, orders: int) -> Tensor:
        if orders < 0:
            raise InputError(
                "a third derivative through the inverse of a function is not available; pass the matrix as a tensor"
            )
        return torch.zeros_like(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        values, ctx.orders = inputs
        ctx.save_for_backward(values)
        ctx.save_for_forward(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * _Limit.apply(ctx.saved_tensors[0], ctx.orders - 1), None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None) -> Tensor:
        with forward_ad._set_fwd_grad_enabled(True):
            return change * _Limit.apply(forward_ad.unpack_dual(ctx.saved_tensors[0]).primal, ctx.orders - 1)
