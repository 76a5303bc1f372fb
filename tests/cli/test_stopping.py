"""Signals aimed at the moments when an exception would crash the process or be lost."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends signals")

SOLVE = "solve --contexts 2 --variance 2"
NUTS = "sample --contexts 2 --variance 4 --gains continuous"

IMPORTING = """
def watch(event, details):
    if event == "import" and details[0] == "jaxlib._jax" and details[1]:
        threading.Timer(0.002, stop).start()
sys.addaudithook(watch)
"""
COMPILING = """
import jax
def watch(event, value, fun_name="", **_):
    if event.endswith("backend_compile_duration") and "block" in fun_name:
        threading.Timer(0.1, stop).start()
jax.monitoring.register_scalar_listener(watch)
"""
COLLECTING = """
import gc
gc.callbacks.append(lambda *_: "maxent_ppl.nulls.linear.solver" in sys.modules and stop())
"""
WRITING = "os.fsync = lambda _: stop()"


def stopped(moment, signal, arguments, folder, handler="default_int_handler"):
    script = f"""
import os, signal, sys, threading
signal.signal(signal.SIGINT, signal.{handler})
signal.signal(signal.SIGHUP, signal.SIG_DFL)
def stop():
    os.kill(os.getpid(), signal.{signal})
{moment}
from maxent_ppl.cli import main
main()"""
    return subprocess.run(
        [sys.executable, "-c", script, *arguments.split(), "--out", folder],
        env=os.environ | {"MAXENT_PPL_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"},
        capture_output=True,
        timeout=120,
    )


@pytest.mark.parametrize(
    ("moment", "signal", "arguments"),
    [
        pytest.param(IMPORTING, "SIGINT", NUTS, id="importing"),
        pytest.param(COMPILING, "SIGTERM", NUTS, id="compiling", marks=pytest.mark.slow),
        pytest.param(COLLECTING, "SIGINT", SOLVE, id="collecting"),
        pytest.param(WRITING, "SIGHUP", SOLVE, id="writing"),
    ],
)
def test_a_signal_ends_the_command_cleanly(moment, signal, arguments, tmp_path):
    for name in ("maxent.nc", "fit.nc"):
        (tmp_path / name).write_text("earlier")
    run = stopped(moment, signal, arguments, tmp_path)
    assert (run.returncode, run.stderr) == (130, b"")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 2


def test_an_ignored_signal_stays_ignored(tmp_path):
    assert stopped(WRITING, "SIGINT", SOLVE, tmp_path, handler="SIG_IGN").returncode == 0
