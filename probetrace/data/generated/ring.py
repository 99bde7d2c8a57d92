"""The paper's ensemble."""

from dataclasses import replace

import numpy as np

from probetrace.base.rules import Count, Natural, NonNegative
from probetrace.data.generated.affine import GeneratedEnsemble
from probetrace.data.symmetry import Symmetry, reflection, translations


class Ring(GeneratedEnsemble):
    """1 on the diagonal, 0.5 + xi at (i, i-1) and -0.5 + xi at (i, i+1), periodic, with xi ~ N(0, sigma^2)."""

    def __init__(self, size: Count, sigma: NonNegative = 0.1, seed: Natural = 0) -> None:
        super().__init__([size], seed, "size")
        here, (ahead,) = self.sites, self.neighbours
        self._assemble(
            [(here, here, 1.0, 0.0, here), (ahead, here, 0.5, sigma, here), (here, ahead, -0.5, sigma, here + size)]
        )

    def variables(self, indices: np.ndarray) -> np.ndarray:
        return self.noise(indices, normal=True)

    def symmetries(self) -> list[Symmetry]:
        # Reflecting, and alternating the signs, each exchange the two off-diagonals.
        found = [*translations(self.grid), replace(reflection(self.grid, 0), transposes=True)]
        if self.grid.size % 2 == 0:
            found.append(Symmetry("alternating signs", self.sites, (-1.0) ** self.sites, transposes=True))
        return found
