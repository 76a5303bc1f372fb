"""A whole sweep of training runs with two workers, against the same with one."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory

import xarray as xr

import maxent_ppl as mp

from .measure import race

_LINE = "sweep --methods train --contexts 2,10 --variance 2,5 --seeds 10"


def _sweep(workers: int, results: list[xr.Dataset], _: int) -> None:
    with TemporaryDirectory() as out:  # a new folder, or it would resume
        options = [*_LINE.split(), "--workers", str(workers), "--out", out]
        subprocess.run(
            [sys.executable, "-m", "maxent_ppl", *options], check=True, capture_output=True
        )
        results.append(mp.load(f"{out}/sweep.nc"))
    xr.testing.assert_identical(results[-1], results[0])


def rows() -> Iterator[str]:
    results: list[xr.Dataset] = []
    two, one = (partial(_sweep, workers, results) for workers in (2, 1))
    yield race(f"`maxent-ppl {_LINE} --workers 2`", two, one, repeats=3)
