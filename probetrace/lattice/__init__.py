"""Lattice gauge fields and Wilson-Dirac operators. The names below are public; the submodules are internal."""

from probetrace.lattice.dirac.wilson import wilson
from probetrace.lattice.estimation import estimate, estimate_from_solutions, sources
from probetrace.lattice.fields.field import GaugeField
from probetrace.lattice.fields.heatbath import markov_chain
from probetrace.lattice.formats.reading import read_gauge
from probetrace.lattice.levels.ladder import Loops
from probetrace.lattice.levels.module import LevelModule, loops

__all__ = [
    "GaugeField",
    "LevelModule",
    "Loops",
    "estimate",
    "estimate_from_solutions",
    "loops",
    "markov_chain",
    "read_gauge",
    "sources",
    "wilson",
]
