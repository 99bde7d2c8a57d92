"""Our Hutch++ and XTrace against those of curvlinops: the error and the bias at one budget.

    pip install --no-deps curvlinops-for-pytorch backpack-for-pytorch einops einconv linear-operator opt-einsum unfoldNd

Without --no-deps pip brings a torchvision that need not match the installed torch, and Lightning then fails to import.
"""

import curvlinops
import numpy as np
import torch

import probetrace
from probetrace.data.generated.ring import Ring

SOLVES, TRIALS = 24, 1500


def compare(name: str, matrix: np.ndarray) -> None:
    tensor = torch.tensor(matrix)
    torch.manual_seed(0)
    for estimator, ours, theirs in (
        ("Hutch++", probetrace.hutchpp, curvlinops.hutchpp_trace),
        ("XTrace", probetrace.xtrace, curvlinops.xtrace),
    ):
        samples = [(ours(tensor, SOLVES, seed=seed).value, float(theirs(tensor, SOLVES))) for seed in range(TRIALS)]
        deviations = np.array(samples) - matrix.trace()
        errors, z = np.sqrt(np.mean(deviations**2, axis=0)), deviations.mean(0) / deviations.std(0) * np.sqrt(TRIALS)
        print(f"{name}, {estimator}: error {errors[0]:.3g} against {errors[1]:.3g}; z {z[0]:+.1f} against {z[1]:+.1f}")


if __name__ == "__main__":
    ring = np.linalg.inv(Ring(100)[0].matrix().toarray())
    compare("ring inverse, symmetrised", (ring + ring.T) / 2)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((100, 100))).Q
    compare("eigenvalues 1/k^2", basis * np.arange(1.0, 101) ** -2 @ basis.T)
