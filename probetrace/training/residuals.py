"""estimate - label on a mini-batch: by autograd for any estimator, and from adjoint solves for plain probes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.parametrize import is_parametrized, type_before_parametrizations

from probetrace.base.errors import InputError
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.probes import ProbeModule, quadratic_forms
from probetrace.linalg.arrays import own_precision
from probetrace.linalg.cost import metered
from probetrace.linalg.operators import apply_together
from probetrace.training.dataset import Batch
from probetrace.training.tying import CellTying


def as_real(values: Tensor) -> Tensor:
    """A last axis with the real part and, for complex values, the imaginary part."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values[..., None]


def is_plain_probes(model: Any) -> bool:
    """Whether the estimate is a quadratic form in the model's one parameter, and nothing else."""
    if not isinstance(model, ProbeModule) or type_before_parametrizations(model) is not ProbeModule:
        return False
    return model.template is None and (not is_parametrized(model) or _tying(model) is not None)


def _tying(model: Any) -> CellTying | None:
    steps = list(model.parametrizations["probes"]) if is_parametrized(model) else []
    return steps[0] if len(steps) == 1 and isinstance(steps[0], CellTying) else None


class Residuals:
    """`values` has a row for each of this rank's samples, with the real and any imaginary part."""

    def __init__(self, model: Estimator, batch: Batch, centred: bool) -> None:
        self.model, self.batch, self.centred = model, batch, centred
        #: The probes whose slopes follow from adjoint solves, if there are any.
        self.probing: Any = self._probing()
        self.plain = is_plain_probes(self.probing)
        self.weights = [each for each in model.parameters() if each.requires_grad]
        self.operators = [batch.pool.operator(index) for index in batch.indices]
        if model.size not in (None, batch.pool.size):
            raise InputError(f"the model is for size {model.size}, but the matrices have size {batch.pool.size}")
        self.labels = as_real(torch.tensor(batch.labels, device=model.error.device))
        self._jacobian: Tensor | None = None
        with self._counted():
            self._raw = self._linearised() if self.plain else self._totals()
        self.values = self._centre(self._raw)

    def _probing(self) -> Any:
        return self.model

    def again(self) -> Tensor:
        """The values of all ranks, at the weights as they are now."""
        with self._counted(), torch.no_grad():
            return self.batch.everywhere(self._centre(self._totals()))

    def linearisation(self) -> tuple[Tensor, Tensor]:
        """The values of all ranks, and their Jacobian with respect to the flattened real view of the weights."""
        jacobian = self._jacobian
        if jacobian is None:
            with self._counted(), torch.enable_grad():
                rows = [
                    self._slopes(each)
                    for operator in self.operators
                    for each in self._parts(self.model.terms(operator).sum())
                ]
            jacobian = torch.stack(rows).unflatten(0, self.values.shape)
        return self.batch.everywhere(self.values.detach()).flatten(), self.batch.everywhere(
            self._centre(jacobian)
        ).flatten(0, 1)

    def _slopes(self, value: Tensor) -> Tensor:
        slopes = torch.autograd.grad(value, self.weights, retain_graph=True, materialize_grads=True)
        return torch.cat([as_real(each).flatten().double() for each in slopes])

    @contextmanager
    def _counted(self) -> Iterator[None]:
        with own_precision(), metered(slack=False) as cost:
            yield
        self.batch.pool.columns += int(self.batch.total(torch.tensor(cost.applications, device="cpu")))
        self.batch.pool.iterations = cost.iterations

    def _centre(self, values: Tensor) -> Tensor:
        # The mean needs no gradient of its own, since centred residuals add up to zero.
        return values - self.batch.total(values.sum(0)) / self.batch.samples if self.centred else values

    def _parts(self, totals: Tensor) -> Tensor:
        totals = totals.to(torch.complex128) if self.labels.shape[1] == 2 else totals.real.double()
        return as_real(totals)

    def _minus_labels(self, totals: Tensor) -> Tensor:
        return self._parts(totals) - self.labels.repeat_interleave(len(totals) // len(self.labels), dim=0)

    def _totals(self) -> Tensor:
        if not self.plain:
            return self._minus_labels(torch.stack([self.model.terms(each).sum() for each in self.operators]))
        vectors = self._vectors()
        return self._minus_labels(quadratic_forms(vectors, self._apply(vectors, adjoint=False)).sum(1))

    def _linearised(self) -> Tensor:
        vectors = self._vectors()
        forward = self._apply(vectors, adjoint=False)
        backward = forward if all(each.hermitian for each in self.operators) else self._apply(vectors, adjoint=True)
        return self._with_slopes(quadratic_forms(vectors, forward).sum(1), forward, backward)

    def _with_slopes(self, totals: Tensor, forward: Tensor, backward: Tensor) -> Tensor:
        """`forward` and `backward` are A p and A^H p, for the A whose quadratic forms are in the totals."""
        slopes = [forward + backward, -1j * (forward - backward)] if self.labels.shape[1] == 2 else [forward + backward]
        self._jacobian = torch.stack([self._pulled_back(slope) for slope in slopes], dim=1)
        flat = as_real(self.weights[0]).flatten().to(self._jacobian.dtype)
        # The solves give value and slope; this zero hands the slope to autograd.
        return self._minus_labels(totals) + self._jacobian @ (flat - flat.detach())

    def _vectors(self) -> Tensor:
        probes = self.probing.probes
        columns = probes.detach().to(torch.promote_types(probes.dtype, self.batch.pool.dtype)).T.contiguous()
        table = self.batch.symmetries
        return columns.expand(len(self.operators), -1, -1) if table is None else table.apply(columns)

    def _apply(self, vectors: Tensor, adjoint: bool) -> Tensor:
        return self._by_sample(apply_together(self.operators, self._by_matrix(vectors), adjoint), vectors)

    def _by_matrix(self, vectors: Tensor) -> Tensor:
        """All images of one matrix go through it side by side."""
        return vectors.unflatten(0, (len(self.operators), -1)).transpose(1, 2).flatten(2)

    def _by_sample(self, blocks: Tensor, like: Tensor) -> Tensor:
        return blocks.to(like.dtype).unflatten(2, (-1, like.shape[2])).transpose(1, 2).reshape(like.shape)

    def _pulled_back(self, slopes: Tensor) -> Tensor:
        if self.batch.symmetries is not None:
            slopes = self.batch.symmetries.undo(slopes)
        if (tying := _tying(self.probing)) is not None:
            slopes = tying.fold(slopes)
        return as_real((slopes if self.weights[0].is_complex() else slopes.real).transpose(1, 2)).flatten(1)


def deviations_of(model: Estimator, batch: Batch) -> np.ndarray:
    """label - estimate for a held-out block, without calibration. The ranks share the work, and all get the result."""
    pool, plain = batch.pool, is_plain_probes(model)

    def total(index: int) -> tuple[complex, int]:
        operator = pool.operator(index)
        with torch.no_grad(), own_precision(), metered(slack=False) as cost:
            terms = quadratic_forms(columns, operator.act(columns)) if plain else model.terms(operator)
        return terms.sum().item(), cost.applications

    columns: Any = model.probes.detach().T.contiguous() if plain else None  # type: ignore[operator]
    # Stored inverses are too quick for threads to help.
    found = pool.ensemble.map(total, batch.indices, None, 0.01 if pool.dense else pool.labeller.budget, alone=not plain)
    totals, applications = map(np.array, zip(*found, strict=True))
    pool.columns += int(applications.sum())
    return batch.labels - (totals.real if pool.labeller.real else totals)
