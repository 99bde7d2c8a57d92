"""Builds the estimator, the learner and its data from the settings, and exports the result."""

import copy
import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch.nn.utils import parametrize

from probetrace.base import seeds
from probetrace.base.distributed import on_first_rank
from probetrace.base.errors import ProbetraceWarning, SettingError
from probetrace.data.ensemble import Ensemble
from probetrace.data.geometry import lacking_symmetries
from probetrace.data.labels import Labeller
from probetrace.data.splits import Splits, spread
from probetrace.data.symmetry import SymmetryTable
from probetrace.estimators.alignment import learn_template
from probetrace.estimators.diagonals import DiagonalModule
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.probes import ProbeModule
from probetrace.estimators.walks import WalkModule
from probetrace.formats.limits import require_memory
from probetrace.linalg.spectral.functions import Logarithm
from probetrace.linalg.walks.splitting import site_block
from probetrace.runs.binding import match_name
from probetrace.runs.catalogue import start_checkpoint, symmetries_of
from probetrace.runs.config import as_mapping
from probetrace.runs.optimizers import learner_options
from probetrace.runs.settings import Settings
from probetrace.training import TraceData, TraceLearner, start
from probetrace.training.joint import trains_jointly
from probetrace.training.loop import Loop
from probetrace.training.pool import Pool, kronecker
from probetrace.training.progress import Progress, set_weights
from probetrace.training.residuals import is_plain_probes
from probetrace.training.tying import CellTying

_SYMMETRY_SAMPLE, _ALIGNMENT_SAMPLE, _VALIDATIONS = 48, 96, 50
# An update holds about this many arrays of the mini-batch's vectors.
_ARRAYS_PER_UPDATE = 6
# A chunk moves about this many vector entries: long enough to hide Lightning's step, short enough to stop promptly.
_FUSED_ENTRIES, _PLAIN_ENTRIES = 2**24, 2**21


