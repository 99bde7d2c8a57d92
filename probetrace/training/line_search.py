"""The rate that minimises the loss along its gradient, in closed form."""

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from probetrace.training.objective import Batch, as_real

# Where the loss is flat any rate is as good, but the momentum is rescaled by ratios of rates.
_FLAT_RATE = 1e-30


def line_search(batch: Batch, weights: Tensor) -> tuple[float, float]:
    """Sets the weights' gradient, and returns the loss and the best rate. It costs one more solve."""
    residuals, jacobian = (batch.centre(each.double()) for each in batch.linearise(weights))
    flat = batch.total(2 * torch.einsum("np,npw->w", residuals, jacobian) / batch.samples)
    weights.grad = torch.empty_like(weights)
    as_real(weights.grad).copy_(flat.reshape(as_real(weights).shape))
    # A residual is quadratic in the rate: r - slope * rate + curvature * rate^2.
    terms = torch.stack([residuals, -jacobian @ flat, batch.centre(batch.forms(weights.grad))])
    coefficients = batch.everywhere(terms.transpose(0, 1)).transpose(0, 1).flatten(1).cpu().numpy()
    return float(np.sum(coefficients[0] ** 2)) / batch.samples, first_minimum(coefficients)


def first_minimum(coefficients: np.ndarray) -> float:
    """The smallest positive minimum of the sum of squares of the quadratics in the columns."""
    gram = coefficients @ coefficients.T
    if not (np.isfinite(gram).all() and gram[0, 1] < 0):
        return _FLAT_RATE
    # In units of the linear problem's solution, the roots are well scaled.
    unit = -gram[0, 1] / gram[1, 1]
    gram = gram * np.outer(*[unit ** np.arange(3)] * 2) / gram[0, 0]
    loss = Polynomial([np.fliplr(gram).diagonal(2 - power).sum() for power in range(5)])
    roots = loss.deriv().trim(1e-30).roots().astype(complex).tolist()
    return float(
        unit * min((root.real for root in roots if root.real > 0 and abs(root.imag) <= 1e-7 * root.real), default=1)
    )
