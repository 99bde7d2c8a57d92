"""Diffusion through a random medium."""

import numpy as np

from probetrace.base.rules import Natural, NonNegative, Positive, Shape
from probetrace.data.generated.affine import GeneratedEnsemble


class Diffusion(GeneratedEnsemble):
    """`mass` plus the graph Laplacian of a periodic grid whose edges conduct exp(sigma xi), with xi ~ N(0, 1)."""

    def __init__(self, shape: Shape, mass: Positive = 0.1, sigma: NonNegative = 0.5, seed: Natural = 0) -> None:
        super().__init__(shape, seed)
        self.sigma, here = sigma, self.sites
        terms = [(here, here, mass, 0.0, here)]
        for axis, ahead in enumerate(self.neighbours):
            edges = here + axis * len(here)
            terms += [(end, end, 0.0, 1.0, edges) for end in (here, ahead)]
            terms += [(here, ahead, 0.0, -1.0, edges), (ahead, here, 0.0, -1.0, edges)]
        self._assemble(terms)

    def variables(self, indices: np.ndarray) -> np.ndarray:
        return np.exp(self.sigma * self.noise(indices, normal=True))
