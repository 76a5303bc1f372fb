"""False alarms and power of `explain` and of `compare(match="nonlinear")`.

`python tests/calibration.py FOLDER` prints the tables of docs/calibration.md, and resumes there.

The first network of each batch goes through the public call. For the others, `explain`'s test runs
without the fit, which it does not use, and `compare`'s runs with the first network's fit.
"""

import sys
import warnings
from functools import cache, partial
from typing import NamedTuple

import explained
import numpy as np
import pandas as pd
import published
import pytest
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.analysis.comparison import bootstrap
from maxent_ppl.analysis.comparison.grouping import usable_grouping
from maxent_ppl.analysis.comparison.nonlinear_null import NonlinearNull
from maxent_ppl.analysis.explanation.deviations import deviations_of
from maxent_ppl.analysis.explanation.subject import Split, responses_of, standard_form
from maxent_ppl.jobs.batch import run_jobs
from maxent_ppl.jobs.job import OK, Job, Outcome
from maxent_ppl.nulls.nonlinear.pinning import Pinner
from maxent_ppl.support.threads import one_blas_thread

BATCH = 50
REPLICATES = 39  # for `compare`, which then rejects at exactly 2 in 40
_APART = 0.95  # two clusters at ± this, of total variance 1, are 0.47 nats from a Gaussian


class Truth(NamedTuple):
    """A fit, its trials, and a network whose kind its neurons are given."""

    maxent: mp.NonlinearMaxEnt
    trials: mp.Trials
    template: object = None

    def network(self, layer):
        if self.maxent.task is not None:
            return self.maxent.as_network(layer)
        return layer if self.template is None else self.template.with_neurons(layer)


def _curve(targets, activation, incoming, outgoing, probes=9):
    stimuli = np.linspace(-1.5, 1.5, probes)
    points = np.column_stack([stimuli, np.ones(probes)])
    maxent = mp.solve_nonlinear(
        mp.Responses(points, np.transpose(targets(stimuli)), activation),
        incoming_variance=incoming,
        outgoing_variance=outgoing,
        tolerance=0.01,
        progress=False,
    )
    return Truth(maxent, mp.Trials(points))


def _task(task, activation, variances, tolerance):
    names = "output_variance", "input_variance", "context_variance"
    options = dict(zip(names, variances, strict=True))
    maxent = mp.solve_nonlinear(
        task, activation, **options, tolerance=tolerance, seed=99, progress=False
    )
    return Truth(maxent, mp.Trials(maxent.responses.probes))


