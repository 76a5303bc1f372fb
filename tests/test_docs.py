"""The README and the manual say what the package does."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import maxent_ppl as mp
from maxent_ppl.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLISHED = ROOT.parent / "shared" / "networks"
# Their first runs compile several samplers or train networks.
SLOW_PAGES = {"comparison.md", "paper.md", "posterior.md", "samplers.md", "sweeps.md"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands():
    lines = (
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", "").splitlines()
    )
    return sorted({" ".join(line.split()) for line in lines if line.startswith("maxent-ppl")})


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize("line", commands())
def test_commands_run(line, tmp_path):
    words = shlex.split(line, comments=True)[1:]
    if "--scheduler" in words:
        pytest.skip("needs the reader's cluster; tests/sweeps starts one of its own")
    if words[1].endswith(".pt"):
        pytest.importorskip("torch")
        if not (PUBLISHED / words[1]).exists():
            pytest.skip("the published network is not here")
        words[1] = str(PUBLISHED / words[1])
    # The same command on a smaller job, where the whole one takes many minutes.
    words += {"figures": ["--quick"], "sweep": ["--seeds", "1"]}.get(words[0], [])
    run = subprocess.run(
        [sys.executable, "-m", "maxent_ppl", *words], cwd=tmp_path, capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_lists_the_whole_interface():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    for name in mp.__all__:
        if inspect.isfunction(item := getattr(mp, name)):
            listed = re.search(rf"`{name}\((.*?)\)`", text)[1].replace("*, ", "").split(", ")
            assert listed == list(inspect.signature(item).parameters)
        else:
            assert f"`{name}`" in text
    for name in [*mp.plots.__all__, *(c.callback.__name__ for c in app.registered_commands)]:
        assert f"`{name}" in text
