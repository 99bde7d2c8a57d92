"""The layout of a matrix's rows on a periodic grid, and the repetition of a cell over it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from probetrace.base.errors import InputError


@dataclass(frozen=True)
class Grid:
    """The layout of rows on a periodic grid.

    Row = (site in C order) * components * copies + component * copies + copy.

    Args:
        shape: The extent of each axis.
        components: The rows at each site, such as spins.
        boundary: 1 (periodic, the default) or -1 (antiperiodic) for each axis.
        copies: An innermost index, such as SU(3) colour, that any unitary matrix may mix without changing the ensemble.
            Probes act on it as the identity.

    Raises:
        InputError: For extents below 1, or a boundary that does not fit.

    >>> Grid((4, 4), components=2).size
    32
    """

    shape: tuple[int, ...]
    components: int = 1
    boundary: tuple[int, ...] = ()
    copies: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(extent) for extent in self.shape))
        object.__setattr__(self, "boundary", tuple(int(sign) for sign in self.boundary) or (1,) * len(self.shape))
        if not self.shape or min(*self.shape, self.components, self.copies) < 1:
            raise InputError(f"a grid needs positive extents and components, not {self.shape} and {self.components}")
        if len(self.boundary) != len(self.shape) or not set(self.boundary) <= {1, -1}:
            raise InputError(f"boundary is {list(self.boundary)}, but needs 1 or -1 for each of {len(self.shape)} axes")

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    @property
    def rows_per_site(self) -> int:
        return self.components * self.copies

    @property
    def size(self) -> int:
        return self.sites * self.rows_per_site

    def site_numbers(self) -> np.ndarray:
        """The sites, numbered in C order.

        Returns:
            An array of the grid's shape.
        """
        return np.arange(self.sites).reshape(self.shape)

    def resized(self, shape: Sequence[int]) -> "Grid":
        """The same layout on other extents.

        Args:
            shape: The new extents.

        Returns:
            A new grid.

        Raises:
            InputError: For another number of axes.
        """
        if len(shape) != len(self.shape):
            raise InputError(f"the shape {tuple(shape)} has {len(shape)} axes, but the grid has {len(self.shape)}")
        return replace(self, shape=tuple(shape))

    def cell_rows(self, cell: Sequence[int]) -> np.ndarray:
        """For each row, the row of the cell that it repeats.

        Args:
            cell: The cell's extents.

        Returns:
            L row numbers.

        Raises:
            InputError: Unless the grid's extents are multiples of the cell's.
        """
        if len(cell) != len(self.shape) or any(n % c for n, c in zip(self.shape, cell, strict=True)):
            raise InputError(f"the shape {self.shape} is not a multiple of the probes' cell {tuple(cell)}")
        sites = np.tile(self.resized(cell).site_numbers(), np.array(self.shape) // cell)
        return (sites.reshape(-1, 1) * self.rows_per_site + np.arange(self.rows_per_site)).ravel()

    def twist(self, cell: Sequence[int], is_complex: bool, like: Sequence[int] | None = None) -> np.ndarray:
        """A factor for each row that makes a repeated cell change sign around each antiperiodic axis.

        Complex probes turn smoothly, at the allowed rate nearest to that on a grid of shape `like`. Real ones
        alternate from cell to cell, which leaves a seam if the number of cells is even.

        Args:
            cell: The cell's extents.
            is_complex: Whether the probes are complex.
            like: The shape whose rate of turning to keep; by default our own.

        Returns:
            L factors of modulus 1.
        """
        factors = np.ones(self.shape, complex if is_complex else float)
        for axis, position in enumerate(np.indices(self.shape, sparse=True)):
            if self.boundary[axis] == -1:
                extent = self.shape[axis]
                half_turns = 2 * math.ceil(extent / (like or self.shape)[axis] / 2) - 1
                smooth = np.exp(1j * np.pi * half_turns * position / extent)
                factors = factors * (smooth if is_complex else (-1.0) ** (position // cell[axis]))
        return np.repeat(factors.ravel(), self.rows_per_site)
