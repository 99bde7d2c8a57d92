"""Kernels on dense fronts: the block factorisation M = L D U, solves with it, and selected inversion.

A panel of the factor is a flat (rows x width) array: D^-1 of its pivots, and below it L, or the transpose of U.
Pivoting stays within a panel. Of a symmetric or Hermitian matrix only the lower triangle is factorised.
"""

import numpy as np

from probetrace.linalg.elimination.analysis import WIDE, Fronts, panel_width
from probetrace.linalg.elimination.pattern import GENERAL, HERMITIAN
from probetrace.linalg.kernels.blas import ADJOINT, PLAIN, TRANSPOSED, multiply
from probetrace.linalg.kernels.compiler import kernel

# A symmetric update goes in strips of so many rows, which leaves out most of its upper triangle.
_STRIP = 192
_u = np.uint64


@kernel
def _copy(
    target: np.ndarray, at: int, step: int, source: np.ndarray, origin: int, stride: int, rows: int, columns: int
) -> None:
    for i in range(rows):
        to, come = _u(at + i * step), _u(origin + i * stride)
        for j in range(_u(columns)):
            target[to + j] = source[come + j]


@kernel
def _mirror(front: np.ndarray, at: int, origin: int, size: int, rows: int, columns: int, symmetry: int) -> None:
    """Writes the (conjugate) transpose of a rows x columns part of a front at another place in it."""
    for start in range(0, rows, 16):
        for j in range(columns):
            for i in range(start, min(start + 16, rows)):
                value = front[_u(origin + i * size + j)]
                front[_u(at + j * size + i)] = np.conj(value) if symmetry == HERMITIAN else value


@kernel
def _invert(block: np.ndarray, at: int, size: int, swaps: np.ndarray, row: np.ndarray) -> complex:
    """Gauss-Jordan with row pivoting, in place. Returns the logarithm of the determinant, or NaN if it is singular."""
    logarithm, phase = 0.0, 0.0
    for k in range(size):
        best, largest = k, 0.0
        for i in range(k, size):
            value = block[at + i * size + k]
            if abs(value.real) + abs(value.imag) > largest:
                best, largest = i, abs(value.real) + abs(value.imag)
        if not 0 < largest < np.inf:
            return np.nan
        swaps[k], pivot, ours, theirs = best, block[at + best * size + k], _u(at + k * size), _u(at + best * size)
        logarithm, phase = logarithm + np.log(abs(pivot)), phase + np.angle(pivot) + np.pi * (best != k)
        block[theirs + _u(k)], inverse = 1, 1 / pivot
        for j in range(_u(size)):
            row[j], block[theirs + j] = block[theirs + j] * inverse, block[ours + j]
        for i in range(size):
            start = _u(at + i * size)
            factor, block[start + _u(k)] = block[start + _u(k)], 0
            for j in range(_u(size)):
                block[start + j] -= factor * row[j]
        for j in range(_u(size)):
            block[ours + j] = row[j]
    for k in range(size - 1, -1, -1):
        for i in range(at, at + size * size * (swaps[k] != k), size):
            block[i + k], block[i + swaps[k]] = block[i + swaps[k]], block[i + k]
    return complex(logarithm, phase)


@kernel
def _assemble(fronts: Fronts, s: int, values: np.ndarray, front: np.ndarray, stack: np.ndarray, whole: bool) -> None:
    size = fronts.row_starts[s + 1] - fronts.row_starts[s]
    front[: size * size] = 0
    for entry in range(fronts.entry_starts[s], fronts.entry_starts[s + 1]):
        front[np.int64(fronts.entries[entry, 1]) * size + fronts.entries[entry, 2]] = values[fronts.entries[entry, 0]]
    child = fronts.last_child[s]
    while child >= 0:
        places = fronts.places[
            fronts.row_starts[child] + fronts.firsts[child + 1] - fronts.firsts[child] : fronts.row_starts[child + 1]
        ]
        for i in range(len(places)):
            to, come = _u(places[i]) * _u(size), _u(fronts.stack_offsets[child] + i * len(places))
            for j in range(_u(len(places) if whole else i + 1)):
                front[to + places[j]] += stack[come + j]
        child = fronts.sibling[child]


