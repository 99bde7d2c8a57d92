import dataclasses
import subprocess
import sys

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, fit_arguments, refusal

from probetrace import InputError, fit
from probetrace.base.storage import as_yaml
from probetrace.formats.yaml_text import parse_yaml
from probetrace.runs.config import as_mapping, read_config
from probetrace.runs.settings import Geometry, Settings

CLEAN = """# caf\u00e9
ensemble:
  kind: ring
  size: 100
training:
  updates: 5000000
  centred: false
schedule:
  kind: inverse_time
  alpha: 0.00001
solver:
  method: lu
"""
UNTIDY = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "latin-1": CLEAN.encode("latin-1"),
    "windows-1252": CLEAN.replace("caf", "\u201cnote\u2026 seed: 3\u201d caf").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace("  ", "\t").replace(": ", ":\t").encode(),
    "blank lines": CLEAN.replace("\n", "  \n\n").encode(),
    "exponents": CLEAN.replace("5000000", "5e6").replace("0.00001", "1e-5").encode(),
    "fortran": CLEAN.replace("5000000", "5.0D+06").replace("0.00001", "1d-5").encode(),
    "case": CLEAN.replace("training", "Training")
    .replace("method: lu", "METHOD: LU")
    .replace("false", "FALSE")
    .encode(),
    "no-break spaces": CLEAN.replace(": ", ":\u00a0").encode(),
}


@pytest.mark.parametrize("form", UNTIDY)
def test_untidy_files_give_the_clean_result(tmp_path, form):
    (tmp_path / "clean.yaml").write_text(CLEAN, encoding="utf-8")
    (tmp_path / "my config.yaml").write_bytes(UNTIDY[form])
    found = read_config(tmp_path / "my config.yaml").settings
    assert found == read_config(tmp_path / "clean.yaml").settings
    assert (found.training.updates, found.schedule["alpha"], found.solver.method) == (5_000_000, 1e-5, "lu")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("updates", "updtes", r"line 6: training\.updtes is not a known key; did you mean updates"),
        ("  centred: false", "  updates: 7", r"line 7: duplicate key training\.updates, first given on line 6"),
        ("  centred: false", "  Updates: 7", "line 7: .*duplicate key"),
        ("5000000", "-3", "line 6: .*at least 0"),
        ("5000000", "2.5", "line 6: .*whole number"),
        ("5000000", "5.000", "line 6: .*whole number"),
        ("5000000", "5,000", "line 6: .*whole number"),
        ("5000000", "010", "line 6: .*whole number"),
        ("5000000", "true", "line 6: .*whole number"),
        ("5000000", "null", "line 6: .*no value"),
        ("0.00001", ".nan", "line 10: .*not a finite number"),
        ("0.00001", "1e999", "line 10: .*not a finite number"),
        ("false", "true", r"line 7: training\.centred needs a training\.batch"),
        ("method: lu", "method: bicgstb", "line 12: .*did you mean bicgstab"),
        ("method: lu", "method: !!python/name:os.getcwd x", "line 12: the tag"),
        ("method: lu", "method: [lu", "not valid YAML"),
        ("  kind: ring\n", "", r"ensemble\.kind is missing"),
        ("solver:\n  method: lu", "optimizer: {kind: SGD, lr: -0.1}", r"line 11: optimizer\.lr is -0.1.*positive"),
        (CLEAN, "", "ensemble is missing"),
        (CLEAN, "- 1", "must hold keys"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    (tmp_path / "c.yaml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=rf"c\.yaml.*{message}"):
        read_config(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ensemble": {"kind": "rign", "size": 9}}, "did you mean ring?"),
        ({"ensemble": {"kind": "ring"}}, "ensemble.size is missing"),
        ({"ensemble": {"kind": "ring", "size": 10**13}}, "memory"),
        ({"ensemble": {"kind": "nowhere.Thing"}}, "cannot be imported"),
        ({"ensemble": {"kind": "files"}}, "ensemble.data is missing"),
        ({"ensemble": {"kind": "files", "data": "nothing/*.mtx"}}, "nothing/*.mtx"),
        ({"optimizer": {"kind": "Adan"}}, "did you mean Adam"),
        ({"optimizer": {"kind": "SGD", "momentum": -1}}, "momentum"),
        ({"optimizer": {"kind": "SGD", "momentum": 1.5}}, "momentum"),
        ({"schedule": {"kind": "inverse_time", "alpha": -1}}, "schedule.alpha is -1"),
        ({"schedule": {"kind": "StepLR", "step_size": 3}}, "needs an optimizer.lr"),
        ({"probes.cell": [5]}, "probes.cell does not fit"),
        ({"probes.start": "normel"}, "probes.start is not normal"),
        ({"probes.count": 10**12}, "memory"),
        ({"geometry": {"shape": [5, 5]}}, "25 rows, but the matrices have 24"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_fit_names_what_does_not_fit(tmp_path, capsys, changes, message):
    assert message in refusal(capsys, fit.main, fit_arguments(tmp_path / "run", changes))
    assert not (tmp_path / "run" / "last.ckpt").exists()


def test_a_config_that_expands_without_bound_is_refused_under_a_memory_cap(tmp_path):
    lines = ["a0: &a0 [1, 1]"] + [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 15)]
    code = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29)); from probetrace import fit;"
        "status = fit.main(['--config', sys.argv[1]]); assert 'torch' not in sys.modules; sys.exit(status)"
    )
    for text in ("\n".join(lines), "a: &a [*a]"):
        (tmp_path / "c.yaml").write_text(text)
        result = subprocess.run([sys.executable, "-c", code, tmp_path / "c.yaml"], capture_output=True, text=True)
        assert (result.returncode, "expands to more than" in result.stderr) == (2, True)


names = st.text("abcxyz_", min_size=1, max_size=6)
texts = st.text("abe015.-+_ /*#:,D\u00e9", max_size=8) | st.sampled_from(["yes", "oN", "nuLL", "1e5", "~"])
scalars = st.integers(-(10**12), 10**12) | st.floats(allow_nan=False, allow_infinity=False) | st.booleans() | texts
values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3))


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.dictionaries(names, values, max_size=4))
def test_what_is_written_reads_back(document):
    assert parse_yaml(as_yaml(document), "test")[0] == document == yaml.safe_load(as_yaml(document))


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_examples_read_and_resolve(tmp_path, path):
    found = read_config(path).settings
    (tmp_path / "again.yaml").write_text(as_yaml(as_mapping(found)))
    assert read_config(tmp_path / "again.yaml").settings == found


def test_every_key_is_documented():
    page, defaults = (ROOT / "docs" / "configuration.md").read_text(), Settings({}, geometry=Geometry())
    for section, value in vars(defaults).items():
        keys = [f"{section}.{name}" for name in vars(value)] if dataclasses.is_dataclass(value) else [section]
        assert [key for key in keys if f"`{key}`" not in page] == []
