"""Gauge fixing for any sparse matrix: phases g that bring g M g^-1 close to a template, and leave the trace alone.

Where each matrix has its own arbitrary phase or sign at each row, as Dirac operators and magnetic Hamiltonians do, the
off-diagonal entries average to zero and fixed probes can learn little. Aligned, they are a mean plus fluctuations.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

from probetrace.linalg.kernels.compiler import kernel

_STARTS, _DENSE_UP_TO = 3, 256
_MOST_SWEEPS, _TOLERANCE = 2000, 1e-7
_ROUNDS = 8
# Alignment is kept only if it leaves less than this fraction of the entries' variance.
_WORTHWHILE = 0.6
_IN_PHASE = 0.9


def aligning_phases(matrix: sp.csr_matrix, template: sp.csr_matrix) -> np.ndarray:
    """The best local maximum of the overlap, climbed from the top eigenvectors of the relaxed problem."""
    overlaps = matrix.multiply(template.conj())
    couplings, size = sp.csr_matrix(overlaps + overlaps.conj().T), matrix.shape[0]
    # Without this scaling the eigenvectors gather on the strongest couplings, and say nothing of the other rows.
    strengths = np.asarray(abs(couplings).sum(axis=1)).ravel()
    scales = sp.diags(np.where(strengths > 0, strengths, 1) ** -0.5)
    relaxed = scales @ couplings @ scales
    if size <= _DENSE_UP_TO:
        vectors = scipy.linalg.eigh(relaxed.toarray(), subset_by_index=[max(size - _STARTS, 0), size - 1])[1]
    else:
        guess = np.random.default_rng(0).standard_normal(size).astype(couplings.dtype)
        try:
            vectors = eigsh(relaxed, _STARTS, which="LA", v0=guess, tol=1e-6)[1] if couplings.nnz else guess[:, None]
        except ArpackNoConvergence:
            vectors = guess[:, None]
    starts = [np.where(each == 0, 1, np.sign(each)) for each in vectors.T]
    return max(starts, key=lambda each: _climb(couplings.indptr, couplings.indices, couplings.data, each)).conj()


@kernel
def _climb(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, phases: np.ndarray) -> float:
    """Turns each phase to its neighbours' pull until none moves, and returns the overlap."""
    overlap = 0.0
    for _ in range(_MOST_SWEEPS):
        overlap = moved = 0.0
        for row in range(len(phases)):
            pull = 0 * phases[row]
            for entry in range(starts[row], starts[row + 1]):
                pull += values[entry] * phases[columns[entry]]
            strength = np.sqrt((pull * np.conj(pull)).real)
            if strength > 0:
                turn = pull / strength - phases[row]
                phases[row] += turn
                overlap, moved = overlap + strength, max(moved, (turn * np.conj(turn)).real)
        if moved < _TOLERANCE**2:
            break
    return overlap


def aligned(matrix: sp.csr_matrix, template: sp.csr_matrix) -> sp.csr_matrix:
    phases = aligning_phases(matrix, template)
    values = np.repeat(phases, np.diff(matrix.indptr)) * matrix.data * phases[matrix.indices].conj()
    return sp.csr_matrix((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def learn_template(matrices: Sequence[sp.csr_matrix]) -> sp.csr_matrix | None:
    """The mean of the aligned matrices' off-diagonal parts, or None if aligning does not make them more alike."""
    parts = [sp.csr_matrix(sp.triu(each, 1) + sp.tril(each, -1)) for each in matrices]
    # Aligning fits noise too, so it is judged on matrices that the template has not seen.
    judged, fitted = parts[::4], [each for number, each in enumerate(parts) if number % 4]
    raw_mean = _mean(fitted)
    before = _distance(judged, raw_mean)
    # Entries that differ in size alone, as in a medium of high contrast, have no phases to remove.
    in_phase = abs(raw_mean).sum() >= _IN_PHASE * _mean([abs(each) for each in fitted]).sum()
    if in_phase or before <= _distance(judged, 0 * raw_mean) / 2:
        return None
    template = fitted[0]
    for _ in range(_ROUNDS):
        template = _mean([aligned(each, template) for each in fitted])
    after = _distance([aligned(each, template) for each in judged], template)
    return template if after < _WORTHWHILE * before else None


def _mean(matrices: Sequence[sp.csr_matrix]) -> sp.csr_matrix:
    return sp.csr_matrix(sum(matrices[1:], matrices[0]) / len(matrices))


def _distance(matrices: Sequence[sp.csr_matrix], centre: sp.csr_matrix) -> float:
    return sum(float(np.sum(abs((each - centre).data) ** 2)) for each in matrices)
