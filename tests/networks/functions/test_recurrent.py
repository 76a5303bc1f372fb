"""The tuned gradients against a plain scan of the documented equations, and their noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.networks.functions.elements import ACTIVATIONS
from maxent_ppl.networks.functions.noise import normal_steps, quantile

N, KEY = 6, jax.random.key(0)
rng = np.random.default_rng(0)
m, n, W, w = rng.normal(size=(4, N, 2))
b, h0 = rng.normal(size=(2, N))
J = rng.normal(size=(N, N)) / N**0.5
OWN_STEPS, INPUTS = rng.uniform(0.1, 1, N), rng.normal(size=(3, 5, 2))
FULL, LOW = mp.RNN(J, W, w, b, [1, 2], h0), mp.RNN(None, W, w, b, [1, 2], h0, m=m, n=n)


def plain(rnn, weights):
    phi, a, b = ACTIVATIONS[rnn.activation], rnn.step_size, weights["biases"]
    J = weights["recurrent"] if "recurrent" in weights else weights["m"] @ weights["n"].T / N

    def step(h, u):
        drive = u @ weights["input_weights"].T + b
        if rnn.form == "rate":
            h = h + a * (-h + phi(h @ J.T + drive))
            return h, h
        h = h + a * (-h + phi(h) @ J.T + drive)
        return h, {"rates": phi(h), "state": h, "unbiased-rates": phi(h - b)}[rnn.readout]

    first = jnp.tile(weights["initial_state"], (len(INPUTS), 1))
    read = jax.lax.scan(step, first, INPUTS.swapaxes(0, 1))[1].swapaxes(0, 1)
    return read @ weights["output_weights"] / N + weights["output_biases"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "rnn",
    [
        FULL.replace(activation="relu", step_size=OWN_STEPS),
        FULL.replace(form="rate", step_size=1),
        FULL.replace(activation="erf", readout="state"),
        LOW.replace(activation="softplus", readout="unbiased-rates"),
        LOW.replace(activation="sigmoid", form="rate", step_size=OWN_STEPS),
        LOW.replace(activation="rectified-tanh", step_size=1),
    ],
    ids=repr,
)
def test_gradients_are_those_of_a_plain_scan_and_of_finite_differences(rnn):
    def gradient(function):
        return jax.jit(jax.value_and_grad(lambda weights: jnp.sin(function(weights)).sum()))

    ours, weights = gradient(lambda weights: rnn.function(weights, INPUTS, KEY)), rnn.weights
    along = {name: 1e-6 * np.cos(7 * array) for name, array in weights.items()}
    with jax.enable_x64(True):
        found, expected = ours(weights), gradient(lambda weights: plain(rnn, weights))(weights)
        ends = [ours({k: x + s * along[k] for k, x in weights.items()})[0] for s in (1, -1)]
        found, expected, ends = jax.device_get((found, expected, ends))
    jax.tree.map(lambda *pair: assert_allclose(*pair, atol=1e-12), found, expected)
    change = sum(np.sum(found[1][name] * along[name]) for name in weights)
    assert_allclose((ends[0] - ends[1]) / 2, change, rtol=1e-6)


@pytest.mark.slow
def test_curvature_can_be_taken():
    def curvature(function):
        def loss(scale):
            return (function({name: scale * x for name, x in FULL.weights.items()}) ** 2).sum()

        return jax.jit(jax.hessian(loss))(1.0)

    ours = curvature(lambda weights: FULL.function(weights, INPUTS, KEY))
    assert_allclose(ours, curvature(lambda weights: plain(FULL, weights)), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rnn", [FULL.replace(form="rate"), LOW], ids=repr)
def test_noise_repeats_with_its_key_and_acts_as_in_run(rnn):
    rnn, inputs = rnn.replace(noise=0.5), np.repeat(INPUTS[:1], 5000, axis=0)
    function = jax.jit(rnn.function)
    outputs = function(rnn.weights, inputs, KEY)
    assert_array_equal(outputs, function(rnn.weights, inputs, KEY))
    assert not np.allclose(outputs, function(rnn.weights, inputs, jax.random.key(1)))
    tests = stats.ks_2samp(np.asarray(outputs), rnn.run(mp.Trials(inputs)))
    assert tests.pvalue.min() > 1e-3 / tests.pvalue.size


def test_quantiles_are_normal_into_the_tails():
    odd = np.unique(np.geomspace(1, 2**24 - 1, 2000).astype(int) | 1)
    odd = np.concatenate([odd, 2**24 - odd, -odd, odd - 2**24])
    found = jax.jit(quantile)((odd << 7).astype(np.uint32))
    assert_allclose(found, stats.norm.ppf((1 + odd / 2**24) / 2), rtol=3e-5)


def test_noise_is_independent_between_steps_and_between_entries():
    words, normals = normal_steps(KEY, 1000, (10, 100))
    noise = np.asarray(jax.jit(jax.vmap(normals))(words), float).reshape(1000, 1000)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    for values in (noise, noise.T, noise**2, noise.T**2):
        correlations = np.corrcoef(values)[np.triu_indices(1000, 1)] * 999**0.5
        assert abs(correlations.std() - 1) < 4 / (2 * len(correlations)) ** 0.5
        assert np.abs(correlations).max() < 7
    for sums in (noise.sum(0), noise.sum(1)):
        assert stats.kstest(sums / 1000**0.5, "norm").pvalue > 1e-3
