"""False alarms and power of `compare`'s parametric bootstrap."""

from functools import partial
from unittest import mock

import numpy as np

import maxent_ppl as mp

from .study import Study, false_alarms, power

N = 2000
OPTIONS = {"replicates": 39, "surrogates": 0, "progress": False}  # rejects at exactly 2 in 40
NULLS = [  # contexts, variance, gains and match
    (2, 2.0, "binary", "realised"),
    (2, 2.0, "binary", "task"),
    (2, 4.0, "continuous", "realised"),
    (10, 3.0, "binary", "realised"),
]


def compared(network, *arguments, **options):
    """The intervals are a third of the time, and no p-value depends on them."""
    with mock.patch("maxent_ppl.analysis.comparison.intervals._RESAMPLES", 2):
        return mp.compare(network, *arguments, **options, **OPTIONS)


def hidden_clusters(noise, w, rng):
    """Two halves in which the first input follows w with opposite signs."""
    side = rng.choice([-1, 1], len(w))
    noise[:, 0] = 0.5 * side * w + np.sqrt(0.75) * noise[:, 0]


def separated_clusters(noise, w, rng):
    """Two humps in the first input, 2.7 of their own standard deviations apart."""
    noise[:, 0] = 0.8 * rng.choice([-1, 1], len(w)) + 0.6 * noise[:, 0]


def heavy_tails(noise, w, rng):
    noise[:] = rng.standard_t(8, noise.shape) / np.sqrt(8 / 6)


def input_correlation(noise, w, rng):
    noise[:, 1] = 0.15 * noise[:, 0] + np.sqrt(1 - 0.15**2) * noise[:, 1]


PLANTS = {
    hidden_clusters: ("hidden clusters", "shared scale"),
    separated_clusters: ("uneven tails of I",),
    heavy_tails: ("tails of I", "uneven tails of I"),
    input_correlation: ("input correlations", "largest input correlation"),
}


def planted(maxent, plant, seed):
    """A network that keeps the constraints, with its inputs' noise reshaped by `plant`."""
    sample, rng = maxent.sample(N, seed), np.random.default_rng(seed)
    w, D = sample.output_weights, sample.gains
    noise = rng.normal(size=(N, maxent.inputs))
    plant(noise, w * np.sqrt(2 * maxent.alpha * (1 - maxent.Q(D))), rng)
    mean = w[:, None] * (D @ maxent.gamma.T) / (2 * maxent.beta)
    return mp.Network(w, mean + noise / np.sqrt(2 * maxent.beta), D)


def null_p_values(contexts, variance, gains, match, seeds):
    maxent = mp.solve(mp.input_selection(contexts), variance, gains)
    return [compared(maxent.sample(N, seed), maxent.task, match, seed).p_value for seed in seeds]


def planted_p_values(contexts, plant, seeds):
    maxent = mp.solve(mp.input_selection(contexts), 3.0)
    return [compared(planted(maxent, plant, seed), seed=seed).p_value for seed in seeds]


STUDIES = [
    *(
        Study(
            f"bootstrap, {contexts} contexts, {gains}, {match}",
            partial(null_p_values, contexts, variance, gains, match),
            1000,
            [partial(false_alarms, least_rate=0.02)],
        )
        for contexts, variance, gains, match in NULLS
    ),
    *(
        Study(
            f"bootstrap, {contexts} contexts, {plant.__name__}",
            partial(planted_p_values, contexts, plant),
            200,
            [power],
        )
        for plant in PLANTS
        for contexts in (2, 10)
    ),
]
