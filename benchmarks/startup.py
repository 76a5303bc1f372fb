"""Whole processes against importing NumPyro and ArviZ. A first run of each fills the cache."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import maxent_ppl as mp

from .measure import race

_RNN = "--input-weights W --output-weights out --activation tanh --noise 0.05 --trials trials.npz"
_LINES = {
    "--help": "",
    "solve --contexts 2 --variance 2": "",
    "sample --contexts 2 --variance 2": "--out run",
    "sample --contexts 2 --variance 4 --gains continuous": "--out run",
    "compare 4096.npz": "--activation tanh --out run",
    "explain rank-one.npz": f"{_RNN} --out run",
    "explain full-rank.npz": f"{_RNN} --out run",
}


def _write_networks(folder: Path) -> None:
    """Decision networks of 512 neurons, one with a random full-rank part, and one of 4,096."""
    large, rnn = mp.maxent_rnn(4096), mp.maxent_rnn(512).as_rnn()
    bulk = 0.5 * np.random.default_rng(0).standard_normal((512, 512)) / np.sqrt(512)
    trials = mp.DecisionTask().trials(400, 2, 2)
    shared = {"W": rnn.input_weights, "out": rnn.output_weights}
    files: dict[str, dict[str, Any]] = {
        "4096": {n: getattr(large, n) for n in ("m", "n", "input_weights", "context_weights")},
        "rank-one": {"m": rnn.m, "n": rnn.n, **shared},
        "full-rank": {"recurrent": 512 * (rnn.recurrent + bulk), **shared},
        "trials": {"inputs": trials.inputs, "targets": trials.targets},
    }
    for name, arrays in files.items():
        np.savez(folder / f"{name}.npz", **arrays)


def _run(command: list[str], folder: str, _: int) -> None:
    subprocess.run(command, check=True, capture_output=True, cwd=folder)


def rows() -> Iterator[str]:
    script = str(Path(sys.executable).with_name("maxent-ppl"))
    with TemporaryDirectory() as folder:
        _write_networks(Path(folder))
        baseline = partial(_run, [sys.executable, "-c", "import numpyro, arviz"], folder)
        for line, more in _LINES.items():
            ours = partial(_run, [script, *line.split(), *more.split()], folder)
            yield race(f"`maxent-ppl {line}`", ours, baseline, repeats=3)
