import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
MACHINE_PATH = re.compile(r"(?<![\w.])/(home|Users|tmp|var|usr|opt|work)/|site-packages|\b[A-Z]:\\")


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def texts(notebook):
    return [out.get("text") or out["data"]["text/plain"] for out in outputs(notebook)]


def verdicts(notebook):
    """The conclusions on which the narration rests."""
    conclusions = (
        "The chains (?:converged|did not converge)",
        "(?:More|No) structure",
        "describes this network better|population suffices|Nothing here favours",
        "This posterior is (?:not )?the ensemble",
        "of extra structure",
        "In read_network: .*",
        r"ok=\w+\)",
    )
    return re.findall("|".join(conclusions), "\n".join(texts(notebook)))


def assert_clean(notebook):
    for output in outputs(notebook):
        assert output.output_type != "error", output
        assert output.get("name") != "stderr", output
    html = [output.get("data", {}).get("text/html", "") for output in outputs(notebook)]
    assert not [text for text in texts(notebook) + html if MACHINE_PATH.search(text)]


def test_committed_notebooks_hold_plots_and_no_error_or_machine_path():
    assert len(NOTEBOOKS) == 7
    for path in NOTEBOOKS:
        notebook = nbformat.read(path, as_version=4)
        nbformat.validate(notebook)
        assert_clean(notebook)
        assert plots(notebook) > 0, path.name
        counts = [cell.execution_count for cell in code_cells(notebook)]
        assert counts == list(range(1, len(counts) + 1)), f"Run {path.name} from top to bottom."
        assert not any("execution" in cell.metadata for cell in notebook.cells), "timestamps"
        assert not MACHINE_PATH.search(str(notebook.metadata))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_reaches_its_committed_verdicts(path, tmp_path, monkeypatch):
    if "pytorch" in path.name:
        pytest.importorskip("torch")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    committed, fresh = (nbformat.read(path, as_version=4) for _ in range(2))
    # With no kernel folders to search, "python3" is the interpreter that runs the tests.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(fresh, km=kernel, timeout=600)
    client.execute(cwd=str(tmp_path), cleanup_kc=True)

    assert_clean(fresh)
    assert plots(fresh) == plots(committed)
    assert verdicts(fresh) == verdicts(committed)
    assert not list(tmp_path.iterdir())
