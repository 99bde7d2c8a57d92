"""The squared-trace loss on a mini-batch, with its derivatives from adjoint solves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from probetrace.data.symmetry import SymmetryTable
from probetrace.linalg.operators import Operator, apply_together
from probetrace.training.tying import CellTying


def as_real(values: Tensor) -> Tensor:
    """A last axis with the real part and, for complex values, the imaginary part."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values[..., None]


@dataclass
class Batch:
    """This rank's matrices. Each gives one sample for each of its symmetry images, or one if there are none."""

    operators: Sequence[Operator]
    labels: Tensor
    symmetries: SymmetryTable | None
    tying: CellTying | None
    centred: bool
    #: The number of samples on all ranks, the place of this rank's among them, and the sum over ranks.
    samples: int
    offset: int
    total: Callable[[Tensor], Tensor]
    #: Columns that have gone through the operators.
    columns: int = 0

    def forms(self, weights: Tensor) -> Tensor:
        """The sum of p^H A p for each sample: shape (samples, parts), in double precision."""
        vectors = self._vectors(weights)
        return self._totals(vectors, self._apply(vectors, adjoint=False))

    def linearise(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals, and their Jacobian with respect to the flattened real view of the weights."""
        vectors = self._vectors(weights)
        forward = self._apply(vectors, adjoint=False)
        backward = forward if all(each.hermitian for each in self.operators) else self._apply(vectors, adjoint=True)
        slopes = [forward + backward, -1j * (forward - backward)] if self.labels.is_complex() else [forward + backward]
        jacobian = torch.stack([self._pulled_back(slope) for slope in slopes], dim=1)
        labels = as_real(self.labels).repeat_interleave(len(vectors) // len(self.labels), dim=0)
        return self._totals(vectors, forward) - labels, jacobian

    def centre(self, values: Tensor) -> Tensor:
        return values - self.total(values.sum(0)) / self.samples if self.centred else values

    def loss(self, weights: Tensor) -> Tensor:
        """This rank's part of the squared-trace loss: the mean of |sum p^H A p - label|^2, or its variance."""
        residuals, jacobian = self.linearise(weights)
        flat = as_real(weights).flatten()
        # The solves give value and slope; this zero hands the slope to autograd.
        residuals = residuals + jacobian @ (flat - flat.detach())
        return self.centre(residuals).square().sum() / self.samples

    def everywhere(self, values: Tensor) -> Tensor:
        """The samples of all ranks."""
        if len(values) == self.samples:
            return values
        padded = values.new_zeros(self.samples, *values.shape[1:])
        padded[self.offset : self.offset + len(values)] = values
        return self.total(padded)

    def _vectors(self, weights: Tensor) -> Tensor:
        columns = (weights.detach() if self.tying is None else self.tying(weights.detach())).T.contiguous()
        return (
            columns.expand(len(self.operators), -1, -1) if self.symmetries is None else self.symmetries.apply(columns)
        )

    def _apply(self, vectors: Tensor, adjoint: bool) -> Tensor:
        # All images of one matrix go through it side by side.
        matrices, (_, size, probes) = len(self.operators), vectors.shape
        wide = vectors.unflatten(0, (matrices, -1)).transpose(1, 2).flatten(2)
        result = apply_together(self.operators, wide, adjoint)
        self.columns += len(vectors) * probes
        return result.to(vectors.dtype).unflatten(2, (-1, probes)).transpose(1, 2).reshape(-1, size, probes)

    def _totals(self, vectors: Tensor, images: Tensor) -> Tensor:
        if self.labels.is_complex():
            return as_real((vectors.conj() * images).sum((1, 2))).double()
        return (as_real(vectors) * as_real(images)).sum((1, 2, 3)).double()[:, None]

    def _pulled_back(self, slopes: Tensor) -> Tensor:
        if self.symmetries is not None:
            slopes = self.symmetries.undo(slopes)
        if self.tying is not None:
            slopes = self.tying.fold(slopes)
        return as_real(slopes.transpose(1, 2)).flatten(1)
