"""The README and the manual say what the package does."""

import ast
import os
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
DOCS, README = ROOT / "docs", ROOT / "README.md"
MANUAL = sorted(DOCS.rglob("*.md"))
PAGES = [README, *MANUAL]
# Their first runs compile several samplers, train networks or solve without linearising.
SLOW_PAGES = {
    "comparison.md",
    "ensemble.md",
    "model.md",
    "nonlinear.md",
    "paper.md",
    "posterior.md",
    "samplers.md",
    "several-seeds.md",
    "statistics.md",
    "sweeps.md",
    "verdicts.md",
    "what-is-kept.md",
    "your-network.md",
}
# These networks' verdicts are not ok, which is exit status 3.
NOT_OK = {"brody_model_100_12"}
MAX_README_TIME = 30  # for each example, in units of the time to import NumPyro and ArviZ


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
        for page in MANUAL
        if blocks(page, "python")
    ],
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


def run_python(code, folder):
    """What a new Python process prints, and the processor time that it takes."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    before = os.times()
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    after = os.times()
    assert run.returncode == 0, run.stderr
    user = after.children_user - before.children_user
    return run.stdout, user + after.children_system - before.children_system


def run_readme_example(number, folder):
    """Run it as printed, by itself and with nothing compiled beforehand."""
    _, imports = run_python("import numpyro, arviz", folder)
    printed, seconds = run_python(blocks(README, "python")[number], folder)
    assert seconds <= MAX_README_TIME * imports
    return printed


@pytest.mark.slow
def test_the_readmes_example_of_the_papers_model(tmp_path):
    printed = run_readme_example(0, tmp_path)
    assert "\n0.3\n-0.7\nThe chains converged." in printed


@pytest.mark.slow
def test_the_readmes_example_of_a_pytorch_model(tmp_path):
    """It reaches the verdicts that the README shows and describes."""
    pytest.importorskip("torch")
    lines = run_readme_example(1, tmp_path).splitlines()
    assert lines[0] == "ok: True"
    assert ast.literal_eval(lines[-1]) == {
        "mean self-connection": "forced",
        "kurtosis of the readout": "short",
        "spectral radius": "beyond",
    }
    assert {path.name for path in tmp_path.iterdir()} == {"report.html", "verdicts.png"}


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_manual_lists_every_command_and_the_index_every_page():
    text, index = ((DOCS / name).read_text("utf-8") for name in ("commands.md", "index.md"))
    for command in app.registered_commands:
        assert f"| `{command.callback.__name__}` |" in text
    for page in MANUAL:
        assert page.name == "index.md" or f"]({page.relative_to(DOCS).as_posix()})" in index


def test_the_reference_has_every_public_name_once():
    text = "".join(page.read_text("utf-8") for page in (DOCS / "reference").glob("*.md"))
    listed = re.findall(r"^\.\. auto(?:function|class|exception):: maxent_ppl\.(\w+)$", text, re.M)
    assert sorted(listed) == sorted(set(mp.__all__) - {"plots", "closed_forms"})


def test_the_files_named_in_the_guide_to_development_exist():
    paths = re.findall(r"`(\w+/[\w/-]+(?:\.py|/))`", (DOCS / "development.md").read_text("utf-8"))
    folders = ROOT, ROOT / "maxent_ppl"
    absent = {path for path in paths if not any((folder / path).exists() for folder in folders)}
    assert absent <= {"build/site/"}


@pytest.mark.parametrize("module", [mp, mp.plots], ids=["package", "plots"])
def test_every_public_name_has_a_docstring_for_the_reference(module):
    assert not [name for name in module.__all__ if not getattr(module, name).__doc__]
