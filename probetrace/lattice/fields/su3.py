"""Compiled 3x3 complex matrices, as tuples of nine entries row by row, so that they stay in registers.

An SU(2) matrix [[a, b], [-conj(b), conj(a)]] is the pair (a, b).
"""

import math

import numba
import numpy as np

Matrix = tuple[complex, ...]

ZERO = (0j,) * 9

inlined = numba.njit(forceinline=True, error_model="numpy")


@inlined
def load(matrices: np.ndarray, n: int) -> Matrix:
    """Row n of an array of shape (count, 9)."""
    m = matrices
    return m[n, 0], m[n, 1], m[n, 2], m[n, 3], m[n, 4], m[n, 5], m[n, 6], m[n, 7], m[n, 8]


@inlined
def store(matrices: np.ndarray, n: int, a: Matrix) -> None:
    m = matrices
    m[n, 0], m[n, 1], m[n, 2], m[n, 3], m[n, 4], m[n, 5], m[n, 6], m[n, 7], m[n, 8] = a


@inlined
def add(a: Matrix, b: Matrix) -> Matrix:
    return (
        a[0] + b[0], a[1] + b[1], a[2] + b[2],
        a[3] + b[3], a[4] + b[4], a[5] + b[5],
        a[6] + b[6], a[7] + b[7], a[8] + b[8],
    )  # fmt: skip


@inlined
def scale(c: complex, a: Matrix) -> Matrix:
    return c * a[0], c * a[1], c * a[2], c * a[3], c * a[4], c * a[5], c * a[6], c * a[7], c * a[8]


@inlined
def adjoint(a: Matrix) -> Matrix:
    return (
        a[0].conjugate(), a[3].conjugate(), a[6].conjugate(),
        a[1].conjugate(), a[4].conjugate(), a[7].conjugate(),
        a[2].conjugate(), a[5].conjugate(), a[8].conjugate(),
    )  # fmt: skip


@inlined
def _row_times(x: complex, y: complex, z: complex, b: Matrix) -> Matrix:
    return x * b[0] + y * b[3] + z * b[6], x * b[1] + y * b[4] + z * b[7], x * b[2] + y * b[5] + z * b[8]


@inlined
def times(a: Matrix, b: Matrix) -> Matrix:
    return _row_times(a[0], a[1], a[2], b) + _row_times(a[3], a[4], a[5], b) + _row_times(a[6], a[7], a[8], b)


@inlined
def square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def special_unitary(a: Matrix) -> Matrix:
    """The SU(3) matrix whose first two rows are those of `a`, orthonormalised."""
    norm = 1 / math.sqrt(square(a[0]) + square(a[1]) + square(a[2]))
    u0, u1, u2 = norm * a[0], norm * a[1], norm * a[2]
    overlap = u0.conjugate() * a[3] + u1.conjugate() * a[4] + u2.conjugate() * a[5]
    v0, v1, v2 = a[3] - overlap * u0, a[4] - overlap * u1, a[5] - overlap * u2
    norm = 1 / math.sqrt(square(v0) + square(v1) + square(v2))
    v0, v1, v2 = norm * v0, norm * v1, norm * v2
    w0, w1, w2 = u1 * v2 - u2 * v1, u2 * v0 - u0 * v2, u0 * v1 - u1 * v0
    return u0, u1, u2, v0, v1, v2, w0.conjugate(), w1.conjugate(), w2.conjugate()


@inlined
def best_pair(w: Matrix) -> tuple[complex, complex, float]:
    """The SU(2) matrix r on the first two rows that maximises Re tr(r w), and that block's share of the maximum."""
    a, b = w[0].conjugate() + w[4], w[3].conjugate() - w[1]
    strength = math.sqrt(square(a) + square(b))
    if strength < 1e-100:
        return 1 + 0j, 0j, 0.0
    return a * (1 / strength), b * (1 / strength), strength


@inlined
def rotate_and_cycle(a: complex, b: complex, m: Matrix) -> Matrix:
    """Apply (a, b) to the first two rows, then move the first row to the end.

    Three such steps visit the three SU(2) subgroups and put the rows back in place.
    """
    c, d = -b.conjugate(), a.conjugate()
    return (
        c * m[0] + d * m[3], c * m[1] + d * m[4], c * m[2] + d * m[5],
        m[6], m[7], m[8],
        a * m[0] + b * m[3], a * m[1] + b * m[4], a * m[2] + b * m[5],
    )  # fmt: skip


@inlined
def cycle_columns(m: Matrix) -> Matrix:
    """Move the first column to the end, which undoes the effect of `rotate_and_cycle` on the trace."""
    return m[1], m[2], m[0], m[4], m[5], m[3], m[7], m[8], m[6]
