"""What a report says of a checkpoint, as plain data."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import stats

from probetrace.evaluation.assessment import LEARNED_WINS, Assessment
from probetrace.evaluation.payoff import break_even, error_curves, hutchinson_equivalent, preparation_solves

_NORMALITY_LEVEL = 0.01
_WORST_LISTED = 5


def findings(assessment: Assessment, most_solves: int) -> dict[str, Any]:
    comparison, deviations = assessment.comparison, assessment.deviations
    curves = error_curves(assessment, most_solves)
    worst = np.argsort(-abs(deviations))[:_WORST_LISTED].tolist()
    summary, even = assessment.summary(), break_even(assessment, curves, preparation_solves(assessment))
    if even.matrices is None and even.reached and summary["verdict"].startswith(LEARNED_WINS):
        summary["verdict"] = (
            f"Use {even.baseline}, with about {even.baseline_solves:.0f} solves. The learned probes are the most "
            f"accurate at {assessment.learned.solves} solves, but with all that they cost they are never repaid."
        )
    return summary | {
        "curves": [asdict(each) for each in curves],
        "hutchinson_equivalent": hutchinson_equivalent(curves, assessment.learned.error),
        "break_even": asdict(even),
        "normality": normality(deviations.real),
        "worst": [
            {
                "matrix": comparison.problem.ensemble.name(comparison.splits.test[n]),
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
