"""What only a separate process can show: signals, resource caps, imports and installation."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

resource = pytest.importorskip("resource")

ROOT = Path(__file__).parents[2]
SOLVE = ["solve", "--contexts", "2", "--variance", "2"]


def python(script, **options):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)


def capped(limit, size, arguments, folder):
    script = (
        f"import resource; resource.setrlimit(resource.{limit}, ({size}, {size}));"
        f"from maxent_ppl.cli import main; main({arguments.split()})"
    )
    return python(script, cwd=folder, timeout=120)


def test_solving_imports_nothing_heavy():
    script = f"""
import atexit, sys
heavy = {{"jax", "arviz", "scipy", "matplotlib", "xarray"}}
atexit.register(lambda: print(heavy & set(sys.modules)))
from maxent_ppl.cli import main
main({SOLVE})"""
    assert python(script).stdout.endswith("set()\n")


def test_importing_changes_no_global_setting():
    script = """
import os, pkgutil, warnings
import arviz, jax, matplotlib.pyplot, numpy, numpyro, optax, pandas, scipy.stats, xarray
def state():
    return (dict(jax.config.values), dict(os.environ), list(warnings.filters), numpy.geterr(),
            dict(matplotlib.rcParams), dict(arviz.rcParams))
before = state()
import maxent_ppl
for name in maxent_ppl.__all__:
    getattr(maxent_ppl, name)
assert state() == before
numpyro.set_host_device_count(3)  # ignored if the backend has started
print(jax.device_count())"""
    result = python(script)
    assert result.stdout == "3\n", result.stderr


@pytest.mark.parametrize("name", ["closed_forms", "plots"])
def test_an_exported_module_can_be_the_first_thing_used(name):
    result = python(f"import maxent_ppl; print(type(maxent_ppl.{name}).__name__)")
    assert result.stdout == "module\n", result.stderr


def test_results_are_saved_when_nobody_reads_the_output(tmp_path):
    line = [sys.executable, "-m", "maxent_ppl", *SOLVE, "--out", tmp_path]
    with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert (process.returncode, (tmp_path / "maxent.nc").exists()) == (0, True)


@pytest.mark.slow
def test_a_full_disk_leaves_earlier_results_whole(tmp_path):
    for name in ("fit.nc", "report.html"):
        (tmp_path / name).write_text("earlier")
    # The fit is small enough to be written; the report is not.
    result = capped(
        "RLIMIT_FSIZE", 150_000, "sample --contexts 2 --variance 2 --draws 200 --out .", tmp_path
    )
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "report.html" in result.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
@pytest.mark.parametrize(
    "arguments",
    [
        "sample --contexts 100 --variance 3 --draws 500000",
        "train --contexts 10 --neurons 20000000",
        "posterior --contexts 2 --neurons 20000",
    ],
)
def test_work_past_a_memory_cap_is_refused(arguments, tmp_path):
    result = capped("RLIMIT_AS", 4 * 2**30, arguments, tmp_path)
    assert (result.returncode, "GB of memory" in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        "sample --contexts 2 --variance 2 --thin 10000000",
        pytest.param("train --contexts 10 --neurons 50000", marks=pytest.mark.slow),
        pytest.param("posterior --contexts 2 --thin 10000", marks=pytest.mark.slow),
        pytest.param("compare --contexts 10", marks=pytest.mark.slow),
    ],
)
def test_ctrl_c(arguments, tmp_path):
    (tmp_path / "report.html").write_text("earlier")
    line = [sys.executable, "-m", "maxent_ppl", *arguments.split(), "--progress", "--out", tmp_path]
    with subprocess.Popen(line, stderr=subprocess.PIPE) as process:
        try:
            seen = b""
            while seen.count(b"%") < 2 and (byte := process.stderr.read(1)):  # the bar has moved
                seen += byte
            process.send_signal(signal.SIGINT)
            assert b"Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout(source, tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
    elif not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    requirement = next(tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}")
    site = tmp_path / "site"
    subprocess.run([*pip, "install", "--no-deps", "--target", site, requirement], check=True)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "check": True}
    assert str(site) in python("import maxent_ppl; print(maxent_ppl.__file__)", **options).stdout
    subprocess.run([site / "bin/maxent-ppl", "sample", *SOLVE[1:], "--out", "run"], **options)
    assert (tmp_path / "run/report.html").stat().st_size > 100_000
