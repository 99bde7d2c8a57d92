"""What the two BiCGSTAB implementations share: their constants and the shadow residual."""

from functools import lru_cache

import numpy as np

#: Restarts that may pass without halving a column's true residual before it is given up.
STALE_RESTARTS = 6
#: The stabilising step is lengthened when its cosine is below this, since a step of zero ends the recurrence.
SMALLEST_COSINE = 0.05
#: Restart n reads the shadow residual from offset n, modulo this.
SHADOW_OFFSETS = 64


@lru_cache(maxsize=8)
def shadow_residual(size: int) -> np.ndarray:
    """A fixed random unit vector. The usual choice, b itself, breaks down on unit vectors and Wilson operators."""
    return np.random.default_rng(0).standard_normal(size + SHADOW_OFFSETS) / np.sqrt(size)
