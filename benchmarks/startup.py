"""Whole processes against importing NumPyro and ArviZ. A first run of each fills the cache."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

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
    names = ("m", "n", "input_weights", "context_weights")
    np.savez(folder / "4096.npz", **{name: getattr(large, name) for name in names})
    shared = {"W": rnn.input_weights, "out": rnn.output_weights}
    np.savez(folder / "rank-one.npz", m=rnn.m, n=rnn.n, **shared)
    bulk = 0.5 * np.random.default_rng(0).standard_normal((512, 512)) / np.sqrt(512)
    np.savez(folder / "full-rank.npz", recurrent=512 * (rnn.recurrent + bulk), **shared)
    trials = mp.DecisionTask().trials(400, 2, 2)
    np.savez(folder / "trials.npz", inputs=trials.inputs, targets=trials.targets)


def _run(command: list[str], folder: str, _: int) -> None:
    subprocess.run(command, check=True, capture_output=True, cwd=folder)


def rows() -> Iterator[str]:
    script = str(Path(sys.executable).with_name("maxent-ppl"))
    with TemporaryDirectory() as folder:
        _write_networks(Path(folder))
        baseline = partial(_run, [sys.executable, "-c", "import numpyro, arviz"], folder)
        for line, more in _LINES.items():
            ours = partial(_run, [script, *line.split(), *more.split()], folder)
            yield race(f"`maxent-ppl {line}`", ours, baseline, 1, repeats=3)
