"""The probes that training starts from."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from probetrace.base import seeds
from probetrace.base.errors import InputError
from probetrace.base.grid import Grid
from probetrace.data.splits import spread
from probetrace.estimators import checkpoint
from probetrace.estimators.baselines.colouring import ranked_colourings
from probetrace.evaluation.calibration import reference_arrays
from probetrace.evaluation.colourings import ColouringSearch, fixed_signs
from probetrace.runs.binding import SettingError, match_name
from probetrace.training.pool import Pool
from probetrace.training.progress import Progress
from probetrace.training.tying import CellTying

_TRIAL_MATRICES = 48


def starting_probes(pool: Pool, tying: CellTying | None, progress: Progress) -> Tensor:
    """Np x L, on the CPU. What the choice costs is added to `progress`."""
    settings = pool.problem.settings
    kind = match_name(settings.probes.start, ("normal", "unit", "colouring"))
    if kind is None:
        return _from_checkpoint(pool, settings.probes.start)
    if kind == "colouring":
        return _best_colouring(pool, tying, progress)
    generator = np.random.default_rng(seeds.derived(settings.seed, "start"))
    parts = generator.standard_normal((2, pool.probes, pool.size if tying is None else tying.cell_grid.size))
    values = (parts[0] + 1j * parts[1]) / np.sqrt(2) if pool.dtype.is_complex else parts[0]
    if kind == "unit":
        values /= np.linalg.norm(values, axis=0)
    return _expanded(values, pool, tying)


def _expanded(values: np.ndarray, pool: Pool, tying: CellTying | None) -> Tensor:
    tensor = torch.from_numpy(values).to(pool.dtype)
    return tensor if tying is None else tying(tensor)


def _from_checkpoint(pool: Pool, path: str) -> Tensor:
    problem = pool.problem
    try:
        earlier = checkpoint.load(path)
        if earlier.grid is not None and problem.grid is not None and earlier.grid.size != problem.size:
            earlier = earlier.tile(problem.grid.shape)
    except InputError as failure:
        raise SettingError(
            "probes.start", f"is not normal, unit, colouring or a usable checkpoint: {failure}"
        ) from None
    probes, wanted = earlier.probes.detach(), (problem.settings.probes.count, problem.size)
    if probes.shape != wanted:
        raise SettingError("probes.start", f"holds probes of shape {tuple(probes.shape)}, but this run needs {wanted}")
    if probes.is_complex() and not problem.is_complex:
        raise SettingError("probes.start", "holds complex probes, but these matrices are real")
    ours, theirs = problem.template, earlier.template
    if (ours is None) != (theirs is None) or (ours is not None and abs(ours - theirs).max() > 1e-9):
        raise SettingError("probes.start", "holds probes for another phase alignment than this run's")
    return probes[:: pool.copies, :: pool.copies].to(pool.dtype)


def _best_colouring(pool: Pool, tying: CellTying | None, progress: Progress) -> Tensor:
    """The colouring that fits a few pool matrices best, scaled so that it does no worse than a constant."""
    trials = list(_colourings(pool, tying, progress))
    sample = spread(pool.indices, _TRIAL_MATRICES)
    labels, _ = reference_arrays(pool.labels(pool.method, sample, "labelling"), pool.real)
    columns = torch.cat(trials).T

    def totals(index: int) -> np.ndarray:
        return (columns.conj() * pool.operator(index).act(columns)).sum(0).reshape(len(trials), -1).sum(1).numpy()

    forms = np.array(pool.problem.map(totals, sample, "choosing a colouring", columns.shape[1]))
    forms, labels = forms.real if pool.real else forms, labels[:, None]
    progress.seen[[pool.indices.index(index) for index in sample]] = True
    progress.columns += len(sample) * columns.shape[1]
    scales = np.ones(len(trials))
    if pool.problem.settings.training.centred:
        forms, labels = forms - forms.mean(axis=0), labels - labels.mean()
        fitted = (forms.conj() * labels).real.sum(axis=0) / (np.sum(abs(forms) ** 2, axis=0) + np.finfo(float).tiny)
        scales = np.clip(fitted, 0.01, 4)
    best = int(np.argmin(np.sum(abs(scales * forms - labels) ** 2, axis=0)))
    return trials[best] * float(np.sqrt(scales[best]))


def _colourings(pool: Pool, tying: CellTying | None, progress: Progress) -> Iterator[Tensor]:
    grid: Grid | None = pool.grid if tying is None else tying.cell_grid
    size = pool.size if grid is None else grid.size
    if size == pool.problem.size:
        search = ColouringSearch(pool.problem, pool.indices)
        candidates = search.candidates(pool.probes)
        progress.other_solves += search.solves
    else:
        candidates = ranked_colourings(None, size, pool.probes, grid, keep=6)
    for colours in candidates:
        for signs in fixed_signs(grid, size, pool.dtype.is_complex):
            yield _expanded(signs * (colours == np.arange(pool.probes)[:, None]), pool, tying)
