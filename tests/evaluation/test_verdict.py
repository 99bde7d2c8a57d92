"""Rivals are treated as we are, and the verdict goes by the clock."""

import json
import sqlite3

import numpy as np
import pytest
from support import FAST, dense_inverse, ring, rms, run_fit, setup_of

import probetrace
from probetrace import report
from probetrace.evaluation.comparison import CONSTANT, EXACT, FIXED_COLOURING, Comparison, Score
from probetrace.evaluation.payoff import break_even, cheapest_rival
from probetrace.evaluation.verdict import Verdict

RECORD = {"training_solves": 900, "calibration_solves": 100, "training_matrices": 10, "stored_products": 0}
RECORD |= {"training_seconds": 50.0, "calibration_seconds": 10.0}


def test_the_cheapest_rival_is_interpolated_in_either_unit():
    curves = [
        Score("a", 4, 1.0, 0, 1.0),
        Score("a", 16, 0.01, 0, 4.0),
        Score("b", 16, 0.5, 0, 3.0),
        Score(EXACT, 1000, 0, 0, 3.0),
    ]
    assert cheapest_rival(curves, 0.1, "solves") == ("a", pytest.approx(8), True)
    assert cheapest_rival(curves, 0.1, "seconds") == ("a", pytest.approx(2), True)
    assert cheapest_rival(curves, 0.001, "solves") == ("a", 16, False)
    assert cheapest_rival(curves, 0.001, "seconds") == (EXACT, 3, True)
    assert cheapest_rival([curves[0], Score("a", 16, 1e-14, 0), curves[-1]], 0.1, "solves") == ("a", 16, True)
    assert cheapest_rival([*curves, Score(CONSTANT, 0, 0.05, 0)], 0.1, "seconds") == (CONSTANT, 0, True)


def test_a_bump_in_a_rivals_curve_does_not_flatter_us():
    bumpy = [Score("a", 4, 0.2, 0), Score("a", 8, 5.0, 0), Score("a", 32, 0.05, 0), Score(EXACT, 1000, 0, 0)]
    assert cheapest_rival(bumpy, 0.1, "solves")[1] == pytest.approx(16)


@pytest.mark.parametrize(
    ("exact_seconds", "rival_error", "opening", "repaid"),
    [
        (0.5, 1.0, "Use the exact trace", None),
        (3.0, 1.0, "Use the learned probes", 30),
        (3.0, 0.01, "Use colouring", None),
        (3.0, 0.11, "No clear gain", 30),
    ],
)
def test_the_verdict_goes_by_the_clock_and_counts_all_of_training(exact_seconds, rival_error, opening, repaid):
    learned, rival = Score("learned probes", 8, 0.1, 0.01, 1.0), Score("colouring", 8, rival_error, 0.01, 1.0)
    curves = [rival, Score("colouring", 16, rival_error, 0.01, 2.0), Score(EXACT, 100, 0, 0, exact_seconds)]
    even = break_even(learned, curves, RECORD, preparation=0.0)
    assert (str(Verdict(learned, rival, curves[-1], even)).startswith(opening), even.matrices) == (True, repaid)


def test_a_colouring_gets_the_factor_and_bias_that_suit_it():
    setup = setup_of({"ensemble": {"kind": "diffusion", "shape": [24]}, "holdout": {"calibration": 150, "test": 150}})
    labeller, splits = setup.pool.labeller, setup.pool.splits
    found = {each.name: each for each in Comparison(labeller, splits, labeller.exact).at(3)}
    probes, inverses = (
        probetrace.colouring_probes(ring(24), 3),
        [dense_inverse(labeller.ensemble[n]) for n in splits.test],
    )
    sums, traces = np.array([[np.trace(probes @ each @ probes.T), each.trace()] for each in inverses]).T
    by_hand = rms(traces - np.polyval(np.polyfit(sums, traces, 1), sums))
    assert found[FIXED_COLOURING].error < 1.1 * by_hand < 0.8 * np.std(traces - sums)
    assert found["Hutchinson"].error < 1.1 * traces.std() < found["Hutchinson"].uncalibrated / 2


def test_a_run_and_its_report_give_times_and_the_exact_trace(tmp_path, capsys):
    summary = run_fit(tmp_path / "run", FAST, {"labels.cache": str(tmp_path / "shared.sqlite")})
    out, record = capsys.readouterr().out, probetrace.load(tmp_path / "run").record
    assert all(each in out for each in (EXACT, CONSTANT, " ms ", "Solver: Direct"))
    assert min(each["seconds"] for each in summary["baselines"][1:]) > 0
    assert summary["break_even"]["invested_seconds"] == record["training_seconds"] + record["calibration_seconds"] > 0
    assert report.main([str(tmp_path / "run")]) == 0
    assert EXACT in [each["name"] for each in json.loads((tmp_path / "run" / "report.json").read_text())["curves"]]
    assert "Error against seconds and solves" in (tmp_path / "run" / "report.html").read_text()


def test_labels_from_a_cache_count_with_the_time_that_they_took(tmp_path):
    shared = {"labels.cache": str(tmp_path / "shared.sqlite")}
    run_fit(tmp_path / "first", FAST, shared)
    with sqlite3.connect(tmp_path / "shared.sqlite") as database:
        labels = database.execute("UPDATE traces SET seconds = 1000").rowcount
    invested = run_fit(tmp_path / "second", FAST, shared)["break_even"]["invested_seconds"]
    # All but the test block's.
    assert invested // 1000 == labels - 8
