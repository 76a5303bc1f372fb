"""The figures of docs/ensemble-results.md on the rank-one RNN of Dubreuil et al., `mante_lr`.

    python -m benchmarks.rank_one_ensemble FOLDER {short-chains,tails-held} [--minutes M]

Its draws leave the task to a few neurons with very large weights. `short-chains` counts them in
many independent chains, and `tails-held` draws the ensemble that does not allow them.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import maxent_ppl as mp

from . import published

NAME = "mante_lr"
SEEDS = (1, 2, 3)  # each gives four chains
LARGE = 4.5  # root mean squares; one of 512 Gaussian weights exceeds it once in 300 networks
SILENCED = 5  # neurons, or 1%
CUES = slice(2, 4)


def described(network: Any, trials: mp.Trials) -> dict[str, float]:
    """How many neurons have a large weight from each cue, and whether the task rests on a few."""
    cues, n = network.weights["input_weights"][:, CUES], network.weights["n"]
    cues = np.abs(cues) / np.sqrt(np.mean(cues**2, 0))
    largest = np.argsort(np.linalg.norm(cues, axis=1))[-SILENCED:]
    silenced = n.copy()
    silenced[largest] = 0
    without = network.with_weights(dict(network.weights) | {"n": silenced})
    first, second = np.sum(cues > LARGE, 0)
    return {
        "large, cue 1": first,
        "large, cue 2": second,
        "largest cue weight": cues.max(),
        "their share of n²": np.sum(n[largest] ** 2) / np.sum(n**2),
        "accuracy": trials.score(network.run(trials)),
        "without their feedback": trials.score(without.run(trials)),
    }


def last_draws(ensemble: mp.Ensemble) -> list[Any]:
    draws = len(ensemble.networks) // 4
    return [ensemble.networks[draws * (chain + 1) - 1] for chain in range(4)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", choices=["short-chains", "tails-held"])
    parser.add_argument("--minutes", type=float, default=4, help="for each call")
    given = parser.parse_args()
    trained, task = published.load(NAME)[0], published.task_of(NAME)
    calls: dict[str, dict[str, Any]] = {f"seed-{seed}": {"seed": seed} for seed in SEEDS}
    if given.part == "tails-held":
        calls = {"tails-held": {"match": ["tails"]}}
    networks = {"trained": trained}
    for name, options in calls.items():
        ensemble = mp.sample_ensemble(
            trained, task, minutes=given.minutes, information=False, out=given.folder, **options
        )
        mp.save(ensemble, given.folder / f"{name}.nc")
        networks |= {f"{name}, chain {i}": one for i, one in enumerate(last_draws(ensemble))}
        print(name, ensemble, ensemble.statistics.to_string(float_format="{:.3g}".format), sep="\n")
    new = mp.Trials.draw(task, 1024, seed=99)
    table = pd.DataFrame({name: described(one, new) for name, one in networks.items()}).T
    print(table.to_string(float_format="{:.3g}".format))