@kernel
def factorise(
    fronts: Fronts,
    values: np.ndarray,
    symmetry: int,
    lower: np.ndarray,
    upper: np.ndarray,
    front: np.ndarray,
    stack: np.ndarray,
) -> complex:
    """Fills the panels, and returns log det M, or NaN if a pivot block is singular."""
    swaps, row, logdet = np.empty(WIDE, np.int64), np.empty(WIDE, values.dtype), 0j
    mirrored = ADJOINT if symmetry == HERMITIAN else TRANSPOSED
    for s in range(len(fronts.sibling)):
        size, pivots = fronts.row_starts[s + 1] - fronts.row_starts[s], fronts.firsts[s + 1] - fronts.firsts[s]
        _assemble(fronts, s, values, front, stack, symmetry == GENERAL)
        panel = fronts.offsets[s]
        for done in range(0, pivots, panel_width(size)):
            width = min(panel_width(size), pivots - done)
            corner, rest, tail = done * (size + 1), size - done - width, panel + width * width
            column, trailing = corner + width * size, corner + width * (size + 1)
            for i in range(width * (symmetry != GENERAL)):
                _mirror(front, corner + i, corner + i * size, size, 1, i, symmetry)
            _copy(lower, panel, width, front, corner, size, width, width)
            logdet += _invert(lower, panel, width, swaps, row)
            if np.isnan(logdet):
                return logdet
            panel += (size - done) * width
            if rest == 0:
                continue
            inverse, part = (lower, tail - width * width, width), (rest, width, width)
            multiply(part, 1.0, (front, column, size, PLAIN), (*inverse, PLAIN), 0.0, (lower, tail, width))
            if symmetry == GENERAL:
                multiply(
                    part,
                    1.0,
                    (front, corner + width, size, TRANSPOSED),
                    (*inverse, TRANSPOSED),
                    0.0,
                    (upper, tail, width),
                )
                left, right = (lower, tail, width, PLAIN), (front, corner + width, size, PLAIN)
                multiply((rest, rest, width), -1.0, left, right, 1.0, (front, trailing, size))
                continue
            for top in range(0, rest, _STRIP):
                end, left = min(top + _STRIP, rest), (lower, tail + top * width, width, PLAIN)
                multiply(
                    (end - top, end, width),
                    -1.0,
                    left,
                    (front, column, size, mirrored),
                    1.0,
                    (front, trailing + top * size, size),
                )
        _copy(
            stack,
            fronts.stack_offsets[s],
            size - pivots,
            front,
            pivots * (size + 1),
            size,
            size - pivots,
            size - pivots,
        )
    return logdet


