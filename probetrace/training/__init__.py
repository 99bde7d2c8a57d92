"""Training, the only room that imports Lightning. The names below are public; the submodules are internal."""

from probetrace.training.data import TraceData
from probetrace.training.learner import TraceLearner
from probetrace.training.levels import LevelData

__all__ = ["LevelData", "TraceData", "TraceLearner"]
