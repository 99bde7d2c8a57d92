"""Probes trained together with walks and moments, by variable projection (Golub and Pereyra, 1973).

The linear weights are solved for on each mini-batch, so the probes learn only what the other features cannot explain.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from probetrace.base.parallel import thread_map
from probetrace.data.labels import values_of
from probetrace.data.splits import spread
from probetrace.estimators.probes import quadratic_forms
from probetrace.estimators.walks import WalkModule
from probetrace.evaluation.weights import fit_weights
from probetrace.linalg.walks.polynomials import moments, polynomial
from probetrace.linalg.walks.splitting import Splitting
from probetrace.training.pool import Pool
from probetrace.training.residuals import Residuals, as_real, is_plain_probes

_STARTING_MATRICES = 96
# With fewer samples than this for each weight, the weights stay as they were fitted at the start.
_SAMPLES_PER_WEIGHT = 2.5
_RANK_CUTOFF = 1e-9


def start_weights(model: WalkModule, pool: Pool) -> None:
    sample = spread(pool.splits.pool, _STARTING_MATRICES)
    labels = values_of(pool.labels(pool.method, sample, "labelling"), pool.labeller.real)
    readings = pool.ensemble.map(
        lambda index: model._read(pool.operator(index)), sample, "fitting", pool.labeller.budget
    )
    pool.seen[spread(range(len(pool.indices)), _STARTING_MATRICES)] = True
    fit_weights(model, readings, labels)


def trains_jointly(model: Any) -> bool:
    return type(model) is WalkModule and model.network is None and not model.logarithm and is_plain_probes(model.probes)


class JointResiduals(Residuals):
    model: WalkModule
    #: Orthonormal columns that span the features of all ranks' samples.
    _span: Tensor | None = None

    def _probing(self) -> Any:
        return self.model.probes

    def _totals(self) -> Tensor:
        return self._minus_labels(self._weighted(self._features(self._vectors())[0]))

    def _linearised(self) -> Tensor:
        vectors = self._vectors()
        features, solved = self._features(vectors)
        if self.batch.samples >= _SAMPLES_PER_WEIGHT * features.shape[1]:
            self._refit(features)
        forward = self._combined(vectors, solved, adjoint=False)
        if (
            all(self._known(place)[0].hermitian for place in range(len(self.operators)))
            and not self.model.weights.is_complex()
        ):
            return self._with_slopes(self._weighted(features), forward, forward)
        solved = self._apply(vectors, adjoint=True) if self.model.solve else None
        return self._with_slopes(self._weighted(features), forward, self._combined(vectors, solved, adjoint=True))

    def _known(self, place: int) -> tuple[Splitting, Tensor]:
        """What does not depend on the probes."""

        def work_out() -> tuple[Splitting, Tensor]:
            split = self.model._splitting(self.operators[place])
            local = self.model._local_features(split)
            self.model._require_tame(local)
            return split, local.values

        return self.batch.pool.remembered((self.batch.indices[place], self.model.order, self.model.block), work_out)

    def _each_matrix(self, function: Any, vectors: Tensor) -> Tensor:
        blocks, work = self._by_matrix(vectors), 8 * vectors.numel() * self.model.degree * vectors.is_cpu
        found = thread_map(lambda place: function(self._known(place)[0], blocks[place]), range(len(blocks)), work)
        return torch.stack(found)

    def _features(self, vectors: Tensor) -> tuple[Tensor, Tensor | None]:
        """A row for each sample, and the solves that went into them."""
        model, local = self.model, torch.stack([self._known(place)[1] for place in range(len(self.operators))])
        parts, solved = [local.repeat_interleave(len(vectors) // len(local), dim=0)], None
        if model.solve:
            solved = self._apply(vectors, adjoint=False)
            parts.append(quadratic_forms(vectors, solved).sum(1, keepdim=True))
        if model.degree:
            found = self._each_matrix(lambda split, block: moments(split, block, model.degree), vectors)
            parts.append(found.unflatten(2, (-1, vectors.shape[2])).sum(3).transpose(1, 2).flatten(0, 1))
        features = torch.cat(parts, dim=1)
        return features.to(torch.complex128) if self.labels.shape[1] == 2 else features.real.double(), solved

    def _weighted(self, features: Tensor) -> Tensor:
        return (features * self.model.weights.detach()).sum(1)

    def _refit(self, features: Tensor) -> None:
        labels = torch.view_as_complex(self.labels) if features.is_complex() else self.labels[:, 0]
        columns = torch.column_stack([features, labels.repeat_interleave(len(features) // len(labels))])
        columns = self.batch.everywhere(columns)
        means = columns.mean(0)
        norms = (columns - means).norm(dim=0)[:-1]
        scales = torch.where(norms > 1e-12 * columns.norm(dim=0)[:-1], 1 / norms, 0)
        left, values, right = torch.linalg.svd((columns - means)[:, :-1] * scales, full_matrices=False)
        kept = values > _RANK_CUTOFF * values[0]
        self._span = left[:, kept]
        weights = right[kept].mH @ (self._span.mH @ (columns - means)[:, -1] / values[kept]) * scales
        weights[0] = (means[-1] - weights @ means[:-1]) / means[0]
        self.model.weights.data = weights

    def _combined(self, vectors: Tensor, solved: Tensor | None, adjoint: bool) -> Tensor:
        """The weighted sum of the operators whose quadratic forms are features, applied to the vectors."""
        model, weights = self.model, np.array(self.model.weights.tolist()[self.model.order + 2 :])
        weights = weights.conj() if adjoint else weights
        total = torch.zeros_like(vectors) if solved is None else weights[0].item() * solved
        if model.degree:
            found = self._each_matrix(
                lambda split, block: polynomial(split.adjoint if adjoint else split, block, weights[model.solve :]),
                vectors,
            )
            total = total + self._by_sample(found, vectors)
        return total

    def _centre(self, values: Tensor) -> Tensor:
        if self._span is None:
            return super()._centre(values)
        everyone = self.batch.everywhere(values.detach()).double()
        everyone = torch.complex(*everyone.unbind(1)) if self._span.is_complex() else everyone[:, 0]
        explained = everyone.mean(0) + self._span @ (self._span.mH @ everyone)
        ours = as_real(explained[self.batch.offset : self.batch.offset + len(values)]).movedim(-1, 1)
        return values - ours.to(values.dtype)