@kernel
def select(
    fronts: Fronts, symmetry: int, lower: np.ndarray, upper: np.ndarray, front: np.ndarray, stack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Z = M^-1 on the fronts, from the root down. Returns its diagonal, and Z_ji for each entry (i, j) of M.

    With T the part of Z after a panel: Z_below = -T L, Z_beside = -U T and Z_pivots = D^-1 - U Z_below.
    """
    diagonal, selected = np.empty(len(fronts.order), lower.dtype), np.empty(len(fronts.entries), lower.dtype)
    mirrored = ADJOINT if symmetry == HERMITIAN else TRANSPOSED
    for s in range(len(fronts.sibling) - 1, -1, -1):
        size, pivots = fronts.row_starts[s + 1] - fronts.row_starts[s], fronts.firsts[s + 1] - fronts.firsts[s]
        _copy(
            front,
            pivots * (size + 1),
            size,
            stack,
            fronts.stack_offsets[s],
            size - pivots,
            size - pivots,
            size - pivots,
        )
        panel, step = fronts.offsets[s + 1], panel_width(size)
        for done in range((pivots - 1) // step * step, -1, -step):
            width = min(step, pivots - done)
            panel -= (size - done) * width
            corner, rest, tail = done * (size + 1), size - done - width, panel + width * width
            column, after = corner + width * size, (front, corner + width * (size + 1), size, PLAIN)
            _copy(front, corner, size, lower, panel, width, width, width)
            if rest == 0:
                continue
            row = (upper, tail, width, mirrored)
            multiply((rest, width, rest), -1.0, after, (lower, tail, width, PLAIN), 0.0, (front, column, size))
            if symmetry == GENERAL:
                multiply((width, rest, rest), -1.0, row, after, 0.0, (front, corner + width, size))
            else:
                _mirror(front, corner + width, column, size, rest, width, symmetry)
            multiply((width, width, rest), -1.0, row, (front, column, size, PLAIN), 1.0, (front, corner, size))
        _hand_down(fronts, s, front, stack, diagonal, selected)
    return diagonal, selected


@kernel
def _hand_down(
    fronts: Fronts, s: int, front: np.ndarray, stack: np.ndarray, diagonal: np.ndarray, selected: np.ndarray
) -> None:
    size = fronts.row_starts[s + 1] - fronts.row_starts[s]
    for k in range(fronts.firsts[s + 1] - fronts.firsts[s]):
        diagonal[fronts.order[fronts.firsts[s] + k]] = front[k * (size + 1)]
    for entry in range(fronts.entry_starts[s], fronts.entry_starts[s + 1]):
        selected[fronts.entries[entry, 0]] = front[np.int64(fronts.entries[entry, 2]) * size + fronts.entries[entry, 1]]
    child = fronts.last_child[s]
    while child >= 0:
        places = fronts.places[
            fronts.row_starts[child] + fronts.firsts[child + 1] - fronts.firsts[child] : fronts.row_starts[child + 1]
        ]
        for i in range(len(places)):
            to, come = _u(fronts.stack_offsets[child] + i * len(places)), _u(places[i]) * _u(size)
            for j in range(_u(len(places))):
                stack[to + j] = front[come + places[j]]
        child = fronts.sibling[child]


@kernel
def substitute(
    fronts: Fronts, symmetry: int, lower: np.ndarray, upper: np.ndarray, transposed: bool, x: np.ndarray
) -> None:
    """Overwrites x, which is L x k and in the order of elimination, with M^-1 x or M^-T x."""
    count, flat = x.shape[1], x.reshape(-1)
    part = np.empty(np.diff(fronts.row_starts).max() * count, x.dtype)
    forward, backward = (upper, lower) if transposed else (lower, upper)
    for s in range(len(fronts.sibling)):
        rows, pivots = (
            fronts.rows[fronts.row_starts[s] : fronts.row_starts[s + 1]],
            fronts.firsts[s + 1] - fronts.firsts[s],
        )
        _gather(flat, rows, part, count)
        panel, size = fronts.offsets[s], len(rows)
        for done in range(0, pivots, panel_width(size)):
            width = min(panel_width(size), pivots - done)
            rest, known, tail = size - done - width, (part, done * count, count, PLAIN), panel + width * width
            if rest:
                multiply(
                    (rest, count, width),
                    -1.0,
                    (forward, tail, width, PLAIN),
                    known,
                    1.0,
                    (part, (done + width) * count, count),
                )
            inverse = (lower, panel, width, TRANSPOSED if transposed else PLAIN)
            multiply((width, count, width), 1.0, inverse, known, 0.0, (flat, (fronts.firsts[s] + done) * count, count))
            panel += (size - done) * width
        for i in range(pivots, size):
            _copy(flat, np.int64(rows[i]) * count, 0, part, i * count, 0, 1, count)
    for s in range(len(fronts.sibling) - 1, -1, -1):
        rows, pivots = (
            fronts.rows[fronts.row_starts[s] : fronts.row_starts[s + 1]],
            fronts.firsts[s + 1] - fronts.firsts[s],
        )
        _gather(flat, rows, part, count)
        panel, size, step = fronts.offsets[s + 1], len(rows), panel_width(len(rows))
        for done in range((pivots - 1) // step * step, -1, -step):
            width = min(step, pivots - done)
            panel -= (size - done) * width
            rest = size - done - width
            if rest:
                row = (backward, panel + width * width, width, ADJOINT if symmetry == HERMITIAN else TRANSPOSED)
                multiply(
                    (width, count, rest),
                    -1.0,
                    row,
                    (part, (done + width) * count, count, PLAIN),
                    1.0,
                    (part, done * count, count),
                )
        _copy(flat, fronts.firsts[s] * count, 0, part, 0, 0, 1, pivots * count)


@kernel
def _gather(flat: np.ndarray, rows: np.ndarray, part: np.ndarray, count: int) -> None:
    for i in range(len(rows)):
        to, come = _u(i * count), _u(rows[i]) * _u(count)
        for j in range(_u(count)):
            part[to + j] = flat[come + j]
