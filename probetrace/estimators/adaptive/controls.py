"""Control variates: operators close to A whose diagonal is known, so that only the rest has to be sampled."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.linalg.operators import Operator, Wrapper
from probetrace.linalg.walks.closed import closed_walks, walk_price
from probetrace.linalg.walks.polynomials import polynomial
from probetrace.linalg.walks.splitting import Splitting

ORDERS = 2, 4, 6, 8, 10, 12
_FITTED_ROWS = 2**15


class Remainder(Wrapper):
    """The inner operator less a `control`. `known` is the diagonal of all that has been taken away."""

    def __init__(self, inner: Operator, control: Callable[[Tensor], Tensor], diagonal: np.ndarray) -> None:
        super().__init__(inner)
        self.control, self.diagonal, self.known = control, diagonal, known_part(inner) + diagonal

    def around(self, inner: Operator) -> Operator:
        return Remainder(inner, self.control, self.diagonal)

    def apply(self, block: Tensor) -> Tensor:
        return self.inner.act(block) - self.control(block)


def known_part(operator: Operator) -> Any:
    return operator.known if isinstance(operator, Remainder) else 0.0


def deflated(operator: Operator, sources: np.ndarray, images: np.ndarray) -> Remainder:
    """Takes away the action on the directions that dominate these images, as Hutch++ does."""
    mean = np.vdot(sources, images) / sources.size
    basis = torch.tensor(np.linalg.qr(images - mean * sources).Q, device=operator.device)
    # The mean diagonal stays, since it adds no noise until it is projected.
    action = operator.act(basis) - mean * basis

    def control(block: Tensor) -> Tensor:
        return action @ (basis.mH @ block.to(basis.dtype))

    return Remainder(operator, control, (action * basis.conj()).sum(1).cpu().numpy())


def less_walks(operator: Operator, sources: np.ndarray, images: np.ndarray, solves: float, price: float) -> Operator:
    """Takes away the series in closed walks that best explains these images' noise, if that saves time.

    Without it the error would take so many `solves`, each at the `price` of so many products.
    """
    if (matrix := operator.graph()) is None:
        return operator
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        split, step = Splitting(matrix, 1, operator.name), -(-operator.size // _FITTED_ROWS)
        scales, best = split.inverse_blocks[:, 0], (0.8 * solves * price, np.zeros(0))

        def noise(block: np.ndarray) -> np.ndarray:
            rows = sources[::step].conj() * block[::step]
            return (rows - rows.mean(1, keepdims=True)).ravel()

        wanted, power, noises = noise(images), scales * sources, list[np.ndarray]()
        for order in ORDERS:
            if (cost := walk_price(split, order)) > best[0]:
                break
            for _ in range(order - len(noises)):
                power = power - scales * (split.matrix @ power)
                noises.append(noise(power))
            design = np.column_stack(noises)
            norms = np.linalg.norm(design, axis=0)
            if not (np.isfinite(norms) & (norms > 0)).all():
                break
            weights = np.linalg.lstsq(design / norms, wanted, 1e-7)[0] / norms
            left = (np.linalg.norm(wanted - design @ weights) / np.linalg.norm(wanted)) ** 2
            best = min(best, (cost + left * solves * (price + order), np.r_[0, weights]), key=lambda each: each[0])
        if len(weights := best[1]):
            coefficients = chebyshev.poly2cheb(weights)
            diagonal = weights @ closed_walks(split, len(weights) - 1, operator.device).cpu().numpy()
            return Remainder(operator, lambda block: polynomial(split, block, coefficients), diagonal)
    return operator
