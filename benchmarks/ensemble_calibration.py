"""How often `sample_ensemble` rejects null networks, and how often it finds what is planted.

    python -m benchmarks.ensemble_calibration FOLDER [NETWORKS] [--only KIND]

Each sampler tests networks that the other one drew, through the public call. It fails if the share
of false alarms is outside 1% to 11% beyond chance. A rerun resumes.
"""

import argparse
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

import maxent_ppl as mp
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import OK, Job, Outcome

Case = tuple[Any, mp.Trials, float]  # an untrained network, its trials, and a level


def deep_classifier(rng: np.random.Generator, count: int) -> Case:
    inputs = rng.standard_normal((count, 3))
    layers = [
        mp.Dense(rng.normal(0, 0.8, (12, 3)), rng.normal(0, 0.3, 12), "relu"),
        mp.Dense(rng.normal(0, 0.5, (12, 12)), rng.normal(0, 0.3, 12), "relu"),
        mp.Dense(rng.normal(0, 0.6, (2, 12))),
    ]
    labels = (inputs[:, 0] * inputs[:, 1] > 0).astype(int)
    return mp.StackedNetwork(layers), mp.Trials(inputs, labels=labels), 0.2


def dale_integrator(rng: np.random.Generator, count: int) -> Case:
    inputs = rng.standard_normal((count, 8, 1))
    J = np.abs(rng.standard_normal((12, 12))) * np.repeat([0.2, -0.5], [9, 3]) * (1 - np.eye(12))
    into, out = rng.standard_normal((2, 12, 1))
    rnn = mp.RNN(J, into, 6 * out, activation="softplus", step_size=0.3, noise=0.03)
    return rnn, mp.Trials(inputs, 0.3 * inputs.cumsum(1)), 0.02


def gated_memory(rng: np.random.Generator, count: int) -> Case:
    pulses = rng.choice([-1.0, 0, 0, 1], (count, 6, 2))
    pulses[:, 0] = rng.choice([-1, 1], (count, 2))
    latest = np.maximum.accumulate((pulses != 0) * np.arange(6)[:, None], axis=1)
    cell = mp.Cell("gru", rng.normal(0, 1.2, (18, 2)), rng.normal(0, 0.6, (18, 6)))
    network = mp.StackedNetwork([cell, mp.Dense(rng.normal(0, 0.6, (2, 6)))])
    return network, mp.Trials(pulses, np.take_along_axis(pulses, latest, 1)), 0.05


CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    "Deep ReLU classifier": partial(deep_classifier, count=128),
    "Noisy RNN with Dale's law": partial(dale_integrator, count=256),
    "GRU": partial(gated_memory, count=24),
}
# For each kind of network, the sampler that tests it. Those that it tests, the other one drew.
KINDS = {"drawn exactly": "fresh", "drawn fresh": "exact", "untrained": "auto", "planted": "auto"}
NULLS = ("drawn exactly", "drawn fresh", "untrained")
BRIEF = {"progress": False, "held_out": 0, "information": False, "minutes": None, "effort": 0.2}
PARENT_EFFORT = 1.0
FALSE_ALARMS, MIN_POWER, CONFIDENCE = (0.01, 0.11), 0.9, 0.99


@cache
def parent(case: str, method: str, effort: float) -> Any:
    network, trials, level = CASES[case](np.random.default_rng(0))
    options: dict[str, Any] = BRIEF | {"effort": effort, "method": method}
    return mp.sample_ensemble(network, trials, level=level, **options)


def rescaled(network: Any, rng: np.random.Generator) -> Any:
    """ReLU neurons with their strength shifted between in and out: the function is the same."""
    weights, factors = dict(network.weights), np.exp(rng.standard_normal(12))
    weights["0.weights"] = weights["0.weights"] * factors[:, None]
    weights["0.biases"] = weights["0.biases"] * factors
    weights["1.weights"] = weights["1.weights"] / factors
    return network.with_weights(weights)


def p_value(case: str, kind: str, number: int) -> Outcome:
    rng = np.random.default_rng(number + 1)
    ensemble = parent(case, "fresh" if kind == "drawn fresh" else "exact", PARENT_EFFORT)
    # A stride that is prime to their number takes each draw once, and neighbours far apart.
    network = ensemble.networks[number * 53 % len(ensemble.networks)]
    if kind == "untrained":
        network = CASES[case](rng)[0]
    elif kind == "planted":
        network = rescaled(network, rng)
    options: dict[str, Any] = BRIEF | {"method": KINDS[kind]}
    result = mp.sample_ensemble(network, ensemble.trials, number + 1, **options)
    return Outcome(OK, values={"p_value": result.p_value, "ok": result.ok})


def study(rows: dict[tuple[str, str], int], out: str | None = None) -> pd.DataFrame:
    """`rows` has the number of networks of each case and kind."""
    labels = [(*row, number) for row, count in rows.items() for number in range(count)]
    jobs = [
        Job({"row": label}, label[1], partial(p_value, *label), mp.__version__) for label in labels
    ]
    outcomes = run_jobs(jobs, out, progress=out is not None)
    if failed := [one.message for one in outcomes if one.status != OK]:
        raise RuntimeError(failed[0])
    index = pd.MultiIndex.from_tuples(labels, names=["case", "kind", "number"])
    found = pd.DataFrame([one.values for one in outcomes], index, dtype=float)
    return found.groupby(["case", "kind"], sort=False).agg(
        networks=("p_value", "count"),
        ok=("ok", "sum"),
        rejected=("p_value", lambda p: (p <= 0.05).sum()),
        median_p=("p_value", "median"),
    )


def passes(kind: str, networks: int, rejected: int) -> bool:
    least, most = FALSE_ALARMS if kind in NULLS else (MIN_POWER, 1.0)
    return bool(
        binom.ppf(1 - CONFIDENCE, networks, least)
        <= rejected
        <= binom.ppf(CONFIDENCE, networks, most)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("networks", nargs="?", type=int, default=200)
    parser.add_argument("--only", choices=list(KINDS))
    given = parser.parse_args()
    rows = {(case, kind): given.networks for kind in NULLS for case in CASES}
    rows["Deep ReLU classifier", "planted"] = given.networks // 5
    table = study({row: n for row, n in rows.items() if given.only in (None, row[1])}, given.folder)
    print(table.to_string())
    verdicts = [passes(row.Index[1], row.networks, row.rejected) for row in table.itertuples()]
    sys.exit(0 if all(verdicts) else "The test does not have its size or its power.")
