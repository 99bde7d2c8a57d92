"""The examples in the README and the manual run, page by page, in a folder that looks like a fresh clone."""

import importlib
import re
import shlex
import shutil
from pathlib import Path

import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run.*?-->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def examples(page):
    return [(language, text) for skipped, language, text in BLOCK.findall(page.read_text()) if not skipped]


# The README's example runs in an installation, in test_installation.py.
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    for shipped in re.findall(r"^!/(lightning_logs/.*)/$", (ROOT / ".gitignore").read_text(), re.MULTILINE):
        shutil.copytree(ROOT / shipped, shipped)
    names = {}
    for language, text in examples(page):
        if file := re.match(r"# (\w+\.(py|yaml))\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        else:
            for line in text.replace("\\\n", " ").splitlines():
                python, flag, module, *arguments = shlex.split(
                    re.sub("^probetrace ", "python -m probetrace.commands.main ", line), comments=True
                )
                assert (language, python, flag) == ("sh", "python", "-m")
                assert importlib.import_module(module).main(arguments) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
