"""What a report says of a checkpoint, as plain data."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from probetrace.base.errors import InputError
from probetrace.data import label_cache
from probetrace.estimators.estimator import Estimator
from probetrace.evaluation.assessment import Assessment
from probetrace.evaluation.payoff import hutchinson_equivalent
from probetrace.runs.catalogue import open_ensemble, open_labeller
from probetrace.runs.config import Config
from probetrace.runs.records import recorded_splits
from probetrace.runs.summary import summary_of

_NORMALITY_LEVEL = 0.01
_WORST_LISTED = 5


def reassessed(model: Estimator, config: Config, home: Path, matrices: int) -> Assessment:
    """A stored model on so many of its own test matrices."""
    if "references" not in model.record or model.extrapolated:
        raise InputError(f"{config.source} is not calibrated: finish its run with --resume, or use probetrace.tile")
    with config.located():
        ensemble = open_ensemble(config.settings, config.settings.probes.count)
    if (splits := recorded_splits(model.record, ensemble, config.settings)) is None:
        raise InputError(
            f"the matrices are not those that {config.source} was trained on, so none is known to be held out"
        )
    # Only a cache beside the checkpoint is used: a stranger's checkpoint must not choose a file to write.
    cache = home / label_cache.FILE_NAME
    labeller = open_labeller(config.settings, ensemble, cache if cache.exists() else None, model)
    splits = splits._replace(test=splits.test[:matrices])
    return Assessment(model.to(ensemble.device), labeller, splits, config.settings.seed)


def findings(assessment: Assessment, most_solves: int) -> dict[str, Any]:
    comparison, deviations = assessment.comparison, assessment.evidence.deviations
    assessment.survey(most_solves)
    curves = sorted(assessment.curves, key=lambda each: each.solves)
    worst = np.argsort(-abs(deviations))[:_WORST_LISTED].tolist()
    return summary_of(assessment) | {
        "curves": [asdict(each) for each in curves],
        "hutchinson_equivalent": hutchinson_equivalent(curves, assessment.learned.error),
        "normality": normality(deviations.real),
        "worst": [
            {
                "matrix": comparison.ensemble.name(comparison.splits.test[n]),
                "deviation": float(abs(deviations[n])),
            }
            for n in worst
        ],
        "deviations": deviations.real.tolist(),
    }


def normality(deviations: np.ndarray) -> dict[str, Any]:
    """The Shapiro-Wilk test, and the central intervals that stand in for the error bar where it fails."""
    testable = len(deviations) >= 3 and np.ptp(deviations) > 0
    p_value = float(stats.shapiro(deviations[:5000] / deviations.std()).pvalue) if testable else None
    return {
        "p_value": p_value,
        "normal": None if p_value is None else p_value >= _NORMALITY_LEVEL,
        "interval_68": np.quantile(deviations, [0.16, 0.84]).tolist(),
        "interval_95": np.quantile(deviations, [0.025, 0.975]).tolist(),
    }
