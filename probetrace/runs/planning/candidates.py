"""What the planner may choose, in chains of rising cost and accuracy, and how each is built and trained."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from probetrace.base.distributed import on_first_rank
from probetrace.estimators.checkpoint import FILE_NAME
from probetrace.estimators.estimator import Estimator
from probetrace.estimators.probes import ProbeModule
from probetrace.estimators.rivals import Baseline
from probetrace.evaluation.colourings import fixed_signs
from probetrace.evaluation.comparison import CONSTANT, EXACT, is_exact
from probetrace.lattice.levels.paths import LONGEST
from probetrace.lattice.levels.total import PathModule
from probetrace.linalg.spectral.functions import Logarithm
from probetrace.runs.planning.gauge_study import GaugeStudy
from probetrace.runs.planning.study import Study
from probetrace.runs.settings import Labels, Probes, Settings, Training, Walks
from probetrace.runs.setup import Setup, walk_module

# The most entries in a colouring's probes.
_PROBE_ENTRIES = 2**24
_NETWORK_UPDATES = 1500
# Colours, and the degree of their moments.
_POLYNOMIALS = (8, 8), (8, 16), (16, 16), (16, 32), (32, 32), (32, 64), (64, 64), (128, 96)
# Up to this size the trainer keeps whole inverses or factors, so that an update costs far less than its estimates.
_QUICK_TO_TRAIN = 1024


@dataclass(frozen=True)
class Candidate:
    """A baseline; or walks, probes or both. The probes are a colouring's unless they are `learned`."""

    walks: Walks | None = None
    probes: int = 0
    learned: bool = False
    baseline: str | None = None
    #: For a gauge field: the order of its closed paths, and the solve-free passes for what follows them.
    paths: tuple[int, int] | None = None

    @property
    def solves(self) -> int:
        return self.probes * (self.walks is None or self.walks.solve)

    @property
    def name(self) -> str:
        if self.paths is not None:
            return f"closed paths to order {self.paths[0]}" + f" + {self.paths[1]} passes, no solve" * bool(
                self.paths[1]
            )
        if self.baseline == "colouring":
            return f"{self.probes} colours, random signs"
        if self.baseline is not None:
            return {"constant": CONSTANT, "untrained": "probing without training"}.get(self.baseline, self.baseline)
        probes = f"{self.probes} {'learned probes' if self.learned else 'colours'}"
        if self.walks is None:
            return probes
        parts = [f"walks to order {self.walks.order}", *["network"] * bool(self.walks.horizon)]
        probes += "" if self.walks.solve else f" to degree {self.walks.degree}, no solve"
        return " + ".join(parts + [probes] * bool(self.probes))

    @property
    def is_certain(self) -> bool:
        """Whether it has no bias and an error bar of its own, so that it needs no trial."""
        return self.baseline not in (None, "constant")

    @property
    def is_exact(self) -> bool:
        return is_exact(self.name)

    def untrained(self, study: Study) -> Estimator:
        """It takes as long as the trained one will."""
        ensemble, probes = study.ensemble, None
        if self.paths is not None and ensemble.grid is not None:
            return PathModule(list(ensemble.grid.shape), *self.paths).to(ensemble.device)
        if self.baseline == "colouring":
            return Baseline("colouring", 2 * self.probes, colours=np.arange(ensemble.size) % self.probes)
        is_diagonal = study.labeller.target.kind == "diagonal"
        if self.is_exact:
            return Baseline("diagonal" if is_diagonal else "exact")
        if self.baseline == "untrained":
            return Baseline("diagonal" if is_diagonal else "trace", error=study.error)
        if self.baseline is not None:
            return Baseline(self.baseline)
        if self.probes and (self.learned or self.walks is None):
            signs = fixed_signs(ensemble.grid, ensemble.size, ensemble.is_complex)[-1]
            colours = study.couplings.colours(self.probes)
            probes = ProbeModule(signs * (colours == np.arange(colours.max() + 1)[:, None]))
        model: Any = probes if self.walks is None else walk_module(self.walks, probes, study.labeller)
        return model.to(ensemble.device)

    def training_seconds(self, study: Study, settings: Settings, seconds: float) -> float:
        """A rough forecast, from the seconds of one estimate."""
        if not self.learned or study.ensemble.size <= _QUICK_TO_TRAIN:
            return 0.0
        return settings.training.updates * settings.training.batch * settings.training.images * seconds

    def trained(self, model: Estimator, study: Study, settings: Settings, folder: Path) -> tuple[Estimator, set[int]]:
        """With the matrices that training saw. Its checkpoint and TensorBoard's events go into the folder."""
        if self.learned:
            probes, labeller, splits = (
                replace(
                    settings.probes,
                    count=self.probes,
                    align=settings.probes.align and not isinstance(study, GaugeStudy),
                ),
                study.labeller,
                study.splits,
            )
            setup = Setup(replace(settings, plan=None, walks=self.walks, probes=probes), labeller, splits)
        elif self.walks is not None and self.walks.horizon and study.ground is not None:
            setup = Setup(_network_recipe(settings), *study.ground, given=model)
        else:
            return model, set()
        on_first_rank(lambda: folder.mkdir(parents=True, exist_ok=True))
        setup.loop.target = study.error if self.learned else None
        setup.loop.run(folder / FILE_NAME, setup.export, settings.training.checkpoint_seconds, None)
        seen = set(setup.pool.indices[setup.pool.seen].tolist())
        return setup.export(), seen.union(study.splits.validation if self.learned else ())


