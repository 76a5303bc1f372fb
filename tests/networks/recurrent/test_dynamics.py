import numpy as np
import pytest
from scipy import special, stats

import maxent_ppl as mp
from maxent_ppl.networks.recurrent.dynamics import integrate, integrate_together, normal_noise
from maxent_ppl.support import limits

PHI = {
    "tanh": np.tanh,
    "relu": lambda x: x * (x > 0),
    "erf": lambda x: np.sqrt(np.pi) / 2 * special.erf(x),
}


@pytest.mark.parametrize("activation", PHI)
def test_simulation_matches_the_full_recurrent_matrix(activation):
    rng = np.random.default_rng(0)
    m, n, out = rng.standard_normal((3, 30))
    I, H = rng.standard_normal((2, 30, 3))
    run = mp.RankOneRNN(m, n + m, I, H, activation, out).simulate(
        mp.DecisionTask(neuron_noise=0), trials=4
    )
    phi, J = PHI[activation], np.outer(m, n + m) / 30
    for trial, context in enumerate(run["context"].values):
        h, expected = np.zeros(30), []
        for step, u in enumerate(run["stimuli"].values[trial]):
            h = h + 0.2 * (-h + J @ phi(h) + I @ u + (5 <= step <= 66) * H[:, context])
            expected.append([(n + m) @ phi(h) / 30, out @ phi(h) / 30])
        found = np.column_stack([run["kappa"][trial], run["output"][trial]])
        np.testing.assert_allclose(found, expected, atol=2e-5)


def test_neuron_noise_is_independent_and_of_the_stated_size():
    """With nothing else driving them, neurons are AR(1) processes, and tanh is nearly linear."""
    neurons, trials, zeros = 301, 1000, np.zeros((301, 1))
    rnn = mp.RankOneRNN(zeros[:, 0], np.ones(neurons), zeros, zeros)
    last = rnn.simulate(mp.DecisionTask(neuron_noise=0.01), trials)["kappa"].values[:, -1]
    assert len(np.unique(last)) > 0.99 * trials
    assert stats.kstest(last / (0.01 / np.sqrt((1 - 0.8**2) * neurons)), "norm").pvalue > 1e-3


def test_networks_that_share_their_noise_run_as_they_do_alone():
    rnns = [mp.maxent_rnn(3000, seed=seed).as_rnn() for seed in range(3)]
    inputs = mp.DecisionTask().trials(50, 2, 2).inputs  # three blocks, the last one short
    for rnn, together in zip(rnns, integrate_together(rnns, inputs, 5), strict=True):
        np.testing.assert_array_equal(together.output, integrate(rnn, inputs, 5).output)


def test_noise_is_normal_into_the_tails():
    noise = normal_noise(np.random.default_rng(0), 2.0, 1_000_001) / 2
    assert noise.shape == (1_000_001,)
    assert stats.kstest(noise, "norm").pvalue > 1e-3
    expected = 2 * stats.norm.sf(3.5) * noise.size
    assert abs((np.abs(noise) > 3.5).sum() - expected) < 4 * np.sqrt(expected)
    assert abs(np.corrcoef(noise[:500_000] ** 2, noise[500_001:] ** 2)[0, 1]) < 4 / 500_000**0.5


def test_a_seed_repeats_on_any_number_of_cores(monkeypatch):
    rnn = mp.maxent_rnn(2048)
    first = rnn.simulate(trials=70, seed=3)
    monkeypatch.setattr(limits, "cores", lambda: 1)
    assert first.identical(rnn.simulate(trials=70, seed=3))
    assert not first.equals(rnn.simulate(trials=70, seed=4))


def test_overflow_is_an_error_not_an_accuracy():
    with pytest.raises(mp.InputError, match="overflowed"):
        mp.RankOneRNN([100.0], [100.0], [[1.0]], [[1.0]], "relu").accuracy(trials=4)
