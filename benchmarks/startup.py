"""Whole processes against importing NumPyro and ArviZ."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .measure import race


def _run(command: list[str], _: int) -> None:
    subprocess.run(command, check=True, capture_output=True)


def rows() -> Iterator[str]:
    script = str(Path(sys.executable).with_name("maxent-ppl"))
    baseline = partial(_run, [sys.executable, "-c", "import numpyro, arviz"])
    for line in ("--help", "solve --contexts 2 --variance 2"):
        yield race(f"`maxent-ppl {line}`", partial(_run, [script, *line.split()]), baseline, 2, 7)
