"""How often `sample_ensemble` rejects its own draws, and how often it finds what is planted.

    python -m benchmarks.ensemble_calibration FOLDER [NETWORKS]

A rerun resumes. Each network goes through the public call, with the shortest chains that it runs
unless they are said to be the default ones.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import maxent_ppl as mp
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import OK, Job, Outcome

Case = tuple[Any, mp.Trials, float]  # an untrained network, its trials, and a level


def deep_classifier(rng: np.random.Generator) -> Case:
    inputs = rng.standard_normal((128, 3))
    layers = [
        mp.Dense(rng.normal(0, 0.8, (12, 3)), rng.normal(0, 0.3, 12), "relu"),
        mp.Dense(rng.normal(0, 0.5, (12, 12)), rng.normal(0, 0.3, 12), "relu"),
        mp.Dense(rng.normal(0, 0.6, (2, 12))),
    ]
    labels = (inputs[:, 0] * inputs[:, 1] > 0).astype(int)
    return mp.StackedNetwork(layers), mp.Trials(inputs, labels=labels), 0.2


def dale_integrator(rng: np.random.Generator) -> Case:
    inputs = rng.standard_normal((32, 8, 1))
    J = np.abs(rng.standard_normal((12, 12))) * np.repeat([0.2, -0.5], [9, 3]) * (1 - np.eye(12))
    into, out = rng.standard_normal((2, 12, 1))
    rnn = mp.RNN(J, into, 6 * out, activation="softplus", step_size=0.3, noise=0.03)
    return rnn, mp.Trials(inputs, 0.3 * inputs.cumsum(1)), 0.02


def gated_memory(rng: np.random.Generator) -> Case:
    pulses = rng.choice([-1.0, 0, 0, 1], (24, 6, 2))
    pulses[:, 0] = rng.choice([-1, 1], (24, 2))
    latest = np.maximum.accumulate((pulses != 0) * np.arange(6)[:, None], axis=1)
    cell = mp.Cell("gru", rng.normal(0, 1.2, (18, 2)), rng.normal(0, 0.6, (18, 6)))
    network = mp.StackedNetwork([cell, mp.Dense(rng.normal(0, 0.6, (2, 6)))])
    return network, mp.Trials(pulses, np.take_along_axis(pulses, latest, 1)), 0.05


CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    "Deep ReLU classifier": deep_classifier,
    "Noisy RNN with Dale's law": dale_integrator,
    "GRU": gated_memory,
}
PLANTED = "planted, default chains"
BRIEF = {"progress": False, "held_out": 0, "information": False, "effort": 0.01}


@cache
def parent(case: str) -> Any:
    network, trials, level = CASES[case](np.random.default_rng(0))
    options: dict[str, Any] = BRIEF | {"effort": 1.0, "minutes": None}
    return mp.sample_ensemble(network, trials, level=level, **options)


def rescaled(network: Any, rng: np.random.Generator) -> Any:
    """ReLU neurons with their strength shifted between in and out: the function is the same."""
    weights, factors = dict(network.weights), np.exp(rng.standard_normal(12))
    weights["0.weights"] = weights["0.weights"] * factors[:, None]
    weights["0.biases"] = weights["0.biases"] * factors
    weights["1.weights"] = weights["1.weights"] / factors
    return network.with_weights(weights)


def p_value(case: str, kind: str, number: int) -> Outcome:
    rng, ensemble = np.random.default_rng(number + 1), parent(case)
    network = ensemble.networks[number % len(ensemble.networks)]
    if kind == "untrained":
        network = CASES[case](rng)[0]
    elif kind.startswith("planted"):
        network = rescaled(network, rng)
    options: dict[str, Any] = BRIEF | ({"effort": 1.0} if kind == PLANTED else {})
    result = mp.sample_ensemble(network, ensemble.trials, number + 1, **options)
    return Outcome(OK, values={"p_value": result.p_value})


def study(rows: dict[tuple[str, str], int], out: str | None = None) -> pd.DataFrame:
    """`rows` has the number of networks of each case and kind."""
    labels = [(*row, number) for row, count in rows.items() for number in range(count)]
    jobs = [Job({"row": label}, label[1], partial(p_value, *label), "0.2.0") for label in labels]
    outcomes = run_jobs(jobs, out, progress=out is not None)
    if failed := [one.message for one in outcomes if one.status != OK]:
        raise RuntimeError(failed[0])
    index = pd.MultiIndex.from_tuples(labels, names=["case", "kind", "number"])
    p = pd.Series([one.values["p_value"] for one in outcomes], index, float)
    summaries = {"networks": "count", "rejected": lambda p: (p <= 0.05).sum(), "median_p": "median"}
    return p.groupby(["case", "kind"], sort=False).agg(**summaries)


if __name__ == "__main__":
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 100
    rows = {(case, "drawn"): count for case in CASES}
    rows |= {(case, "untrained"): count // 5 for case in CASES}
    rows |= {("Deep ReLU classifier", kind): count // 5 for kind in ("planted", PLANTED)}
    print(study(rows, sys.argv[1]).to_string())
