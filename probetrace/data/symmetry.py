"""Symmetries of an ensemble. Training applies them to the probes, and gets a new sample with the same label."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from probetrace.base.errors import InputError
from probetrace.base.grid import Grid

_TABLE_ENTRIES = 2**21


@dataclass(frozen=True)
class Symmetry:
    """Sends a vector p to p'[site] = signs[site] * mixing @ p[sources[site]].

    `mixing` is a unitary matrix on a site's components. With `transposes` the vector is conjugated first, which
    stands for a symmetry that takes M to its transpose.
    """

    name: str
    sources: np.ndarray
    signs: np.ndarray
    mixing: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))
    transposes: bool = False

    def on_rows(self, components: int) -> "Symmetry":
        """The same symmetry for sites with several components, which it moves unmixed."""
        sources = (self.sources[:, None] * components + np.arange(components)).ravel()
        return replace(self, sources=sources, signs=np.repeat(self.signs, components))


def site_map(name: str, sources: np.ndarray) -> Symmetry:
    return Symmetry(name, sources.ravel(), np.ones(sources.size))


def translations(grid: Grid) -> list[Symmetry]:
    found = []
    for axis, sign in enumerate(grid.boundary):
        signs = np.ones(grid.shape)
        # What crosses an antiperiodic boundary changes sign.
        np.moveaxis(signs, axis, 0)[0] = sign
        sources = np.roll(grid.site_numbers(), 1, axis)
        found.append(Symmetry(f"translation along axis {axis}", sources.ravel(), signs.ravel()))
    return found


def reflection(grid: Grid, axis: int) -> Symmetry:
    """About the boundary link, which keeps its sign in place."""
    _require_axes(grid, axis)
    return site_map(f"reflection of axis {axis}", np.flip(grid.site_numbers(), axis))


def swap(grid: Grid, first: int, second: int) -> Symmetry:
    _require_axes(grid, first, second)
    if (min(first, second), max(first, second)) not in alike_axes(grid):
        raise InputError(f"axes {first} and {second} cannot be swapped: they need one extent and one boundary")
    return site_map(f"swap of axes {first} and {second}", grid.site_numbers().swapaxes(first, second))


def alike_axes(grid: Grid) -> list[tuple[int, int]]:
    kinds = list(zip(grid.shape, grid.boundary, strict=True))
    return [(i, j) for j in range(len(kinds)) for i in range(j) if kinds[i] == kinds[j]]


def space_group(grid: Grid) -> list[Symmetry]:
    """Translations, reflections and swaps, for one component a site."""
    reflections = [reflection(grid, axis) for axis in range(len(grid.shape))]
    return translations(grid) + reflections + [swap(grid, *pair) for pair in alike_axes(grid)]


def _require_axes(grid: Grid, *axes: int) -> None:
    if not all(0 <= axis < len(grid.shape) for axis in axes):
        raise InputError(f"the grid has the axes 0 to {len(grid.shape) - 1}, not {' and '.join(map(str, axes))}")


@dataclass(frozen=True)
class SymmetryTable:
    """Many symmetries as tensors, each with one leading index."""

    sources: Tensor
    signs: Tensor
    mixing: Tensor
    transposes: Tensor

    @classmethod
    def of(cls, symmetries: Sequence[Symmetry], dtype: torch.dtype) -> "SymmetryTable":
        parts = (np.array([getattr(each, name) for each in symmetries]) for name in cls.__dataclass_fields__)
        sources, signs, mixing, transposes = map(torch.from_numpy, parts)
        return cls(sources.long(), signs.to(dtype.to_real()), mixing.to(dtype), transposes)

    @classmethod
    def sample(cls, generators: Sequence[Symmetry], dtype: torch.dtype, seed: int) -> "SymmetryTable":
        """Random elements of the generated group. Any of them is a symmetry, so they need not be uniform."""
        sites = len(generators[0].sources)
        count, random = int(np.clip(_TABLE_ENTRIES // sites, 64, 4096)), np.random.default_rng(seed)
        identity = replace(site_map("", np.arange(sites)), mixing=np.eye(len(generators[0].mixing)))
        unit = cls.of([identity], torch.complex128 if dtype.is_complex else torch.float64)
        table = unit[torch.zeros(count, dtype=torch.long, device="cpu")]
        for generator in [*generators, *generators]:
            power = cls.of([generator], unit.mixing.dtype)
            for _ in range(sites.bit_length()):
                either = cls(*(torch.cat(pair) for pair in zip(vars(unit).values(), vars(power).values(), strict=True)))
                table = either[torch.from_numpy(random.integers(2, size=count))].after(table)
                power = power.after(power)
                if torch.equal(power.sources, unit.sources):
                    break
        return cls(table.sources, table.signs.to(dtype.to_real()), table.mixing.to(dtype), table.transposes)

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, chosen: Tensor) -> "SymmetryTable":
        return SymmetryTable(*(part[chosen] for part in vars(self).values()))

    def to(self, device: torch.device) -> "SymmetryTable":
        return SymmetryTable(*(part.to(device) for part in vars(self).values()))

    def after(self, first: "SymmetryTable") -> "SymmetryTable":
        return SymmetryTable(
            first.sources.gather(1, self.sources),
            self.signs * first.signs.gather(1, self.sources),
            self.mixing @ self._conjugated(first.mixing),
            self.transposes ^ first.transposes,
        )

    def apply(self, vectors: Tensor) -> Tensor:
        """Every symmetry on one L x k block: shape (n, L, k)."""
        sites, components = self.sources.shape[1], self.mixing.shape[1]
        # Mixing and conjugation commute with moving sites, and are cheaper first.
        block = vectors.reshape(sites, components, -1)
        if components > 1 or vectors.is_complex():
            block = self._mixed(self.mixing, self._conjugated(block.expand(len(self), *block.shape)))
            moved = block.flatten(0, 1).index_select(0, self._flat_sources())
        else:
            moved = block.contiguous().index_select(0, self.sources.flatten())
        return (moved * self.signs.reshape(-1, 1, 1)).reshape(len(self), *vectors.shape)

    def undo(self, blocks: Tensor) -> Tensor:
        """The inverse of symmetry i on `blocks[i]`, which is also its adjoint."""
        sites, components = self.sources.shape[1], self.mixing.shape[1]
        signed = blocks.reshape(len(self) * sites, components, -1) * self.signs.reshape(-1, 1, 1)
        flat = self._flat_sources()
        targets = torch.empty_like(flat).scatter_(0, flat, torch.arange(len(flat), device=flat.device))
        moved = signed.index_select(0, targets).unflatten(0, (len(self), sites))
        return self._conjugated(self._mixed(self.mixing.mH, moved)).reshape(blocks.shape)

    def _flat_sources(self) -> Tensor:
        offsets = torch.arange(len(self), device=self.sources.device)[:, None] * self.sources.shape[1]
        return (self.sources + offsets).flatten()

    @staticmethod
    def _mixed(mixing: Tensor, blocks: Tensor) -> Tensor:
        return blocks if mixing.shape[1] == 1 else torch.einsum("nab,nsbk->nsak", mixing, blocks)

    def _conjugated(self, values: Tensor) -> Tensor:
        if not values.is_complex():
            return values
        flips = 1 - 2 * self.transposes.to(values.real.dtype).reshape(-1, *[1] * (values.ndim - 1))
        return torch.complex(values.real, values.imag * flips)
