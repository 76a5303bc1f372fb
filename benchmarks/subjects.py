"""The networks that whole runs are timed on: published ones, or else ones that are trained here."""

import shlex
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import maxent_ppl as mp
from maxent_ppl.analysis.learning.cases import DECISION, FLIP_FLOP, Case
from maxent_ppl.files.roles.troubleshoot import as_flags

from . import published

_STAND_INS = {
    "keras_vanilla": FLIP_FLOP._replace(neurons=24, trial_count=512, tolerance=0.002),
    "pycog": DECISION._replace(neurons=100, trial_count=2000),
}
_RANK_ONE = "mante_rank1_4096.pt"


class Subject(NamedTuple):
    """`options` are those of `read_network`."""

    name: str
    file: Path
    trials: Path | None
    options: dict[str, Any]

    @property
    def words(self) -> list[str]:
        """As a command takes it."""
        trials = ["--trials", str(self.trials)] if self.trials else []
        return [str(self.file), *trials, *shlex.split(as_flags(self.options))]


def _published(name: str) -> Subject:
    row = published.ALL[name]
    return Subject(f"`{name}`", *row.paths, row.options)


def _trained(case: Case, folder: Path) -> Subject:
    files = folder / f"{case.task}.nc", folder / f"{case.task}-trials.nc"
    if not files[1].exists():
        trials = case.trials()
        network = mp.train(case.untrained(0), trials, tolerance=case.tolerance, progress=False)
        mp.save(network, files[0])
        mp.save(trials, files[1])
    return Subject(f"a {case.task} RNN trained here", *files, {})


def for_ensembles(folder: Path) -> list[Subject]:
    """A flip-flop, and a network that makes one decision a trial."""
    return [
        _published(name) if published.ALL[name].present else _trained(case, folder)
        for name, case in _STAND_INS.items()
    ]


def for_explain(folder: Path) -> list[Subject]:
    present = [name for name in published.PLAIN if published.ALL[name].present]
    return list(map(_published, present)) or for_ensembles(folder)


def for_compare(folder: Path) -> Subject:
    """A network of rank one, with 4,096 neurons."""
    if (file := published.FOLDER / _RANK_ONE).exists():
        roles = {"input_weights": "wi[:2]", "context_weights": "wi[2:]", "output_weights": "so*wo"}
        return Subject(
            f"`{_RANK_ONE}`", file, None, roles | {"activation": "tanh", "cue_amplitude": 0.5}
        )
    rnn, file = mp.maxent_rnn(4096), folder / "4096.npz"
    np.savez(
        file,
        **{name: getattr(rnn, name) for name in ("m", "n", "input_weights", "context_weights")},
    )
    return Subject("a maximum-entropy RNN", file, None, {"activation": "tanh"})
