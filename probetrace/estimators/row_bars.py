"""An error bar for each row of a diagonal: its variance is a product of powers of a few sizes that the row has."""

import numpy as np

_FITTED_ROWS, _STEPS = 2**17, 25


def _logarithms(sizes: np.ndarray, floors: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones(sizes.shape[1]), np.log(sizes / floors[:, None] + 1)]).T


def fitted_variances(sizes: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The likeliest law for these squared errors: a floor for each size, then a constant and the powers."""
    step = -(-len(squares) // _FITTED_ROWS)
    sizes, squares, floors = (
        sizes[:, ::step],
        squares[::step],
        np.median(sizes, axis=1) / 30 + sizes.mean(1) / 1e4 + 1e-300,
    )
    design, powers = _logarithms(sizes, floors), np.zeros(len(sizes) + 1)
    if not (mean := squares.mean()):
        return np.r_[floors, -np.inf, powers[1:]]
    centre = np.r_[0, design.mean(0)[1:]]
    solver = np.linalg.pinv(design - centre, 1e-3)
    for _ in range(_STEPS):
        ratios = squares / mean * np.exp(-(design - centre) @ powers)
        powers[0] += np.log(ratios.mean())
        powers[1:] = (powers[1:] + (solver @ (ratios / ratios.mean() - 1))[1:].clip(-0.3, 0.3) / 2).clip(-3, 4)
    powers[0] = np.log(np.mean(squares * np.exp(-design[:, 1:] @ powers[1:])))
    return np.r_[floors, powers]


def variances_from(law: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    floors, constant, powers = law[: len(sizes)], law[len(sizes)], law[len(sizes) + 1 :]
    return np.exp(constant + powers @ np.log(sizes / floors[:, None] + 1))
