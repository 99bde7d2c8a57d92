"""Every configuration key, with its type, range and default. docs/configuration.md says what each one does."""

from dataclasses import dataclass, field
from typing import Any, Literal

from probetrace.base.rules import Count, Fraction, Natural, NonNegative, PoolSize, Positive, Several, Shape

SolverMethod = Literal["auto", "bicgstab", "torch", "lu", "cg"]
Device = Literal["auto", "cpu", "cuda"]


@dataclass
class Probes:
    count: Count = 8
    start: str = "normal"
    cell: Shape | None = None
    align: bool = False


@dataclass
class Walks:
    order: Natural = 6
    probes: bool = True
    colours: Natural = 0
    degree: Natural = 0
    solve: bool = True
    horizon: Natural = 0
    block: Count | None = None


@dataclass
class Plan:
    error: Positive | None = None
    solve_seconds: Positive | None = None
    seconds: Positive = 120.0


@dataclass
class Loops:
    products: Count = 20_000
    passes: Count = 2
    degree: Several = 128
    modes: Natural = 8
    rivals: Natural = 16


@dataclass
class Labels:
    estimator: Literal["hutchinson", "colouring", "exact", "auto"] = "hutchinson"
    vectors: Count = 800
    error: Positive | None = None
    seed: Natural = 0
    cache: str | None = None


@dataclass
class Pool:
    size: PoolSize | None = None
    dense: bool | None = None
    memory_gb: NonNegative = 1.0


@dataclass
class Training:
    updates: Natural = 100_000
    batch: Count = 1
    centred: bool = False
    symmetries: bool = False
    images: Count = 1
    line_search: Count = 100
    precision: Literal["double", "single"] = "double"
    validate_every: Count | None = None
    keep_best: bool = False
    patience: Count | None = None
    checkpoint_seconds: NonNegative = 5.0
    fused: bool = True


@dataclass
class Solver:
    method: SolverMethod = "auto"
    rtol: Fraction | None = None
    max_iterations: Count | None = None
    jacobi: bool = False
    preconditioner: Literal["jacobi", "amg"] | None = None


@dataclass
class Holdout:
    validation: Several | None = None
    calibration: Several | None = None
    test: Several | None = None
    reference_error: NonNegative | None = None
    order: Literal["auto", "given", "content"] = "auto"


@dataclass
class Geometry:
    shape: Shape | None = None
    components: Count = 1
    boundary: list[int] | None = None
    translations: bool = True
    reflections: list[int] | None = None
    swaps: list[list[int]] | None = None
    permutations: str | None = None


@dataclass
class Settings:
    """`ensemble`, `optimizer` and `schedule` each hold a `kind` and that kind's own arguments."""

    ensemble: dict[str, Any]
    target: Literal["inverse", "matrix", "diagonal", "logdet", "loops"] = "inverse"
    times: str | None = None
    real_trace: bool | None = None
    seed: Natural = 0
    device: Device = "auto"
    geometry: Geometry | None = None
    probes: Probes = field(default_factory=Probes)
    walks: Walks | None = None
    plan: Plan | None = None
    loops: Loops = field(default_factory=Loops)
    labels: Labels = field(default_factory=Labels)
    pool: Pool = field(default_factory=Pool)
    training: Training = field(default_factory=Training)
    optimizer: dict[str, Any] = field(default_factory=lambda: {"kind": "SGD", "momentum": 0.8})
    schedule: dict[str, Any] = field(default_factory=lambda: {"kind": "inverse_time", "alpha": 1e-5})
    solver: Solver = field(default_factory=Solver)
    holdout: Holdout = field(default_factory=Holdout)