def _recurrent(network, trials):
    core = standard_form(network)
    layer = core.as_layer()
    maxent = mp.solve_nonlinear(
        responses_of(core, trials[:400], 0),
        incoming_variance=layer.incoming_variance,
        outgoing_variance=layer.outgoing_variance,
        tolerance=1e-3,
        progress=False,
    )
    return Truth(maxent, mp.Trials(trials.inputs[:: -(-len(trials) // 100)]), core)


FITS = {
    "parabola": lambda: _curve(lambda s: [0.4 * s**2], "tanh", 2, 6),
    "two curves": lambda: _curve(
        lambda s: [0.5 * np.sin(2 * s), 0.3 * abs(s)], "tanh", [4, 2], [4, 3]
    ),
    "ReLU curve": lambda: _curve(lambda s: [0.3 * np.sin(2 * s)], "relu", 3, 6, probes=16),
    "idle inputs": lambda: Truth(explained.fit(), explained.TRIALS),
    "ReLU selection": lambda: _task(mp.input_selection(2), "relu", (4, 2.4, 2.6), 3e-3),
    "tanh selection": lambda: _task(mp.input_selection(2), "tanh", (8, 2, 2), 0.01),
    "ReLU mixture": lambda: _task(mp.Task([[1, 0.5], [-0.3, 0.6]]), "relu", (3, [3, 1.2], 2), 1e-3),
    "erf selection": lambda: _task(mp.input_selection(2), "erf", (10, 2, 1.5), 0.02),
    "strong ReLU": lambda: _task(mp.input_selection(2), "relu", (2, 1.5, 4), 0.01),
    "three contexts": lambda: _task(mp.input_selection(3), "relu", (5, 2, 2), 0.01),
    "mante_lr": lambda: _recurrent(*published.load("mante_lr")),
    "dms": lambda: _recurrent(*published.load("dms")),
}


@cache
def truth_of(name):
    return FITS[name]()


class Case(NamedTuple):
    """`neurons_are` is "independent", "pinned", or a weight with two clusters, as "w1" or "x2"."""

    call: str
    fit: str
    neurons: int
    neurons_are: str = "independent"


NULLS = [
    Case("explain", "parabola", 50),
    Case("explain", "two curves", 3000),
    Case("explain", "ReLU curve", 400),
    Case("explain", "three contexts", 60),
    Case("explain", "mante_lr", 512),
    Case("explain", "dms", 500, "pinned"),
    Case("compare", "ReLU selection", 500),
    Case("compare", "strong ReLU", 200, "pinned"),
    Case("compare", "ReLU mixture", 50, "pinned"),
    Case("compare", "erf selection", 100, "pinned"),
    Case("compare", "tanh selection", 3000),
    Case("compare", "three contexts", 150),
]
PLANTED = [
    *(Case("explain", "parabola", 3000, weight) for weight in ("w1", "x2")),
    *(Case("explain", "two curves", 3000, weight) for weight in ("w2", "x1")),
    Case("explain", "idle inputs", 3000, "x3"),
    *(Case("compare", "ReLU selection", 3000, weight) for weight in ("w1", "x1", "x3")),
]


def layers_of(case, count, seed):
    maxent, rng = truth_of(case.fit).maxent, np.random.default_rng(seed)
    total, kind = count * case.neurons, case.neurons_are
    drawn = maxent.sample(total * (3 if kind.startswith("x") else 1), rng.integers(2**63))
    x, w = drawn.incoming, drawn.outgoing.copy()
    width = np.sqrt(1 - _APART**2)
    if kind.startswith("w"):  # about the same mean given x, and with the same variance
        column = int(kind[1:]) - 1
        noise = rng.normal(_APART * rng.choice([-1, 1], total), width)
        w[:, column] = maxent.outgoing_mean(x)[:, column] + noise / np.sqrt(
            2 * maxent.alpha[column]
        )
    elif kind.startswith(
        "x"
    ):  # in its normal scores, by rejection; all else is as before, given it
        scores = stats.norm.ppf((stats.rankdata(x[:, int(kind[1:]) - 1]) - 0.5) / len(x))
        odds = sum(stats.norm.pdf(scores, c, width) for c in (-_APART, _APART))
        odds /= stats.norm.pdf(scores)
        kept = np.flatnonzero(rng.random(len(x)) * odds.max() < odds)[:total]
        x, w = x[kept], w[kept]
    parts = zip(np.split(x, count), np.split(w, count), strict=True)
    layers = [mp.Layer(*part, maxent.activation) for part in parts]
    if kind != "pinned":
        return layers
    pinner = Pinner(maxent.responses, maxent.incoming_variance, maxent.outgoing_variance)
    return [pinner.pin(layer, maxent.tolerance).layer for layer in layers]


def explain_test(network, trials, seed):
    core, split = standard_form(network), Split.of(trials, seed)
    return deviations_of(core, responses_of(core, split.fitted, seed), split.both, seed)


def compare_test(network, maxent, seed):
    null = NonlinearNull(maxent.task, maxent.activation, True, seed, False, REPLICATES)
    measured = null.measure_one(network, maxent, usable_grouping(network, None, None, None)[0])
    return bootstrap.test_of([measured], True, REPLICATES, seed, False)


@one_blas_thread()
def p_values(case, count, first_seed=0, public=True):
    """Without `public`, no network is fitted, and `compare` is given the true fit."""
    truth, seeds = truth_of(case.fit), range(first_seed, first_seed + count)
    networks = list(map(truth.network, layers_of(case, count, first_seed)))
    if case.call == "explain":
        test, whole = explain_test, partial(mp.explain, networks[0], truth.trials)
    else:
        options = {"match": "nonlinear", "replicates": REPLICATES, "surrogates": 0}
        test, whole = compare_test, partial(mp.compare, networks[0], truth.maxent.task, **options)
    with warnings.catch_warnings():  # a few hundred unpinned neurons can miss the task by chance
        warnings.filterwarnings("ignore", "The network as loaded does not perform the task")
        first = whole(seed=first_seed, progress=False) if public else truth
    given = truth.trials if case.call == "explain" else first.maxent
    found = np.array(
        [test(one, given, seed).p_value for one, seed in zip(networks, seeds, strict=True)]
    )
    if public:
        np.testing.assert_equal(found[0], first.p_value, "The study is not of the public test.")
    return found


def _batch(case, count, first_seed):
    try:
        return Outcome(OK, values={"p": p_values(case, count, first_seed)})
    except pytest.skip.Exception as absent:
        return Outcome.failure(absent)


def table_of(cases, networks, folder):
    rows = []
    for case in cases:
        p, outcomes = np.zeros(0), []
        # Networks that get no p-value are made up for.
        while np.isfinite(p).sum() < networks and len(outcomes) < 4:
            batch = min(BATCH, networks), BATCH * len(outcomes)
            job = Job({"case": case, "batch": batch}, case.fit, partial(_batch, case, *batch))
            outcomes += run_jobs([job], folder, progress=False)
            p = np.append(p, outcomes[-1].values.get("p", []))
        counts = {"networks": len(p), "no p-value": np.isnan(p).sum()}
        counts |= {f"p ≤ {level}": np.sum(p <= level) for level in (0.01, 0.05, 0.5)}
        rows.append(case._asdict() | counts)
        errors = [one.message for one in outcomes if one.status != OK]
        print(*rows[-1].values(), *errors, file=sys.stderr, flush=True)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    for cases, networks in ((NULLS, 100), (PLANTED, 20)):
        print(table_of(cases, networks, sys.argv[1]).to_string(index=False), end="\n\n")
