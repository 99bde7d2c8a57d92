"""The shipped runs are as accurate as the manual says."""

import json

import numpy as np
import pytest
from support import ROOT, dense_inverse

import probetrace
from probetrace.runs.catalogue import open_ensemble, stored_config

# The most error allowed on fresh matrices: about a fifth above the manual's figure.
SHIPPED = {
    "paper_L100": 0.024,
    "paper_L1000": 0.105,
    "fast_L100": 6.8e-5,
    "fast_L1000": 1.4e-5,
    "diffusion_16": 0.037,
    "diffusion_16_walks": 0.0033,
    "anderson": 0.19,
}


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_run_holds_on_fresh_matrices(name):
    folder = ROOT / "lightning_logs" / name
    model, summary = probetrace.load(folder), json.loads((folder / "summary.json").read_text())
    ensemble = open_ensemble(stored_config(model, name, {"ensemble.seed": 77}).settings, 1)
    count = 40 if ensemble.size == 1000 else 150
    deviations = [
        model.estimate(probetrace.inverse(ensemble[n], method="lu")).value - dense_inverse(ensemble.matrix(n)).trace()
        for n in range(count)
    ]
    error = np.sqrt(np.mean(np.abs(deviations) ** 2))
    assert max(error, summary["error"]) <= SHIPPED[name]
    assert error == pytest.approx(model.error.item(), rel=0.25)
    assert sum(each.stat().st_size for each in folder.iterdir()) < 3e6
