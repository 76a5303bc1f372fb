"""How often null networks get a verdict of `short` or `beyond`, and how often planted ones do.

    python -m benchmarks.verdict_calibration FOLDER [--runs 3] [--networks 20] [--only STUDY]

The study "nulls" samples each ensemble several times, and judges the draws of every run against
every other run. The study "whole calls" gives each network its own call of `sample_ensemble`. The
script fails if a rate is out of its bounds beyond chance. A rerun resumes.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
from scipy.stats import binom

import maxent_ppl as mp
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import OK, Job, Outcome
from maxent_ppl.nulls.ensemble.convergence import Convergence
from maxent_ppl.nulls.ensemble.earlier import statistics_by_chain
from maxent_ppl.nulls.ensemble.p_values import pooled
from maxent_ppl.nulls.ensemble.solver.findings import USUAL
from maxent_ppl.nulls.ensemble.verdict import BEYOND, DEPARTURES, UNRESOLVED, NoTaskSummary, judge
from maxent_ppl.support.types import Forwarded

from .ensemble_calibration import BRIEF, CASES, CONFIDENCE, FALSE_ALARMS, MIN_POWER

REVISION = mp.__version__
STARTS = ("free", "held")
NULLS_OF_A_RUN = 100
OVERLAP = 0.6  # the share of the initial weights in a network whose start is held
# Tied to random initial weights, the GRU's chains take far too long at its usual level.
LEVELS_WITH_START = {"GRU": 0.25}

NEURONS, INPUTS, USED_INPUTS = 40, 12, 2
PLANTED_SHARE = 0.25  # the planted change's squared norm, over that of the input weights
DIFFUSION, TARGET_NOISE = 0.3, 0.3  # relative to the weights, and to the outputs
LOW_RANK = ("top singular value", "effective rank")


def run_of(case: str, start: str, seed: int) -> mp.Ensemble:
    """One run of a case's ensemble. Every third takes the fresh sampler, and the rest the exact."""
    initial, trials, level = CASES[case](np.random.default_rng(0))
    method = "fresh" if seed % 3 == 2 else "exact"
    options: dict[str, Forwarded] = BRIEF | {"level": level, "method": method}
    if start == "free":
        return mp.sample_ensemble(initial, trials, seed, **options)
    options["level"] = LEVELS_WITH_START.get(case, level)
    other = CASES[case](np.random.default_rng(1))[0].weights
    mixed = {
        name: OVERLAP * array + np.sqrt(1 - OVERLAP**2) * other[name]
        for name, array in initial.weights.items()
        if array is not None
    }
    return mp.sample_ensemble(initial.with_weights(mixed), trials, seed, initial=initial, **options)


