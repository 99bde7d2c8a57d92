"""The package as users install it. The new environment borrows this one's dependencies, to save a download."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest
from processes import obey_permissions
from support import ROOT, ring
from test_docs import examples

# Groups start first, and these tests are too slow to come last.
pytestmark = pytest.mark.xdist_group("installation")


def run(*command, cwd, **options):
    result = subprocess.run([str(each) for each in command], cwd=cwd, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result


def installed(tmp_path, route):
    """The new environment's Python, its packages, and a folder to work in that holds the quick start's example."""
    source, work = tmp_path / "source", tmp_path / "my work"
    work.mkdir()
    for name in ("probetrace", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "lightning_logs", source / "lightning_logs", ignore=shutil.ignore_patterns("events.*"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    venv.create(tmp_path / "env")
    python, (packages,) = tmp_path / "env" / "bin" / "python", (tmp_path / "env").glob("lib/*/site-packages")
    # A plain path, so the editable install's own .pth file there is not read.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    if route == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source, cwd=work)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        run("git", "init", cwd=source)
        run("git", "add", ".", cwd=source)
        run("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-m", "test", cwd=source)
        requirement = f"git+{source.as_uri()}"
    run(
        python, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--ignore-installed", requirement, cwd=work
    )
    shutil.rmtree(source)
    assert (packages / "probetrace" / "py.typed").exists()
    assert str(packages) in run(python, "-c", "import probetrace; print(probetrace.__file__)", cwd=work).stdout

    run(python.with_name("probetrace"), "example", "quickstart", cwd=work)
    return python, packages, work


def test_an_installation_from_git_runs_the_first_example_and_has_its_models(tmp_path):
    python, _, work = installed(tmp_path, "git")
    (_, example), *_ = (each for each in examples(ROOT / "README.md") if each[0] == "python")
    assert "+-" in run(python, "-c", f"{example}\nprobetrace.load('fast_L100')", cwd=work).stdout
    assert (work / "quickstart.yaml").read_text() == (ROOT / "configs" / "quickstart.yaml").read_text()


def test_a_read_only_wheel_with_no_cache_folder_trains_and_estimates(tmp_path):
    python, packages, work = installed(tmp_path, "wheel")
    run("chmod", "-R", "a-w", packages, cwd=work)
    homeless = {name: str(packages / "none") for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    options = {"cwd": work, "env": os.environ | homeless, "preexec_fn": obey_permissions}
    short = "--updates", 300, "--set", "holdout={validation: 4, calibration: 8, test: 8}"
    np.save(work / "m.npy", ring(100).toarray())
    commands = [["fit", "--config", "quickstart.yaml", *map(str, short)]]
    commands += [["estimate", model, "m.npy"] for model in ("lightning_logs/quickstart", "fast_L100")]
    # In one process, since without a cache each would compile the kernels again.
    result = run(
        python, "-c", f"from probetrace.commands.main import main; exit(max(map(main, {commands})))", **options
    )
    assert "learned probes" in result.stdout
    assert result.stdout.count("m.npy  ") == 2
    # matplotlib may say that it has no cache folder either.
    assert "Writing to lightning_logs/quickstart" in result.stderr
    assert "Traceback" not in result.stderr
    assert not list(packages.rglob("*.nb[ic]"))


@pytest.mark.skipif(
    not Path("/usr/bin/python3.11").exists() or sys.version_info[:2] != (3, 11), reason="needs the system's Python 3.11"
)
def test_the_readers_under_the_systems_python():
    """Debian 12 ships 3.11.2, whose regular expressions have faults that later versions mend."""
    path = os.pathsep.join(map(str, [ROOT, sysconfig.get_path("purelib")]))
    tests = "tests/formats/test_matrix_market.py", "tests/formats/test_files.py"
    run(
        "/usr/bin/python3.11",
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        *tests,
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": path},
    )
