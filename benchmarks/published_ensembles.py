"""The table of published networks in docs/ensemble.md.

    python -m benchmarks.published_ensembles FOLDER MINUTES [NAME ...]

A network whose chains would take more than MINUTES of one core gets only that estimate. Every
other gets the default call. A rerun goes on where the last one stopped.
"""

import sys
import time
from pathlib import Path
from typing import Any

import pandas as pd

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.groups import Overrides
from maxent_ppl.nulls.ensemble.mcmc import loss_and_gradient
from maxent_ppl.nulls.ensemble.solver.subject import Subject

from . import published

GRADIENTS = 26_000  # of the shortest whole run


def row(name: str, folder: Path, limit: float) -> dict[str, Any]:
    network, trials = published.load(name)
    subject = Subject.of(network, trials, 0.25, {}, Overrides())
    start = time.process_time()
    for _ in range(3):
        loss_and_gradient(subject.potential, subject.z)[0].block_until_ready()
    minutes = (time.process_time() - start) / 3 * GRADIENTS / 60
    known = {"core_minutes": minutes, "weights": subject.groups.sizes.sum()}
    if not (path := folder / f"{name}.nc").exists():
        if minutes > limit:
            return known
        mp.save(mp.sample_ensemble(network, trials, minutes=None, out=folder), path)
    print(f"{name}\n{(ensemble := mp.load(path))}\n", flush=True)
    return known | dict(ensemble.summary().drop("problems"))


if __name__ == "__main__":
    folder, limit, names = Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3:] or published.ALL
    table = pd.DataFrame([row(name, folder, limit) for name in names], list(names))
    print(table.to_string(float_format="{:.3g}".format))
