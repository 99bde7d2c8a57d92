"""`RowNetwork`: from what lies around a row to its entry of the inverse's diagonal."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from probetrace.linalg.walks.splitting import Splitting
from probetrace.linalg.walks.surroundings import FIGURES, surroundings

_WIDTH = 16
# So many rows' features stay in the processor's cache.
_ROWS_AT_ONCE = 2**13
# Directions in which the features vary less than this are not blown up to full size.
_LEAST_VARIANCE = 1e-4


class Rows(NamedTuple):
    """For each row its features, the sum of its walks, and the longest even one, which is the unit of the rest."""

    features: Tensor
    series: Tensor
    last: Tensor


class RowNetwork(nn.Module):
    """(M^-1)_ii = (the sum of row i's walks) + (its longest) x sinh(layers(its features)). It has no notion of size.

    The features are logarithms of the row's walks, and of averages over the rows within `horizon` steps.
    """

    unit: Tensor
    centre: Tensor
    whitening: Tensor
    limits: Tensor

    def __init__(self, order: int, horizon: int) -> None:
        super().__init__()
        self.lengths = sorted({0, 1, min(2, horizon), max(horizon // 4, 1), horizon})
        count = FIGURES * len(self.lengths) + order
        # Its start is its own, so that building one neither depends on torch's global seed nor moves it.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(0)
            sizes = (count, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, 1)
            self.first, self.second, self.last = (nn.Linear(*each, dtype=torch.float32) for each in sizes)
            for each in self.last.parameters():
                nn.init.zeros_(each)
            self.register_buffer("unit", torch.tensor(math.nan, dtype=torch.float32))
            self.register_buffer("centre", torch.zeros(count, dtype=torch.float32))
            self.register_buffer("whitening", torch.eye(count, dtype=torch.float32))
            self.register_buffer("limits", torch.tensor([-20, 20], dtype=torch.float32))

    @property
    def is_adapted(self) -> bool:
        return not self.unit.isnan()

    def rows(self, split: Splitting, walks: Tensor) -> Iterator[Rows]:
        """Of a whole matrix, a stretch at a time."""
        unit = float(self.unit if self.is_adapted else walks[0].abs().mean())
        around = surroundings(split, walks, unit, self.lengths)
        for averages, own in zip(around.split(_ROWS_AT_ONCE, 1), walks.split(_ROWS_AT_ONCE, 1), strict=True):
            ratios = (own[1:] / own[0]).real.float().nan_to_num_(0, 0, 0)
            # A logarithm that keeps the sign.
            signed = ratios.abs().mul_(1e3).add_(1).log_().copysign_(ratios)
            yield Rows(torch.cat([*averages.log(), signed.T], dim=1), own.sum(0), own[(len(own) - 1) // 2 * 2])

    @torch.no_grad()
    def adapt(self, rows: Rows, diagonal: Tensor) -> None:
        """Makes the inputs uncorrelated and of size 1, which speeds training, and keeps the output near these rows'."""
        features, wanted = rows.features, ((diagonal - rows.series) / rows.last).real.nan_to_num(0, 0, 0).asinh()
        self.limits.copy_(torch.stack([wanted.min() - 0.5, wanted.max() + 0.5]))
        self.last.bias.fill_(wanted.median())
        variances, directions = torch.linalg.eigh(features.double().T.cov(correction=0))
        self.centre.copy_(features.double().mean(0))
        self.whitening.copy_(directions / (variances.clamp(min=0) + _LEAST_VARIANCE).sqrt())

    def forward(self, rows: Rows) -> Tensor:
        first, second, last = self.first, self.second, self.last
        dtype = torch.promote_types(first.weight.dtype, torch.float32)
        weights = self.whitening.to(dtype) @ first.weight.to(dtype).T
        hidden = torch.addmm(first.bias.to(dtype), rows.features.to(dtype) - self.centre.to(dtype), weights).relu_()
        hidden = torch.addmm(second.bias.to(dtype), hidden, second.weight.to(dtype).T).relu_()
        exponents = hidden @ last.weight[0].to(dtype) + last.bias.to(dtype)
        return rows.series + rows.last * exponents.clamp(*self.limits.to(dtype)).sinh()
