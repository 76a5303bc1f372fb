"""The figures of docs/ensemble-results.md on the rank-one RNN of Dubreuil et al., `mante_lr`.

    python -m benchmarks.rank_one_ensemble FOLDER {default,tails-held,short-chains}

Its draws leave the task to a few neurons with very large weights. `tails-held` draws the ensemble
that limits them, and `short-chains` counts them in many independent chains. Short chains that are
saved are used as they are, and the other two runs go on until they have converged.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import maxent_ppl as mp

from . import published

NAME = "mante_lr"
CHAINS = 4
CALLS: dict[str, dict[str, dict[str, Any]]] = {
    "default": {"default": {"minutes": 90}},
    "tails-held": {"tails-held": {"minutes": 90, "match": ["tails"]}},
    "short-chains": {f"seed-{seed}": {"minutes": 4, "seed": seed} for seed in (1, 2, 3)},
}
LARGE = 4.5  # root mean squares; one of 512 Gaussian weights exceeds it once in 300 networks
CUE_HEIGHT = 0.1


def described(network: Any) -> dict[str, float]:
    """A neuron's share of the selection is what it adds to the coupling of the cued stimulus, less
    that of the other, at the gains that the cues alone give it.
    """
    weights, n = network.weights["input_weights"], network.weights["n"][:, 0]
    stimuli, cues = weights[:, :2], weights[:, 2:]
    gains = 1 / np.cosh(CUE_HEIGHT * cues) ** 2
    selection = n * (stimuli[:, 0] - stimuli[:, 1]) * (gains[:, 0] - gains[:, 1])
    shares = np.sort(selection / selection.sum())[::-1]
    first, second = np.sum(np.abs(cues) > LARGE * np.sqrt(np.mean(cues**2, 0)), 0)
    return {
        "large, cue 1": first,
        "large, cue 2": second,
        "neurons for half the selection": np.searchsorted(np.cumsum(shares[shares > 0]), 0.5) + 1,
        "largest |n|": np.abs(n).max() / np.sqrt(np.mean(n**2)),
        "correlation of the cues' |weights|": np.corrcoef(np.abs(cues).T)[0, 1],
        "alignment of m with n": np.corrcoef(network.weights["m"][:, 0], n)[0, 1],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", choices=CALLS)
    given = parser.parse_args()
    trained, task = published.load(NAME)[0], published.task_of(NAME)
    rows = {"trained": pd.Series(described(trained))}
    for name, options in CALLS[given.part].items():
        path = given.folder / f"{name}.nc"
        if given.part != "short-chains" or not path.exists():
            options |= {"information": False, "out": given.folder}
            mp.save(mp.sample_ensemble(trained, task, **options), path)
        ensemble = mp.load(path)
        print(name, ensemble, ensemble.statistics.to_string(float_format="{:.3g}".format), sep="\n")
        draws = pd.DataFrame(map(described, ensemble.networks))
        last = draws.groupby(np.arange(len(draws)) * CHAINS // len(draws)).last()
        rows |= {f"{name}, end of chain {chain}": row for chain, row in last.iterrows()}
        rows |= {f"{name}, mean": draws.mean(), f"{name}, sd": draws.std()}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format))
