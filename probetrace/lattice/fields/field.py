"""A gauge field: one unitary matrix on each link of a periodic lattice."""

from collections.abc import Hashable
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from probetrace.base.errors import InputError
from probetrace.lattice.fields.geometry import COLOURS, checked_shape, dagger, rotated
from probetrace.lattice.fields.landau import MAX_SWEEPS, STARTS, TOLERANCE, landau_rotation

# Far above the rounding of a single-precision file, far below the effect of a misread one.
UNITARITY_TOLERANCE = 1e-4


class GaugeField:
    """U(1) or SU(3) links on a lattice of shape (X, T) or (X, Y, Z, T).

    Args:
        links: Of shape (d, *shape, N, N), where `links[mu]` points along axis mu. The field keeps a read-only copy, so
            that what is computed from it can be remembered.
        name: What messages call it.

    Raises:
        InputError: For another shape, or links that are not unitary. At an open boundary in time they may all be zero.

    >>> GaugeField(np.ones((2, 4, 4, 1, 1))).plaquette()
    1.0
    """

    def __init__(self, links: ArrayLike, name: str = "gauge field") -> None:
        self.name = name
        self.links = _numbers(links, name).astype(np.complex128, order="C")
        self.links.flags.writeable = False
        self.landau_rotations: dict[Hashable, np.ndarray] = {}
        layout = self.links.shape
        if len(layout) < 4 or layout[0] != len(layout) - 3 or layout[-1] != layout[-2] or layout[-1] not in COLOURS:
            raise InputError(
                f"{name}: links must have shape (2, X, T, N, N) or (4, X, Y, Z, T, N, N) with N = 1 or 3, not {layout}"
            )
        self.shape = checked_shape(layout[1:-2], name)
        self.colours: int = layout[-1]
        #: Whether the boundary in time is open, as openQCD marks it: all the links that leave the last slice are zero.
        self.is_open = not self.links[-1, ..., -1, :, :].any()
        for mu, link in enumerate(self.links):
            cut = self.is_open and mu == len(self.shape) - 1
            _require_unitary(link[..., :-1, :, :] if cut else link, f"{name}: the link in direction {mu}")

    @classmethod
    def from_angles(cls, angles: ArrayLike, name: str = "gauge field") -> "GaugeField":
        """The U(1) field exp(i angles).

        Args:
            angles: Radians, in an array of shape (2, X, T).
            name: What messages call it.

        Returns:
            The field.

        Raises:
            InputError: For another shape, or angles that are not real and finite.
        """
        values = _numbers(angles, name)
        if np.iscomplexobj(values) or values.ndim == 0 or values.shape[0] != values.ndim - 1:
            raise InputError(f"{name}: angles must be real, of shape (2, X, T), not {values.dtype} of {values.shape}")
        if not np.isfinite(values).all():
            raise InputError(f"{name}: the angles hold NaN or infinity")
        return cls(np.exp(1j * values.astype(np.float64))[..., None, None], name)

    def plaquette(self) -> float:
        """The mean of Re tr(U_mu(x) U_nu(x + mu) U_mu(x + nu)^H U_nu(x)^H) / N.

        Returns:
            A number that is the same in any gauge, and 1 for unit links.
        """
        return float(plaquettes(self.links).real.mean())

    def link_trace(self) -> float:
        """The mean of Re tr U / N, which Landau gauge maximises.

        Returns:
            A number that is 1 for unit links.
        """
        return float(np.einsum("...ii->...i", self.links).real.mean())

    def transformed(self, g: ArrayLike) -> "GaugeField":
        """The field g(x) U_mu(x) g(x + mu)^H.

        Args:
            g: Unitary matrices, of shape (*shape, N, N).

        Returns:
            A new field.

        Raises:
            InputError: If g has another shape, or is not unitary.
        """
        what = f"{self.name}: the gauge transformation"
        rotation = _numbers(g, what)
        if rotation.shape != self.links.shape[1:]:
            raise InputError(f"{what} must have shape {self.links.shape[1:]}, not {rotation.shape}")
        _require_unitary(rotation, what)
        return GaugeField(rotated(self.links, rotation), self.name)

    def landau(
        self,
        *,
        seed: int = 0,
        starts: int = STARTS,
        tolerance: float = TOLERANCE,
        max_sweeps: int = MAX_SWEEPS,
        phases: bool = False,
    ) -> "GaugeField":
        """The field in Landau gauge, which maximises the link trace.

        Args:
            seed: For the random starts.
            starts: The searches, of which the best is kept.
            tolerance: Bounds the mean of tr(div A^H div A) / N, with A = (U - U^H) / 2i.
            max_sweeps: For each search.
            phases: Whether to rotate in U(3), and not only in SU(3).

        Returns:
            A new field.

        Raises:
            InputError: For an option out of range.
            SolverError: If the tolerance is not reached.
        """
        g = landau_rotation(self, seed=seed, starts=starts, tolerance=tolerance, max_sweeps=max_sweeps, phases=phases)
        return self.transformed(g)

    def __repr__(self) -> str:
        return f"GaugeField({self.name!r}, shape={self.shape}, colours={self.colours})"


def plaquettes(u: np.ndarray) -> np.ndarray:
    """The trace of each plaquette over N, by plane and site."""
    planes = [
        np.einsum("...ij,...ij", (u[nu] @ np.roll(u[mu], -1, nu)).conj(), u[mu] @ np.roll(u[nu], -1, mu))
        for mu, nu in combinations(range(len(u)), 2)
    ]
    return np.array(planes) / u.shape[-1]


def _numbers(values: ArrayLike, what: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what}: not a regular array ({error})") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{what}: expected numbers, not {array.dtype}")
    return array


def _require_unitary(matrices: np.ndarray, what: str) -> None:
    with np.errstate(all="ignore"):
        defect = np.abs(matrices @ dagger(matrices) - np.eye(matrices.shape[-1]))
    if defect.max() <= UNITARITY_TOLERANCE:
        return
    site = tuple(int(x) for x in np.unravel_index(defect.argmax(), defect.shape)[:-2])
    if not np.isfinite(matrices[site]).all():
        raise InputError(f"{what} at site {site} holds NaN or infinity")
    raise InputError(f"{what} at site {site} is not unitary: U U^H is off the identity by {defect.max():.2g}")