class Setup:
    """Trains `given`, or else probes as the settings describe them. A `resumed` run needs no start."""

    def __init__(
        self,
        settings: Settings,
        labeller: Labeller,
        splits: Splits,
        given: Estimator | None = None,
        resumed: bool = False,
    ) -> None:
        self.settings, self.given, self.progress = settings, given, Progress()
        training, ensemble = settings.training, labeller.ensemble
        entries = ensemble.size * settings.probes.count * training.batch * training.images
        require_memory(_ARRAYS_PER_UPDATE * 8 * entries, "probes.count x training.batch x training.images")
        self.pool = pool = self._pool(labeller, splits)
        chunk = None
        if training.batch == 1:
            quick = ensemble.seeded and training.fused
            chunk = int(np.clip((_FUSED_ENTRIES if quick else _PLAIN_ENTRIES) // entries, 1, 4000 if quick else 200))
        self.data = TraceData(pool, training.batch, seed=settings.seed, chunk=chunk)
        self.data.fused, self.data.reference_error = training.fused, settings.holdout.reference_error
        self.lacking: list[str] = []
        if training.symmetries:
            self.data.stream.symmetries = self._symmetry_table()
            self.data.stream.images = training.images if self.data.stream.symmetries is not None else 1
        self.model = (self._model(resumed) if given is None else given).to(ensemble.device)
        self.data._start(self.model)
        self.learner = TraceLearner(self.model, centred=training.centred, **learner_options(settings))
        period = training.validate_every or max(math.ceil(training.updates / _VALIDATIONS), 1)
        self.loop = Loop(self.learner, self.data, self.progress, training.updates, period, training.patience)
        self.validation_method = labeller.automatic(settings.holdout.reference_error, splits.validation)
        self.data._block("validation")
        self._pilot_solves = labeller.pilot_solves

    def _pool(self, labeller: Labeller, splits: Splits) -> Pool:
        settings, ensemble, ours = self.settings, labeller.ensemble, self.given is None
        plain = settings.walks is None if ours else is_plain_probes(self.given)
        copies = ensemble.grid.copies if ours and plain and ensemble.grid is not None else 1
        if settings.probes.count % copies:
            raise SettingError("probes.count", f"must be a multiple of {copies}, since probes treat colours alike")
        dense = False if settings.pool.dense is None and settings.training.batch == 1 else settings.pool.dense
        # A second factor would have to be aligned too.
        aligns = ours and settings.probes.align and has_probes(settings) and settings.times is None
        return Pool(
            labeller,
            splits,
            labeller.choose(settings.labels.estimator, settings.labels.vectors, settings.labels.error, splits.pool),
            dense=dense if plain else False,
            memory_gb=settings.pool.memory_gb,
            single=settings.training.precision == "single",
            copies=copies,
            template=_template(ensemble, splits) if aligns else None,
        )

    def _model(self, resumed: bool) -> Estimator:
        if self.settings.walks is None:
            return self._probes(resumed)
        # Beside a network the probes are not trained, so they are found again as they were.
        probes = self._probes(resumed and not self.settings.walks.horizon) if has_probes(self.settings) else None
        return walk_module(self.settings.walks, probes, self.pool.labeller)

    def _probes(self, resumed: bool) -> ProbeModule:
        settings, pool = self.settings, self.pool
        tying = None if settings.probes.cell is None else CellTying(pool.grid, settings.probes.cell, pool.dtype)
        count, kind = settings.probes.count // pool.copies, match_name(settings.probes.start, ("unit", "colouring"))
        if resumed:
            probes = torch.zeros(count, pool.size, dtype=pool.dtype, device="cpu")
        elif (earlier := start_checkpoint(settings)) is not None:
            probes = start.earlier_probes(pool, count, earlier)
        elif kind == "colouring":
            probes = start.best_colouring(pool, count, tying, settings.training.centred, self.progress)
        else:
            probes = start.random_probes(pool, count, tying, settings.seed, unit=kind == "unit")
        model = ProbeModule(probes)
        return model if tying is None else parametrize.register_parametrization(model, "probes", tying)  # type: ignore[return-value]

    def _symmetry_table(self) -> SymmetryTable | None:
        ensemble, generators = self.pool.ensemble, symmetries_of(self.settings, self.pool.ensemble)
        is_probing = (
            has_probes(self.settings)
            if self.given is None
            else is_plain_probes(self.given) or trains_jointly(self.given)
        )
        if not generators or not is_probing:
            cause = "they apply to probes only" if generators else "neither the ensemble nor a geometry declares any"
            raise SettingError("training.symmetries", f"is true, but {cause}")
        if self.settings.geometry is not None or not ensemble.proven_symmetries:
            sample = [ensemble.matrix(index) for index in spread(self.pool.splits.pool, _SYMMETRY_SAMPLE)]
            self.lacking = lacking_symmetries(generators, sample)
        for name in self.lacking:
            warnings.warn(f"the data lacks a declared symmetry, so it is left out: {name}", ProbetraceWarning, 2)
        kept = [each for each in generators if each.name not in self.lacking]
        seed = seeds.derived(self.settings.seed, "group")
        return SymmetryTable.sample(kept, self.pool.dtype, seed).to(ensemble.device) if kept else None

    def export(self) -> Estimator:
        """A copy with the best or the latest weights, not yet calibrated. Probes are untied, full size and double."""
        pool, progress, kept_update = self.pool, self.progress, self.progress.updates
        model: Any = copy.deepcopy(self.model)
        if self.settings.training.keep_best and progress.best_weights is not None:
            set_weights(model, progress.best_weights)
            kept_update = progress.history[progress.best_validation][0]
        if self.given is None and self.settings.walks is None:
            model = self._untied(model)
        elif self.given is None and model.probes is not None:
            trained, model = model, walk_module(self.settings.walks, self._untied(model.probes), pool.labeller)
            model.weights, model.steepest, model.network = trained.weights, trained.steepest, trained.network
        model.real_trace.fill_(pool.labeller.real_trace)
        picked, validated = int(pool.seen.sum()), len(pool.splits.validation)
        solves = picked * pool.first_use_solves(pool.method) + validated * pool.first_use_solves(self.validation_method)
        model.record = {
            "config": as_mapping(self.settings),
            "updates": progress.updates,
            "kept_update": kept_update,
            "history": [list(entry) for entry in progress.history],
            "labels": str(pool.method),
            "training_matrices": picked + validated,
            "training_solves": solves
            + progress.other_solves
            + self._pilot_solves
            + (0 if pool.dense else pool.columns),
            "stored_products": pool.columns * pool.copies if pool.dense else 0,
            "lacking_symmetries": self.lacking,
        }
        return model.to(pool.ensemble.device)

    def _untied(self, module: ProbeModule) -> ProbeModule:
        pool = self.pool
        probes = kronecker(module.probes.detach().cpu(), torch.eye(pool.copies, dtype=torch.float64, device="cpu"))
        return ProbeModule(probes, grid=pool.ensemble.grid, cell=self.settings.probes.cell, template=pool.template)


def has_probes(settings: Settings) -> bool:
    return settings.walks is None or (settings.walks.probes and not settings.walks.colours)


def walk_module(walks: Any, probes: ProbeModule | None, labeller: Labeller) -> WalkModule:
    operator = labeller.operator(0)
    entries = None if walks.block else operator.graph()
    options = {"horizon": walks.horizon, "block": walks.block or (1 if entries is None else site_block(entries))}
    if labeller.target.kind == "diagonal":
        return DiagonalModule(walks.order, **options)
    options |= {"degree": walks.degree, "solve": walks.solve, "logarithm": isinstance(operator, Logarithm)}
    return WalkModule(walks.order, walks.colours or probes, **options)


def _template(ensemble: Ensemble, splits: Splits) -> sp.csr_matrix | None:
    """What to align all matrices to, if that makes those of the pool more alike."""
    entries = [ensemble.matrix(index).matrix() for index in spread(splits.pool, _ALIGNMENT_SAMPLE)]
    if any(each is None for each in entries) or (ensemble.grid is not None and ensemble.grid.copies > 1):
        raise SettingError("probes.align", "needs the matrices' entries, and cannot treat SU(3) fields")
    return on_first_rank(lambda: learn_template(entries)) if len(entries) >= 4 else None
