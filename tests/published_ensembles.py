"""The table of published networks in docs/ensemble.md.

    python tests/published_ensembles.py FOLDER MINUTES [NAME ...]

MINUTES is each network's budget. A rerun goes on where the last one stopped.
"""

import sys
from pathlib import Path

import pandas as pd

import maxent_ppl as mp
import published

# These networks give logits, and their trials hold the classes as one-hot targets.
LOGITS = {"zhou", "mnist_torch", "mnist_keras", "liu"}
# These trials are every condition of their task.
COMPLETE = {"liu", "flesch", "kim", "smc"}


def with_labels(trials):
    known = ~pd.isna(trials.targets).any(-1)
    return mp.Trials(trials.inputs, labels=(trials.targets.argmax(-1) + 1) * known - 1)


def ensemble_of(name, folder, minutes):
    network, trials = published.load(name)
    trials = with_labels(trials) if name in LOGITS else trials
    held_out = 0 if name in COMPLETE else 0.25
    return mp.sample_ensemble(network, trials, held_out=held_out, minutes=minutes, out=folder)


if __name__ == "__main__":
    folder, minutes = Path(sys.argv[1]), float(sys.argv[2])
    for name in sys.argv[3:] or published.ALL:
        mp.save(ensemble := ensemble_of(name, folder, minutes), folder / f"{name}.nc")
        print(f"{name}\n{ensemble}\n", flush=True)
    rows = {path.stem: mp.load(path).summary() for path in sorted(folder.glob("*.nc"))}
    print(pd.DataFrame(rows).T.infer_objects().to_string(float_format="{:.3g}".format))
