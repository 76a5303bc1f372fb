import dataclasses

import numpy as np
import pytest
from scipy import stats

import maxent_ppl as mp

NULL_MODELS = [mp.surrogate, mp.gaussian_control]


@pytest.fixture(scope="module")
def maxent():
    task = mp.Task([[1.0, 0.2, 0.0], [-0.3, 0.8, 0.5]])
    return mp.solve(task, output_variance=3.0, input_variance=[2.0, 3.0, 1.0])


@pytest.fixture(scope="module")
def rnn():
    return mp.maxent_rnn(1024)


def assert_same_constraints(left, right):
    for name in ("gains", "coupling", "output_variance", "input_variance"):
        np.testing.assert_allclose(getattr(left, name), getattr(right, name), atol=1e-9)


@pytest.mark.parametrize("activation", [None, "relu", "erf"])
def test_keeps_the_constraints_and_redraws_the_rest(maxent, activation):
    network = maxent.sample(2000, activation=activation)
    redrawn = mp.surrogate(network)
    assert_same_constraints(redrawn, network)
    np.testing.assert_array_equal(redrawn.context_weights, network.context_weights)
    assert abs(np.corrcoef(redrawn.output_weights, network.output_weights)[0, 1]) < 0.1
    np.testing.assert_allclose(redrawn(np.zeros(3), [0, 1]), 0, atol=1e-12)


def test_structure_beyond_the_constraints_gives_way_to_maxent(maxent):
    drawn = maxent.sample(10_000)
    w, I, D = np.sign(drawn.output_weights) * 2, drawn.input_weights.copy(), drawn.gains
    I[:, 2] = I[:, 0]
    network = mp.Network(w, I, D)
    redrawn = mp.surrogate(network)
    fitted = mp.solve(
        mp.Task(network.coupling),
        gains=D,
        output_variance=network.output_variance,
        input_variance=network.input_variance,
    )
    weights = np.column_stack([redrawn.output_weights, redrawn.input_weights])
    white = np.linalg.solve(np.linalg.cholesky(fitted.covariance(D)), weights[..., None])[..., 0]
    np.testing.assert_allclose(np.cov(white.T), np.eye(4), atol=4 * np.sqrt(2 / 10_000))
    assert stats.kstest(white[:, 0], "norm").pvalue > 1e-3


def test_recurrent_surrogate_keeps_the_linearisation_and_the_performance(rnn):
    mirror = dataclasses.replace(rnn, m=-rnn.m, n=-rnn.n, output_weights=rnn.m)
    redrawn = mp.surrogate(mirror)
    assert_same_constraints(redrawn.linearize(), mirror.linearize())
    np.testing.assert_array_equal(redrawn.context_weights, rnn.context_weights)
    assert redrawn.output_weights is None
    assert redrawn.accuracy(trials=200) > 0.95
    assert mp.gaussian_control(mirror).accuracy(trials=200) < 0.85


def test_a_fixed_point_far_from_zero_is_reported(rnn):
    biased = dataclasses.replace(rnn, context_weights=rnn.context_weights + 0.1 * rnn.n[:, None])
    with pytest.warns(mp.MaxEntWarning, match="gains differ"):
        redrawn = mp.surrogate(biased)
    np.testing.assert_allclose(redrawn.linearize().coupling, biased.linearize().coupling, atol=1e-9)


def test_contexts_with_equal_gains_and_weights_of_unlike_scale(maxent):
    drawn = maxent.sample(300)
    scale = np.array([1e-5, 1, 1e5])
    network = mp.Network(drawn.output_weights, drawn.input_weights * scale, drawn.gains[:, [0, 0]])
    redrawn = mp.surrogate(network)
    np.testing.assert_allclose(redrawn.coupling, network.coupling, rtol=1e-8)
    np.testing.assert_allclose(redrawn.input_variance, network.input_variance, rtol=1e-8)


def test_control_has_the_mean_and_covariance_of_all_weights():
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(20_000, 6)) @ rng.standard_normal((6, 6))
    rnn = mp.RankOneRNN(weights[:, 0], weights[:, 1], weights[:, 2:4], weights[:, 4:])
    control = mp.gaussian_control(rnn)
    drawn = np.column_stack([control.m, control.n, control.input_weights, control.context_weights])
    white = np.linalg.solve(np.linalg.cholesky(np.cov(weights.T)), (drawn - weights.mean(0)).T)
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=4 * np.sqrt(2 / 20_000))
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


def test_control_of_bare_gains_cannot_tell_contexts_apart(maxent):
    network = maxent.sample(20_000)
    control = mp.gaussian_control(network)
    np.testing.assert_array_equal(control.gains, network.gains)
    overlap = network.output_weights @ network.input_weights / network.neurons
    np.testing.assert_allclose(
        control.coupling, np.outer(network.gains.mean(0), overlap), atol=0.07
    )


@pytest.mark.parametrize("null_model", NULL_MODELS)
def test_seeds_types_and_settings(maxent, null_model):
    class Subclass(mp.Network):
        pass

    drawn = maxent.sample(200, activation="relu")
    network = Subclass(
        drawn.output_weights, drawn.input_weights, None, drawn.context_weights, "relu"
    )
    result = null_model(network, seed=5)
    assert type(result) is mp.Network
    assert (result.activation, result.settings["seed"]) == ("relu", 5)
    assert result == null_model(network, seed=5)
    assert not np.allclose(result.output_weights, null_model(network, seed=6).output_weights)
    with pytest.raises(mp.InputError, match="Network or a RankOneRNN"):
        null_model(maxent)


def test_too_few_neurons(maxent):
    with pytest.raises(mp.InputError, match="too few to redraw"):
        mp.surrogate(maxent.sample(7))