def verdicts_of_draws(source: mp.Ensemble, null: mp.Ensemble, count: int) -> pd.DataFrame:
    """A row of verdicts for each of `count` draws of `source`, judged against `null`.

    A real network would also have to pass the exact sampler's test along a chain through it. Here
    it is ranked among the draws, as it is with the fresh sampler.
    """
    table = null.statistics.loc[null.statistics.index.intersection(source.statistics.index)]
    column = {name: table[name].to_numpy() for name in table}
    convergence = Convergence(
        **{name: column[name] for name in ("mean", "sd", "r_hat", "ess")},
        mcse=column["error"],
        bias=np.zeros(len(table)),
    )
    no_task = NoTaskSummary(
        mean=column["no_task"],
        sd=column["no_task_sd"],
        error=column["no_task_error"],
        ess=np.full(len(table), USUAL.measured_with_no_task),
    )
    draws = statistics_by_chain(null.fit, table.index)
    networks = pooled(statistics_by_chain(source.fit, table.index))
    judged = partial(judge, draws=draws, convergence=convergence, no_task=no_task)
    rows = networks[:: max(len(networks) // count, 1)][:count]
    return pd.DataFrame([judged(pd.Series(row, table.index)).table["verdict"] for row in rows])


def null_study(cases: list[tuple[str, str]], runs: int, out: str | None = None) -> pd.DataFrame:
    """For each case and start, the share of null networks with any `short` or `beyond`."""
    labels = [(*case, seed) for case in cases for seed in range(runs)]
    outcomes = _finished({label: partial(run_of, *label) for label in labels}, out)
    rows = {}
    for case in cases:
        ensembles = [outcomes[(*case, seed)].result for seed in range(runs)]
        pairs = [verdicts_of_draws(*pair, NULLS_OF_A_RUN) for pair in permutations(ensembles, 2)]
        shares = [verdicts.isin(DEPARTURES).any(axis=1).mean() for verdicts in pairs]
        rows[case] = {
            "runs_ok": sum(one.ok for one in ensembles),
            "statistics": pairs[0].shape[1],
            "unresolved": np.mean([(one == UNRESOLVED).mean(axis=None) for one in pairs]),
            "networks": sum(map(len, pairs)) // (runs - 1),
            "flagged": np.mean(shares),
            "worst_pair": max(shares),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["case", "start"])


def _uniform_layer(rng: np.random.Generator) -> mp.Layer:
    incoming, outgoing = rng.uniform(-1, 1, (NEURONS, INPUTS)), rng.uniform(-3, 3, (NEURONS, 1))
    return mp.Layer(incoming, outgoing, activation="tanh")


def _orthogonal_layer(rng: np.random.Generator) -> mp.Layer:
    incoming = np.linalg.qr(rng.standard_normal((NEURONS, INPUTS)))[0] * np.sqrt(NEURONS / 3)
    return mp.Layer(incoming, _uniform_layer(rng).outgoing, activation="tanh")


def _task() -> tuple[mp.Trials, np.ndarray]:
    """Trials whose inputs lie in an oblique plane, and a basis of the directions that they miss."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((INPUTS, INPUTS)))[0]
    latent = rng.standard_normal((48, USED_INPUTS))
    targets = 0.4 * np.tanh(latent[:, :1]) + 0.1 * rng.standard_normal((48, 1))
    return mp.Trials(latent @ basis[:USED_INPUTS], targets), basis[USED_INPUTS:]


def _planted(layer: mp.Layer, missed: np.ndarray, rng: np.random.Generator) -> mp.Layer:
    """The layer plus a change of rank 1 that no trial can see."""
    change = np.outer(rng.standard_normal(NEURONS), rng.standard_normal(len(missed)) @ missed)
    change *= np.sqrt(PLANTED_SHARE * np.sum(layer.incoming**2) / np.sum(change**2))
    return mp.Layer(layer.incoming + change, layer.outgoing, activation="tanh")


def _diffused(
    layer: mp.Layer, trials: mp.Trials, rng: np.random.Generator
) -> tuple[mp.Layer, mp.Trials]:
    """The layer plus a Gaussian change, and a task that it does: its own outputs, with noise.

    Its light tails are then all left from the start. An optimiser would change them a little.
    """
    moved = layer.with_weights(
        {
            name: array + DIFFUSION * array.std() * rng.standard_normal(array.shape)
            for name, array in layer.weights.items()
            if array is not None
        }
    )
    outputs = moved.run(trials)
    noise = TARGET_NOISE * outputs.std() * rng.standard_normal(outputs.shape)
    return moved, mp.Trials(trials.inputs, outputs + noise)


def whole_call(kind: str, start: str, number: int) -> Outcome:
    """Whether one network's verdicts, or its sentences, show what its kind looks for."""
    rng, (trials, missed) = np.random.default_rng(number + 1), _task()
    orthogonal = kind == "untrained" and number % 2
    network = initial = _orthogonal_layer(rng) if orthogonal else _uniform_layer(rng)
    if kind == "light tails":
        network, trials = _diffused(initial, trials, rng)
    if kind == "planted":
        trained = mp.train(initial, trials, tolerance=0.2, progress=False)
        network = _planted(trained, missed, rng)
        np.testing.assert_allclose(network.run(trials), trained.run(trials), atol=1e-5)
    given = initial if start == "held" else None
    options: dict[str, Forwarded] = BRIEF | {"effort": 0.05, "initial": given}
    ensemble = mp.sample_ensemble(network, trials, number, **options)
    beyond = ensemble.statistics.index[ensemble.statistics["verdict"] == BEYOND]
    found = {
        "planted": beyond.isin([f"incoming: {name}" for name in LOW_RANK]).any(),
        "light tails": beyond.isin(["incoming: tails", "outgoing: tails"]).any(),
        "untrained": "comes from training" in str(ensemble) or "may come from" in str(ensemble),
    }
    return Outcome(OK, values={"found": found[kind], "ok": ensemble.ok})


# The least and the greatest share of networks in which it may be found. Without the initial
# weights, light tails are a true departure, and that row shows that they are light enough to see.
WHOLE_CALLS = {
    ("planted", "free"): (MIN_POWER, 1.0),
    ("planted", "held"): (MIN_POWER, 1.0),
    ("light tails", "free"): (MIN_POWER, 1.0),
    ("light tails", "held"): (0.0, FALSE_ALARMS[1]),
    ("untrained", "free"): (0.0, 0.0),
}


def whole_call_study(rows: dict[tuple[str, str], int], out: str | None = None) -> pd.DataFrame:
    """`rows` has the number of networks of each kind and start."""
    labels = [(*row, number) for row, count in rows.items() for number in range(count)]
    outcomes = _finished({label: partial(whole_call, *label) for label in labels}, out)
    index = pd.MultiIndex.from_tuples(labels, names=["kind", "start", "number"])
    found = pd.DataFrame([one.values for one in outcomes.values()], index, dtype=int)
    return found.groupby(["kind", "start"], sort=False).agg(
        networks=("found", "count"), ok=("ok", "sum"), found=("found", "sum")
    )


def within_bounds(row: tuple[str, str], networks: int, found: int) -> bool:
    least, most = WHOLE_CALLS[row]
    fewest = binom.ppf(1 - CONFIDENCE, networks, least)
    return bool(fewest <= found <= binom.ppf(CONFIDENCE, networks, most))


Label = tuple[str, str, int]


def _finished(calls: dict[Label, Callable[[], object]], out: str | None) -> dict[Label, Outcome]:
    jobs = [Job({"row": label}, label[0], call, REVISION) for label, call in calls.items()]
    outcomes = run_jobs(jobs, out, progress=out is not None)
    if failed := [one.message for one in outcomes if one.status != OK]:
        raise RuntimeError(failed[0])
    return dict(zip(calls, outcomes, strict=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--networks", type=int, default=20)
    parser.add_argument("--only", choices=["nulls", "whole calls"])
    given, passed = parser.parse_args(), True
    if given.only != "whole calls":
        cases = [(case, start) for case in CASES for start in STARTS]
        table = null_study(cases, given.runs, given.folder)
        print(table.round(3).to_string())
        passed &= bool(table["flagged"].max() <= FALSE_ALARMS[1])
    if given.only != "nulls":
        table = whole_call_study(dict.fromkeys(WHOLE_CALLS, given.networks), given.folder)
        print(table.to_string())
        passed &= all(
            within_bounds(one.Index, one.networks, one.found) for one in table.itertuples()
        )
    sys.exit(0 if passed else "The verdicts do not have their error rates.")
