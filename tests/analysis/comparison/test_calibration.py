"""The test's size and power. `pytest -m slow -s` on this file prints the rates in the docs."""

import numpy as np
import pytest

import maxent_ppl as mp

N = 2000
OPTIONS = {"replicates": 39, "surrogates": 0, "progress": False}  # rejects at exactly 2 in 40


@pytest.fixture(autouse=True)
def _rough_intervals(monkeypatch):
    """They are a third of the time, and no p-value depends on them."""
    monkeypatch.setattr("maxent_ppl.analysis.comparison.intervals._RESAMPLES", 2)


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


@pytest.mark.parametrize("plant", PLANTS)
def test_planted_structure_is_named(plant):
    network = planted(mp.solve(mp.input_selection(2), 2.0), plant, 0)
    assert set(mp.compare(network, **OPTIONS).deviations.index) & set(PLANTS[plant])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contexts", "variance", "gains", "match", "networks"),
    [
        (2, 2.0, "binary", "realised", 400),
        (2, 2.0, "binary", "task", 300),
        (2, 4.0, "continuous", "realised", 300),
        (10, 3.0, "binary", "realised", 200),
    ],
)
def test_size(contexts, variance, gains, match, networks):
    maxent = mp.solve(mp.input_selection(contexts), variance, gains)
    p_values = [
        mp.compare(maxent.sample(N, seed), maxent.task, match, seed, **OPTIONS).p_value
        for seed in range(networks)
    ]
    rate = np.mean(np.array(p_values) <= 0.05)
    print(f"K = {contexts}, {gains}, {match}: rejects {rate:.1%} of {networks}")
    assert 0.02 <= rate <= 0.09


@pytest.mark.slow
@pytest.mark.parametrize("contexts", [2, 10])
@pytest.mark.parametrize("plant", PLANTS)
def test_power(plant, contexts):
    maxent = mp.solve(mp.input_selection(contexts), 3.0)
    found = [
        mp.compare(planted(maxent, plant, seed), seed=seed, **OPTIONS).p_value <= 0.05
        for seed in range(40)
    ]
    print(f"K = {contexts}, {plant.__name__}: detects {np.mean(found):.0%} of 40")
    assert np.mean(found) >= 0.9
