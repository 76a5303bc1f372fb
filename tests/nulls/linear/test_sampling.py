import jax
import numpy as np
import oracles
import pytest
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.support import limits

MIXING = mp.Task([[1.0, 0.5], [-0.5, 1.0], [0.3, -0.8]])
N = 200_000


def selection(contexts, variance, gains="binary"):
    return mp.solve(mp.input_selection(contexts), variance, gains)


@pytest.mark.parametrize(
    "case",
    [
        (mp.input_selection(2), 2.0, "binary"),
        (mp.input_selection(14), 2.5, "binary"),
        (mp.input_selection(2), 4.0, "continuous"),
        (mp.input_selection(5), 10.0, "continuous"),
        (MIXING, 3.0, "binary"),
        (mp.Task(np.linspace(-1, 1, 26).reshape(13, 2)), 6.0, "binary"),
        (MIXING, 8.0, "continuous"),
        (MIXING, 9.0, np.random.default_rng(0).random((60, 3))),
    ],
)
def test_samples_meet_the_constraints_and_the_entropy(case):
    maxent = mp.solve(*case)
    network = maxent.sample(N // 2, seed=1)
    w, I, D = network.output_weights[:, None], network.input_weights, network.gains
    z = [
        oracles.z_scores(np.hstack([w, I]) ** 2, maxent.variance),
        oracles.z_scores((w * D)[:, :, None] * I[:, None], maxent.coupling).ravel(),
        oracles.z_scores(maxent.log_prob(w[:, 0], I, D), -maxent.entropy),
    ]
    assert np.abs(np.hstack(z)).max() < 4.5


@pytest.mark.parametrize(("K", "variance"), [(3, 1.6), (12, 1.9), (13, 1.9)])
def test_binary_counts_and_contexts(K, variance):
    maxent = selection(K, variance)
    D = maxent.sample(N).gains
    p, _ = oracles.count_distribution(maxent)
    counts = np.bincount(D.sum(1).astype(int), minlength=K + 1)
    assert stats.chisquare(counts, N * p).pvalue > 1e-4
    assert np.abs(oracles.z_scores(D, p @ np.arange(K + 1) / K)).max() < 4.5


@pytest.mark.parametrize(("K", "factor"), [(1, 1.001), (2, 1.000001), (2, 1.05), (3, 1.001)])
def test_continuous_gains_near_the_bound(K, factor):
    maxent = selection(
        K, factor * mp.min_variance(mp.input_selection(K), "continuous"), "continuous"
    )
    D = maxent.sample(N).gains
    for split in (0.02, 0.5, 0.98):
        exact = maxent.population_moments(split=split)
        counts = np.bincount(exact.grouping.membership(D), minlength=len(exact.fraction))
        assert stats.chisquare(counts, N * exact.fraction).pvalue > 1e-4
    # Weighting by √(1 - Q) must undo the density and leave uniform gains.
    weight = np.sqrt(1 - maxent.Q(D))[:, None]
    assert np.abs(oracles.z_scores(weight * (D * (1 - D) - 1 / 6), 0)).max() < 4.5


def test_seeds(monkeypatch):
    maxent = selection(10, 2.0)
    network = maxent.sample(20_000, seed=7)
    assert network == maxent.sample(20_000, jax.random.key(7))
    assert network == maxent.sample(20_000, jax.random.PRNGKey(7))
    assert len(np.unique(network.output_weights)) == 20_000
    assert not np.isin(maxent.sample(20_000, 8).output_weights, network.output_weights).any()
    monkeypatch.setattr(limits, "cores", lambda: 1)
    assert network == maxent.sample(20_000, seed=7)


def test_fixed_gains_are_kept_in_order():
    gains = np.random.default_rng(0).random((60, 3))
    np.testing.assert_array_equal(mp.solve(MIXING, 9.0, gains).sample().gains, gains)


def test_the_error_falls_as_the_inverse_root_of_n():
    maxent, sizes = selection(2, 2.0), [100, 1000, 10_000]
    u = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    errors = [
        np.sqrt(np.mean([(maxent.sample(n, seed)(u, 0) - u[:, 0]) ** 2 for seed in range(200)]))
        for n in sizes
    ]
    # Each error is known to about 4%, so the slope to about 0.012.
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize(
    ("gains", "activation"),
    [("binary", "relu"), ("binary", "tanh"), ("continuous", "erf"), ("continuous", "tanh")],
)
def test_a_non_linear_network_approaches_the_task_for_small_stimuli(gains, activation):
    maxent = selection(2, 4.0, gains)
    network = maxent.sample(5000, pinned=True, activation=activation)
    rebuilt = mp.Network(
        network.output_weights, network.input_weights, None, network.context_weights, activation
    )
    np.testing.assert_allclose(rebuilt.gains, maxent.sample(5000).gains, atol=1e-9)
    u = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    errors = [np.abs(network(size * u, 1) / size - u[:, 1]).max() for size in (1, 0.03, 0.001)]
    assert errors[2] < errors[1] / 3 < errors[0] / 9
    assert errors[2] < 0.01


def test_pinned_samples_are_exact_and_keep_their_variances():
    maxent = mp.solve(MIXING, output_variance=6.0, input_variance=[2.0, 3.0])
    network = maxent.sample(50_000, pinned=True, activation="relu")
    np.testing.assert_allclose(network.coupling, MIXING.target, atol=1e-12)
    np.testing.assert_allclose(network([0.0, 0.0], np.arange(3)), 0, atol=1e-12)
    squares = np.column_stack([network.output_weights, network.input_weights]) ** 2
    assert np.abs(oracles.z_scores(squares, [6, 2, 3])).max() < 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"neurons": 0}, "neurons"),
        ({}, "neurons"),
        ({"neurons": 10**10}, "limit"),
        ({"neurons": 10**9}, "memory"),
        ({"neurons": 5, "pinned": True}, "Cannot pin"),
        ({"neurons": 5, "seed": -1}, "seed"),
        ({"neurons": 5, "seed": 0.5}, "seed"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mp.InputError, match=message):
        selection(1000, 3.0).sample(**arguments)


def test_pinning_a_small_network_does_not_inflate_its_inputs():
    maxent = selection(10, 2.0)
    variances = [maxent.sample(400, seed, pinned=True).input_variance.mean() for seed in range(30)]
    assert abs(oracles.z_scores(np.array(variances), 2.0)) < 4
    with pytest.warns(mp.MaxEntWarning, match="distorts"):
        maxent.sample(60, pinned=True)
