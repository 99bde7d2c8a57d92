"""Gauge fields as ensembles of Dirac operators: from files, or from a quenched heat bath."""

import threading
import time
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from probetrace.base.errors import InputError, SettingError
from probetrace.base.grid import Grid
from probetrace.base.rules import Count, Natural, NonNegative, Shape
from probetrace.data.ensemble import Ensemble
from probetrace.data.files import FileEnsemble
from probetrace.data.identity import Identity, key_of, sketch_of
from probetrace.data.symmetry import Symmetry
from probetrace.formats.limits import require_memory
from probetrace.lattice.dirac.action import Action
from probetrace.lattice.dirac.gamma import insertion
from probetrace.lattice.dirac.symmetries import dirac_symmetries
from probetrace.lattice.fields.field import GaugeField, plaquettes
from probetrace.lattice.fields.heatbath import markov_chain
from probetrace.lattice.formats.reading import count_fields, read_gauge
from probetrace.linalg.operators import Operator

# Gauge-fixed links are kept up to this many bytes, since fixing costs more than a solve.
_KEPT_BYTES = 1e9


class GaugeEnsemble(Action, Ensemble):
    """Every trace tr(gamma D^-1) on offer is real, by gamma5-hermiticity."""

    real_trace = thread_safe = proven_symmetries = True
    grid: Grid

    @abstractmethod
    def field(self, index: int) -> GaugeField: ...

    def _inspect(self) -> None:
        first = self.field(0)
        self.grid = self.grid_of(first)
        try:
            self._insertion = insertion(self.gamma, len(first.shape))
        except InputError as failure:
            raise SettingError("ensemble.gamma", f"does not fit: {failure}") from None
        self._room = int(_KEPT_BYTES // first.links.nbytes)
        self._kept: dict[int, GaugeField] = {}

    def __getitem__(self, index: int) -> Operator:
        """Only the links are kept: an operator grows to many times their size as it is used."""
        fixed = self._kept.get(index) or self.gauge_fixed(GaugeField(self._checked(index).links, self.name(index)))
        if len(self._kept) < self._room:
            self._kept[index] = fixed
        return self.wilson(fixed)

    def identify(self, index: int) -> Identity:
        """The sketch is of the plaquettes, so it is the same in any gauge."""
        field = self._checked(index)
        key = key_of(field.links, field.shape, float(self.kappa), float(self.csw), self.grid.boundary, self.gamma)
        return Identity(key, sketch_of(plaquettes(field.links)))

    def require_unchanged(self, index: int, matrix: Operator) -> None:
        """`_checked` does that, on the links."""

    def _checked(self, index: int) -> GaugeField:
        field = self.field(index)
        if self.grid_of(field) != self.grid:
            raise InputError(
                f"the fields have mixed sizes: {self.name(index)} is {field.shape} with {field.colours} colours, "
                f"but {self.name(0)} is {self.grid.shape} with {self.grid.copies}"
            )
        if index in self.identities and not np.allclose(
            sketch_of(plaquettes(field.links)), self.identities[index].sketch
        ):
            raise InputError(f"{self.name(index)} has changed since it was first read")
        return field

    def observable(self, operator: Operator) -> Operator:
        return self.inserted(operator, self.grid)

    def symmetries(self) -> list[Symmetry]:
        return dirac_symmetries(self.grid, self._insertion)

    def preparation_seconds(self, index: int) -> float:
        unfixed = GaugeField(self.field(index).links)
        start = time.perf_counter()
        self.rotation(unfixed)
        return time.perf_counter() - start


@dataclass(kw_only=True)
class GaugeFiles(GaugeEnsemble, FileEnsemble):
    """Every field in the files that match `data`. `shape` is for files that do not state their size."""

    data: str | list[str]
    shape: Shape | None = None

    def __post_init__(self) -> None:
        FileEnsemble.__init__(self, self.data, count_fields)
        self._inspect()

    def field(self, index: int) -> GaugeField:
        return read_gauge(*self.locate(index), self.shape)


@dataclass(kw_only=True)
class Quenched(GaugeEnsemble):
    """`fields` fields of one Markov chain, made when they are first needed and kept in memory."""

    shape: Shape
    beta: NonNegative
    fields: Count
    colours: int = 3
    thermalisation: Natural = 200
    separation: Count = 10
    seed: Natural = 0

    def __post_init__(self) -> None:
        self.count = self.fields
        links = Grid(tuple(self.shape)).sites * len(self.shape)
        require_memory(16 * self.fields * links * self.colours**2, f"ensemble.fields {self.fields} of {self.shape}")
        self._chain = markov_chain(self.shape, self.beta, self.colours, self.seed, self.thermalisation, self.separation)
        self._made: list[GaugeField] = []
        self._lock = threading.Lock()
        self._inspect()

    def name(self, index: int) -> str:
        return f"field {index}"

    def field(self, index: int) -> GaugeField:
        with self._lock:
            while len(self._made) <= index:
                self._made.append(next(self._chain))
        return self._made[index]
