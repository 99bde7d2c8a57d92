"""The Anderson model of a disordered solid."""

import numpy as np

from probetrace.base.rules import Natural, NonNegative, Positive, Shape
from probetrace.data.generated.affine import GeneratedEnsemble


class Anderson(GeneratedEnsemble):
    """M = (energy + i broadening) - H, with hopping -1 and site energies uniform within +-disorder/2.

    The density of states is -Im tr(M^-1) / (pi L).
    """

    def __init__(
        self,
        shape: Shape,
        disorder: NonNegative = 4.0,
        energy: float = -4.0,
        broadening: Positive = 0.5,
        seed: Natural = 0,
    ) -> None:
        super().__init__(shape, seed)
        here = self.sites
        terms = [(here, here, complex(energy, broadening), -disorder / 2, here)]
        for ahead in self.neighbours:
            terms += [(here, ahead, 1.0, 0.0, here), (ahead, here, 1.0, 0.0, here)]
        self._assemble(terms)

    def variables(self, indices: np.ndarray) -> np.ndarray:
        return self.noise(indices, normal=False)
