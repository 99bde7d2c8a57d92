"""The grid and the symmetries that a configuration declares, and a check that the data has them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import stats

from probetrace.base.errors import InputError, SettingError
from probetrace.base.grid import Grid
from probetrace.data.symmetry import Symmetry, SymmetryTable, reflection, swap, translations
from probetrace.formats.arrays import read_npy
from probetrace.linalg.operators import Operator

_FALSE_ALARMS = 1e-4
_TEST_VECTORS = 4


def declared_geometry(geometry: Any, size: int) -> tuple[Grid | None, list[Symmetry]]:
    """`geometry` has the keys of a configuration's section of that name."""
    grid, found = None, []
    if geometry.shape is not None:
        try:
            grid = Grid(tuple(geometry.shape), geometry.components, tuple(geometry.boundary or ()))
            if grid.size != size:
                raise InputError(f"shape and components give {grid.size} rows, but the matrices have {size}")
            if any(len(pair) != 2 for pair in geometry.swaps or ()):
                raise InputError("each of the swaps must be a pair of axes, as in [[0, 1]]")
            found = translations(grid) if geometry.translations else []
            found += [reflection(grid, axis) for axis in geometry.reflections or ()]
            found += [swap(grid, *pair) for pair in geometry.swaps or ()]
        except InputError as failure:
            raise SettingError("geometry", f"does not fit: {failure}") from None
    elif geometry.boundary or geometry.reflections or geometry.swaps:
        raise SettingError("geometry.shape", "is missing")
    found = [each.on_rows(geometry.components) for each in found]
    return grid, found + (_signed_permutations(geometry.permutations, size) if geometry.permutations else [])


def _signed_permutations(path: str, size: int) -> list[Symmetry]:
    """Entry j of a row is +-(i + 1): the new row j is that sign times the old row i."""
    rows = np.atleast_2d(read_npy(path))
    if rows.ndim != 2 or rows.shape[1] != size or (np.sort(abs(rows), axis=1) != np.arange(1, size + 1)).any():
        raise InputError(f"{path}: each row must hold the numbers 1 to {size} once each, with any signs")
    rows = rows.real.astype(np.int64)
    return [Symmetry(f"permutation {n}", abs(row) - 1, np.sign(row).astype(float)) for n, row in enumerate(rows)]


def lacking_symmetries(symmetries: Sequence[Symmetry], matrices: Sequence[Operator]) -> list[str]:
    """The names of symmetries S for which S^-1 M S plainly differs from M, in the mean or in the mean square.

    Each entry of their products with fixed vectors gets a paired t-test, with a bound for testing so many.
    """
    if len(matrices) < 4:
        return []
    size = matrices[0].size
    dtype = torch.complex128 if any(matrix.dtype.is_complex for matrix in matrices) else torch.float64
    vectors = torch.from_numpy(np.random.default_rng(0).standard_normal((size, _TEST_VECTORS))).to(dtype)
    plain = torch.stack([matrix.act(vectors) for matrix in matrices]).numpy()
    threshold = stats.t.isf(_FALSE_ALARMS / (4 * vectors.numel() * max(len(symmetries), 1)), len(matrices) - 1)
    lacking = []
    for symmetry in symmetries:
        table = SymmetryTable.of([symmetry], dtype)
        moved = table.apply(vectors)[0]
        turned = torch.cat([table.undo(matrix.act(moved, symmetry.transposes)[None]) for matrix in matrices]).numpy()
        for before, after in ((plain, turned), (abs(plain) ** 2, abs(turned) ** 2)):
            change = after - before
            noise = change.std(axis=0, ddof=1) / np.sqrt(len(change)) + 1e-6 * abs(before).mean()
            if (abs(change.mean(axis=0)) > threshold * noise).any():
                lacking.append(symmetry.name)
                break
    return lacking
