"""The probes that training starts from: Np x L, on the CPU, for a pool's own size and type."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from probetrace.base import seeds
from probetrace.base.errors import InputError, SettingError
from probetrace.base.grid import Grid
from probetrace.data.labels import values_of
from probetrace.data.splits import spread
from probetrace.estimators.baselines.colouring import ranked_colourings
from probetrace.estimators.probes import ProbeModule, quadratic_forms
from probetrace.evaluation.colourings import ColouringSearch, fixed_signs
from probetrace.training.pool import Pool
from probetrace.training.progress import Progress
from probetrace.training.tying import CellTying

_TRIAL_MATRICES = 48


def random_probes(pool: Pool, count: int, tying: CellTying | None, seed: int, unit: bool) -> Tensor:
    generator = np.random.default_rng(seeds.derived(seed, "start"))
    parts = generator.standard_normal((2, count, pool.size if tying is None else tying.cell_grid.size))
    values = (parts[0] + 1j * parts[1]) / np.sqrt(2) if pool.dtype.is_complex else parts[0]
    return _expanded(values / np.linalg.norm(values, axis=0) if unit else values, pool, tying)


def _expanded(values: np.ndarray, pool: Pool, tying: CellTying | None) -> Tensor:
    tensor = torch.from_numpy(values).to(pool.dtype)
    return tensor if tying is None else tying(tensor)


def earlier_probes(pool: Pool, count: int, earlier: ProbeModule) -> Tensor:
    """Those of a trained model, tiled if it is smaller."""
    ensemble = pool.ensemble
    if earlier.grid is not None and ensemble.grid is not None and earlier.size != ensemble.size:
        try:
            earlier = earlier.tile(ensemble.grid.shape)
        except InputError as failure:
            raise SettingError("probes.start", f"does not fit: {failure}") from None
    probes, wanted = earlier.probes.detach(), (count * pool.copies, ensemble.size)
    if probes.shape != wanted:
        raise SettingError("probes.start", f"holds probes of shape {tuple(probes.shape)}, but this run needs {wanted}")
    if probes.is_complex() and not ensemble.is_complex:
        raise SettingError("probes.start", "holds complex probes, but these matrices are real")
    ours, theirs = pool.template, earlier.template
    if (ours is None) != (theirs is None) or (ours is not None and abs(ours - theirs).max() > 1e-9):
        raise SettingError("probes.start", "holds probes for another phase alignment than this run's")
    return probes[:: pool.copies, :: pool.copies].to(pool.dtype)


def best_colouring(pool: Pool, count: int, tying: CellTying | None, centred: bool, progress: Progress) -> Tensor:
    """The colouring that fits a few pool matrices best, scaled so that it does no worse than a constant."""
    trials = list(_colourings(pool, count, tying, progress))
    sample = spread(pool.splits.pool, _TRIAL_MATRICES)
    labels = values_of(pool.labels(pool.method, sample, "labelling"), pool.labeller.real)
    columns = torch.cat(trials).T

    def totals(index: int) -> np.ndarray:
        return quadratic_forms(columns, pool.operator(index).act(columns)).reshape(len(trials), -1).sum(1).numpy()

    forms = np.array(pool.ensemble.map(totals, sample, "choosing a colouring", columns.shape[1]))
    forms, labels = forms.real if pool.labeller.real else forms, labels[:, None]
    pool.seen[spread(range(len(pool.indices)), _TRIAL_MATRICES)] = True
    pool.columns += len(sample) * columns.shape[1] * (1 if pool.dense else pool.copies)
    scales = np.ones(len(trials))
    if centred:
        forms, labels = forms - forms.mean(axis=0), labels - labels.mean()
        fitted = (forms.conj() * labels).real.sum(axis=0) / (np.sum(abs(forms) ** 2, axis=0) + np.finfo(float).tiny)
        scales = np.clip(fitted, 0.01, 4)
    best = int(np.argmin(np.sum(abs(scales * forms - labels) ** 2, axis=0)))
    return trials[best] * float(np.sqrt(scales[best]))


def _colourings(pool: Pool, count: int, tying: CellTying | None, progress: Progress) -> Iterator[Tensor]:
    grid: Grid | None = pool.grid if tying is None else tying.cell_grid
    size = pool.size if grid is None else grid.size
    if size == pool.ensemble.size:
        search = ColouringSearch(pool.labeller, pool.splits.pool, pool.template)
        candidates = search.candidates(count)
        progress.other_solves += search.solves
    else:
        candidates = ranked_colourings(None, size, count, grid, keep=6)
    for colours in candidates:
        for signs in fixed_signs(grid, size, pool.dtype.is_complex):
            yield _expanded(signs * (colours == np.arange(count)[:, None]), pool, tying)
