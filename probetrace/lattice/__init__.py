"""Lattice gauge fields and Wilson-Dirac operators. The names below are public; the submodules are internal."""

from probetrace.lattice.estimation import estimate, estimate_from_solutions, sources
from probetrace.lattice.field import GaugeField
from probetrace.lattice.heatbath import markov_chain
from probetrace.lattice.reading import read_gauge
from probetrace.lattice.wilson import wilson

__all__ = ["GaugeField", "estimate", "estimate_from_solutions", "markov_chain", "read_gauge", "sources", "wilson"]
