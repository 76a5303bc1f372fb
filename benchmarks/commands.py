"""Whole processes against importing NumPyro and ArviZ, which is timed before and after each.

A short command is run once to fill the cache, and then three times. A long one is run only once.
"""

import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory

from maxent_ppl.cli.options import NOT_CONVERGED

from . import subjects

_SCRIPT = str(Path(sys.executable).with_name("maxent-ppl"))
_IMPORTS = sys.executable, "-c", "import numpyro, arviz"
_LINES = {
    "--help": "",
    "solve --contexts 2 --variance 2": "",
    "sample --contexts 2 --variance 2": "--out run",
    "sample --contexts 3 --variance 8 --gains continuous": "--out run",
}


def _timed(*words: str) -> tuple[float, bool]:
    """The seconds, and whether the result is `ok`. A new folder leaves it nothing to resume."""
    with TemporaryDirectory() as folder:
        began = time.perf_counter()
        done = subprocess.run(words, capture_output=True, text=True, cwd=folder)
        if done.returncode not in (0, NOT_CONVERGED):
            raise RuntimeError(f"{' '.join(words)} failed:\n{done.stderr}")
        return time.perf_counter() - began, done.returncode == 0


def seconds_to_import() -> float:
    return median(_timed(*_IMPORTS)[0] for _ in range(3))


def _row(name: str, words: Sequence[str], runs: int) -> str:
    if runs > 1:
        _timed(_SCRIPT, *words)
    imports, ours = [_timed(*_IMPORTS)[0]], []
    for _ in range(runs):
        ours.append(_timed(_SCRIPT, *words))
        imports.append(_timed(*_IMPORTS)[0])
    seconds, verdicts = zip(*ours, strict=True)
    ratio = median(own / mean(imports[run : run + 2]) for run, own in enumerate(seconds))
    verdict = "" if all(verdicts) else ", not ok"
    times = f"{median(seconds):.3g} s{verdict} | {median(imports):.2g} s"
    return f"| {name} | {times} | {ratio:.3g} times as long | |"


def _rows_on(command: str, found: list[subjects.Subject], runs: int = 1) -> Iterator[str]:
    for subject in found:
        yield _row(f"`{command}`, {subject.name}", [command, *subject.words, "--out", "run"], runs)


def short_rows() -> Iterator[str]:
    for line, more in _LINES.items():
        yield _row(f"`{line}`", [*line.split(), *more.split()], 3)
    with TemporaryDirectory() as folder:
        yield from _rows_on("compare", [subjects.for_compare(Path(folder))], 3)


def explain_rows() -> Iterator[str]:
    with TemporaryDirectory() as folder:
        yield from _rows_on("explain", subjects.for_explain(Path(folder)))
