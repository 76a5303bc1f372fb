"""False alarms and power of `explain` and of `compare(match="nonlinear")`.

The first network of each batch goes through the public call. For the others, `explain`'s test runs
without the fit, which it does not use, and `compare`'s runs with the first network's fit.
"""

import warnings
from functools import cache, partial
from typing import NamedTuple

import explained
import numpy as np
import published
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.analysis.comparison import bootstrap
from maxent_ppl.analysis.comparison.grouping import usable_grouping
from maxent_ppl.analysis.comparison.nonlinear_null import NonlinearNull
from maxent_ppl.analysis.explanation.core import standard_form
from maxent_ppl.analysis.explanation.deviations import deviations_of
from maxent_ppl.analysis.explanation.probes import responses_of
from maxent_ppl.analysis.explanation.split import Split
from maxent_ppl.nulls.nonlinear.pinning import Pinner
from maxent_ppl.support.threads import one_blas_thread

from .study import Study, false_alarms, power, uniform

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

    def __str__(self):
        return f"{self.call}, {self.fit}, {self.neurons} neurons, {self.neurons_are}"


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
    return bootstrap.test_of(
        [measured], independent=True, replicates=REPLICATES, seed=seed, progress=False
    )


@one_blas_thread()
def p_values(case, seeds):
    truth = truth_of(case.fit)
    networks = list(map(truth.network, layers_of(case, len(seeds), seeds[0])))
    if case.call == "explain":
        test, whole = explain_test, partial(mp.explain, networks[0], truth.trials)
    else:
        options = {"match": "nonlinear", "replicates": REPLICATES, "surrogates": 0}
        test, whole = compare_test, partial(mp.compare, networks[0], truth.maxent.task, **options)
    with warnings.catch_warnings():  # a few hundred unpinned neurons can miss the task by chance
        warnings.filterwarnings("ignore", "The network as loaded does not perform the task")
        first = whole(seed=seeds[0], progress=False)
    given = truth.trials if case.call == "explain" else first.maxent
    found = [test(one, given, seed).p_value for one, seed in zip(networks, seeds, strict=True)]
    np.testing.assert_equal(found[0], first.p_value, "The study is not of the public test.")
    return found


def p_values_of_whole_calls(fit, seeds):
    """Two of the nine probes are held out, and what they ask of neurons is no extra structure."""
    maxent, trials, _ = truth_of(fit)
    return [
        mp.explain(maxent.sample(1500, seed), trials, seed, progress=False).p_value
        for seed in seeds
    ]


STUDIES = [
    *(Study(str(case), partial(p_values, case), 400, [false_alarms]) for case in NULLS),
    *(Study(str(case), partial(p_values, case), 100, [power]) for case in PLANTED),
    *(
        Study(
            f"explain, {fit}, whole calls",
            partial(p_values_of_whole_calls, fit),
            200,
            [false_alarms, uniform],
        )
        for fit in ("parabola", "two curves")
    ),
]
