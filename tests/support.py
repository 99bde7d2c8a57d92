"""Matrices, configurations and runs that several test files use."""

import copy
import json
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import scipy.io
import scipy.sparse as sp
import torch
import yaml

import probetrace
from probetrace import fit
from probetrace.data.splits import split
from probetrace.runs.catalogue import open_ensemble, open_labeller
from probetrace.runs.config import make_config
from probetrace.runs.records import block_sizes
from probetrace.runs.setup import Setup

ROOT = Path(__file__).parent.parent
TINY = {
    "ensemble": {"kind": "ring", "size": 24},
    "probes": {"count": 3},
    "labels": {"vectors": 16},
    "pool": {"size": 60},
    "training": {"updates": 300, "line_search": 10, "validate_every": 100},
    "holdout": {"validation": 8, "calibration": 12, "test": 8},
    "device": "cpu",
}
FAST = {
    "probes.start": "colouring",
    "labels": {"estimator": "auto"},
    "training": {"updates": 20, "batch": 8, "centred": True, "symmetries": True, "images": 4, "validate_every": 5},
    "optimizer": {"kind": "Adam", "lr": 0.01},
    "schedule": {"kind": "cosine"},
}
COMPLEX = {"ensemble": {"kind": "anderson", "shape": [4, 6]}}


def ring(size, seed=0, is_complex=False):
    """The paper's matrix, written independently of the package."""
    random, rows = np.random.default_rng(seed), np.arange(size)
    matrix = np.eye(size, dtype=complex if is_complex else float)
    matrix[rows, rows - 1] = 0.5 + 0.1 * random.normal(size=size)
    matrix[rows - 1, rows] = -0.5 + 0.1 * random.normal(size=size)
    if is_complex:
        matrix += 1j * np.diag(0.3 + 0.1 * random.normal(size=size)) + 0.1j * np.eye(size, k=1)
    return sp.csr_matrix(matrix)


def noise(*shape, seed=1, is_complex=False):
    random = np.random.default_rng(seed)
    return random.normal(size=shape) + 1j * random.normal(size=shape) if is_complex else random.normal(size=shape)


def dense_inverse(matrix):
    matrix = matrix.matrix() if hasattr(matrix, "matrix") else matrix
    return np.linalg.inv(matrix.toarray() if sp.issparse(matrix) else matrix)


def config_of(*changes):
    values = copy.deepcopy(TINY)
    for change in changes:
        for key, value in copy.deepcopy(change).items():
            section, _, name = key.partition(".")
            if name:
                values.setdefault(section, {})[name] = value
            else:
                values[section] = value
    return values


def setup_of(*changes):
    settings = make_config(config_of(*changes), "test").settings
    ensemble = open_ensemble(settings, 1)
    return Setup(settings, open_labeller(settings, ensemble, None), split(ensemble, block_sizes(settings)))


def trained(setup, updates):
    """The learner, after a plain `Trainer` has run it for so many updates."""
    stream = setup.data.stream
    stream.epoch = stream.stop = updates
    quiet_trainer(max_epochs=1, limit_val_batches=0, num_sanity_val_steps=0).fit(setup.learner, datamodule=setup.data)
    return setup.learner


def quiet_trainer(**options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return pl.Trainer(accelerator="cpu", **quiet | options)


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def deviations(model, matrices):
    """estimate - dense trace, and the estimates."""
    found = [model.estimate(probetrace.inverse(each)) for each in matrices]
    return np.array([each.value - dense_inverse(m).trace() for each, m in zip(found, matrices, strict=True)]), found


def fit_arguments(folder, *changes):
    folder.parent.mkdir(parents=True, exist_ok=True)
    path = folder.with_suffix(".yaml")
    path.write_text(yaml.safe_dump(config_of(*changes)))
    return ["--config", str(path), "--out", str(folder)]


def run_fit(folder, *changes, flags=()):
    assert fit.main([*fit_arguments(folder, *changes), *flags]) == 0
    return json.loads((folder / "summary.json").read_text())


def refusal(capsys, main, arguments):
    """The message of a command that must exit 2."""
    capsys.readouterr()
    assert main([str(each) for each in arguments]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert "Traceback" not in err
    return err


def write_rings(folder, count=20, size=24, is_complex=False):
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        scipy.io.mmwrite(folder / f"m_{number}.mtx", ring(size, number, is_complex))
    return {"ensemble": {"kind": "files", "data": str(folder / "*.mtx")}, "pool": {}, "holdout": {}}


def same_bits(first, second):
    one, other = (torch.load(Path(folder) / "last.ckpt") for folder in (first, second))
    states = all(np.array_equal(each, other["state_dict"][name], True) for name, each in one["state_dict"].items())
    return states and all(map(torch.equal, one["training"]["weights"], other["training"]["weights"]))


def untimed(result):
    """A summary or a list of estimates, without what depends on the clock."""
    if isinstance(result, dict):
        return {
            key: untimed(each)
            for key, each in result.items()
            if not (key.endswith("seconds") or key in ("break_even", "verdict"))
        }
    return [untimed(each) for each in result] if isinstance(result, list) else result


def medium(shape, seed=0, is_complex=False, hermitian=True, mass=0.3, active=1.0):
    """Diffusion on an open grid, of which a random share of the cells is `active`. Phases make it complex."""
    random, cells = np.random.default_rng(seed), np.arange(np.prod(shape)).reshape(shape)
    links = np.hstack([[np.delete(cells, end, axis).ravel() for end in (-1, 0)] for axis in range(len(shape))])
    links = links[:, (random.random(cells.size) < active)[links].all(0)]
    kept, links = np.unique(links, return_inverse=True)

    def half():
        phases = np.exp(0.3j * random.normal(size=links.size // 2)) if is_complex else 1
        values = np.exp(0.5 * random.normal(size=links.size // 2)) * phases
        return sp.csr_matrix((values, tuple(links.reshape(2, -1))), (len(kept),) * 2)

    upper = half()
    hops = upper + (upper if hermitian else half()).T.conj()
    return sp.csr_matrix(sp.diags(mass + np.asarray(abs(hops).sum(1)).ravel()) - hops)
