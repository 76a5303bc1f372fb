"""The README and the manual say what the package does."""

import re
import shlex
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

import pytest
from published import FOLDER as PUBLISHED

import maxent_ppl as mp
from maxent_ppl.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their first runs compile several samplers, train networks or solve without linearising.
SLOW_PAGES = {
    "README.md",
    "comparison.md",
    "ensemble.md",
    "model.md",
    "nonlinear.md",
    "paper.md",
    "posterior.md",
    "samplers.md",
    "sweeps.md",
    "what-is-kept.md",
    "your-network.md",
}
# These networks' verdicts are not ok, which is exit status 3.
NOT_OK = {"brody_model_100_12"}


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


def with_published_files(words):
    """The files that a command reads are published networks, and their trials."""
    inputs = list(takewhile(lambda word: not word.startswith("-"), words[1:]))
    inputs += [word for word in words if word.startswith("trials/")]
    if absent := [name for name in inputs if not (PUBLISHED / name).exists()]:
        pytest.skip(f"these published files are not here: {absent}")
    return [str(PUBLISHED / word) if word in inputs else word for word in words]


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
@pytest.mark.parametrize(
    "line",
    [
        pytest.param(line, marks=[pytest.mark.calibration] * bool(NOT_OK & set(line.split())))
        for line in commands()
    ],
    ids=lambda line: line[len("maxent-ppl ") :][:70],
)
def test_commands_run(line, tmp_path):
    words = shlex.split(line, comments=True)[1:]
    if "--scheduler" in words:
        pytest.skip("needs the reader's cluster; tests/analysis/sweeps starts one of its own")
    if words[0] == "figures" and "binary-2,gains" not in words:
        pytest.skip("tests/views/paper runs every figure's quick form")
    status = 3 if NOT_OK.intersection(words) else 0
    words = with_published_files(words)
    # The same command on a smaller job, where the whole one takes many minutes.
    smaller = {"sweep": ["--seeds", "1"], "ensemble": ["--no-information", "--level", "0.02"]}
    words += smaller.get(words[0], [])
    run = subprocess.run(
        [sys.executable, "-m", "maxent_ppl", *words], cwd=tmp_path, capture_output=True
    )
    assert run.returncode == status, run.stderr.decode()
    assert b"Error:" not in run.stderr  # a solver that gives up has status 3 too


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_manual_lists_every_command_and_the_index_every_page():
    text, index = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("reference.md", "index.md")
    )
    for command in app.registered_commands:
        assert f"`{command.callback.__name__}" in text
    for page in PAGES[1:]:
        assert page.name == "index.md" or f"]({page.name})" in index


@pytest.mark.parametrize("module", [mp, mp.plots], ids=["package", "plots"])
def test_every_public_name_has_a_docstring_for_the_reference(module):
    assert not [name for name in module.__all__ if not getattr(module, name).__doc__]