def _network_recipe(settings: Settings) -> Settings:
    return replace(
        settings,
        plan=None,
        probes=Probes(count=1),
        labels=Labels(estimator="exact"),
        holdout=replace(settings.holdout, reference_error=0),
        training=Training(updates=_NETWORK_UPDATES, batch=2, validate_every=_NETWORK_UPDATES // 3),
        optimizer={"kind": "Adam", "lr": 0.01, "betas": [0.9, 0.99]},
        schedule={"kind": "cosine"},
    )


def chains(study: Study, settings: Settings) -> list[list[Candidate]]:
    is_log, is_diagonal = isinstance(study.labeller.operator(0), Logarithm), study.labeller.target.kind == "diagonal"
    size, exact = study.ensemble.size, "exact diagonal" if is_diagonal else "exact log det" if is_log else EXACT
    found = [[Candidate(baseline=exact)]]
    if study.is_signed:
        return found
    counts = [2**power for power in range(2, 12) if 2 ** (power + 1) <= size and 2**power * size <= _PROBE_ENTRIES]
    counts = [] if is_diagonal else counts
    # A logarithm takes far longer to apply than its walks do.
    applies = not is_diagonal and not (is_log and study.has_walks)
    # Probes on SU(3) fields treat the colours alike.
    copies = 1 if study.ensemble.grid is None else study.ensemble.grid.copies
    learned = [max(settings.probes.count // copies, 1) * copies] * (study.one_size and study.is_exact and applies)
    if study.one_size and not is_diagonal:
        found += [[Candidate(baseline="constant")], [Candidate(probes=count) for count in counts if applies]]
        found.append([Candidate(probes=count, learned=True) for count in learned])
    if is_diagonal or not study.is_inverse:
        found.append([Candidate(baseline="untrained")])
    elif study.one_size and not study.is_exact:
        # Two passes, whose scatter gives the bar.
        found.append([Candidate(probes=study.couplings.stride_for(study.error, False, size), baseline="colouring")])
    if isinstance(study, GaugeStudy) and study.has_paths:
        longest = LONGEST[len(study.ensemble.grid.shape)]
        found.append([Candidate(paths=(order, 0)) for order in range(4, longest + 1, 2)])
        found.append([Candidate(paths=(longest, passes)) for passes in (1, 4, 16)])
    if study.has_walks:
        found += _with_walks(study, counts, learned * study.is_inverse, applies)
    return [each for each in found if each]


def _with_walks(study: Study, counts: list[int], learned: list[int], solves: bool) -> list[list[Candidate]]:
    def walks(order: int, probes: int = 0, learned: bool = False, **options: Any) -> Candidate:
        colours = 0 if learned or not probes else study.couplings.stride(probes, common=True)
        return Candidate(Walks(order, learned, colours, block=study.block, **options), colours or probes, learned)

    found = [
        [walks(order) for order in range(2, 14, 2)],
        [walks(6, count, degree=8) for count in counts if solves],
        [walks(8, count, degree=min(8 + count, 64), solve=False) for count in counts[1:]],
        # Where the long range matters most, more colours and moments gain more than longer walks.
        [walks(2, count, degree=degree, solve=False) for count, degree in _POLYNOMIALS if count in counts],
        [walks(8, count, True, degree=12) for count in learned],
        [walks(8, count, True, degree=24, solve=False) for count in learned],
    ]
    if study.is_inverse and study.ground is not None:
        networks = [walks(order, horizon=2 ** (order // 2 + 1)) for order in (4, 6, 8, 10)]
        found.append(networks + [walks(8, count, degree=32, solve=False, horizon=32) for count in counts[2:3]])
    return found
