"""Builds what training works on from the settings, before Lightning is imported, and exports the result."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from probetrace.base import seeds
from probetrace.base.errors import ProbetraceWarning
from probetrace.data.geometry import lacking_symmetries
from probetrace.data.labels import Labeller
from probetrace.data.splits import Splits, spread
from probetrace.data.symmetry import SymmetryTable
from probetrace.estimators.probes import ProbeModule
from probetrace.formats.limits import require_memory
from probetrace.runs.binding import SettingError
from probetrace.runs.config import as_mapping
from probetrace.runs.optimizers import make_optimizer
from probetrace.training.pool import Pool
from probetrace.training.progress import Progress
from probetrace.training.start import starting_probes
from probetrace.training.tying import CellTying
from probetrace.training.validation import Validation

_SYMMETRY_SAMPLE = 48
# An update holds about this many arrays of the mini-batch's vectors.
_ARRAYS_PER_UPDATE = 6


class Setup:
    def __init__(self, labeller: Labeller, splits: Splits, resumed: dict[str, Any] | None) -> None:
        problem, settings = labeller.problem, labeller.problem.settings
        vectors = settings.probes.count * settings.training.batch * settings.training.images
        require_memory(
            _ARRAYS_PER_UPDATE * 8 * vectors * problem.size, "probes.count x training.batch x training.images"
        )
        self.pool = pool = Pool(labeller, splits)
        self.digest = problem.digest()
        self.lacking: list[str] = []
        self.symmetries = self._symmetry_table() if settings.training.symmetries else None
        cell = settings.probes.cell
        self.tying = None if cell is None else CellTying(pool.grid, cell, pool.dtype)
        if resumed is None:
            self.progress = Progress(torch.zeros(len(splits.pool), dtype=torch.bool, device="cpu"))
            probes = starting_probes(pool, self.tying, self.progress)
        else:
            self.progress = Progress(**resumed["progress"])
            probes = torch.zeros(pool.probes, pool.size, dtype=pool.dtype, device="cpu")
        self.model = ProbeModule(probes)
        if self.tying is not None:
            parametrize.register_parametrization(self.model, "probes", self.tying)
        (self.weights,) = self.model.to(problem.device).parameters()
        if resumed is not None:
            self.weights.data.copy_(resumed["weights"])
        self.optimizer = make_optimizer(settings.optimizer, self.weights)
        self.validation = Validation(pool, splits.validation, self.progress)
        self._pilot_solves = labeller.pilot_solves

    def _symmetry_table(self) -> SymmetryTable | None:
        problem = self.pool.problem
        generators = problem.symmetries()
        if not generators:
            raise SettingError("training.symmetries", "is true, but neither the ensemble nor a geometry declares any")
        if not problem.proven_symmetries:
            sample = [problem.matrix(index) for index in spread(self.pool.indices, _SYMMETRY_SAMPLE)]
            self.lacking = lacking_symmetries(generators, sample)
        for name in self.lacking:
            warnings.warn(f"the data lacks a declared symmetry, so it is left out: {name}", ProbetraceWarning, 2)
        kept = [each for each in generators if each.name not in self.lacking]
        seed = seeds.derived(problem.settings.seed, "group")
        return SymmetryTable.sample(kept, self.pool.dtype, seed).to(problem.device) if kept else None

    def export(self) -> ProbeModule:
        """The best or the latest probes: untied, at full size, in double precision, and not yet calibrated."""
        pool, progress, problem = self.pool, self.progress, self.pool.problem
        weights: Tensor = self.weights.detach()
        kept_update = progress.updates
        if problem.settings.training.keep_best and progress.best_weights is not None:
            weights, kept_update = (
                progress.best_weights.to(weights.device),
                progress.history[progress.best_validation][0],
            )
        probes = (weights if self.tying is None else self.tying(weights)).cpu()
        probes = torch.kron(probes.contiguous(), torch.eye(pool.copies, dtype=torch.float64, device="cpu"))
        model = ProbeModule(probes, grid=problem.grid, cell=problem.settings.probes.cell, template=problem.template)
        model.real_trace.fill_(problem.real_trace)
        picked, validated = int(progress.seen.sum()), len(self.validation.indices)
        solves = picked * pool.first_use_solves(pool.method) + validated * pool.first_use_solves(self.validation.method)
        columns = progress.columns * pool.copies
        model.record = {
            "config": as_mapping(problem.settings),
            "data_digest": self.digest,
            "updates": progress.updates,
            "kept_update": kept_update,
            "history": [list(entry) for entry in progress.history],
            "labels": str(pool.method),
            "training_matrices": picked + validated,
            "training_solves": solves + progress.other_solves + self._pilot_solves + (0 if pool.dense else columns),
            "stored_products": columns if pool.dense else 0,
            "lacking_symmetries": self.lacking,
        }
        return model.to(problem.device)
