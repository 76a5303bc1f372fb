import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import maxent_ppl as mp
from maxent_ppl.networks.interface import AnyNetwork

rng = np.random.default_rng(0)
U, W = rng.normal(size=(5, 4, 2)), rng.normal(size=(2, 3))
TRIALS, KEY = mp.Trials(U, U @ W), jax.random.key(0)
WEIGHTS = {"layer": (W, W > 0), "noise": 0.0}


def masked(weights, inputs, key):
    outputs = inputs @ jnp.where(weights["layer"][1], weights["layer"][0], 0)
    return outputs + weights["noise"] * jax.random.normal(key, outputs.shape)


def test_it_runs_in_the_precision_of_its_weights_and_keeps_other_leaves():
    network = pickle.loads(
        pickle.dumps(mp.CustomNetwork(masked, WEIGHTS, roles={"layer.0": "input"}))
    )
    assert isinstance(network, AnyNetwork)
    assert mp.as_network(network) is network.as_given() is network
    assert repr(network) == "CustomNetwork(masked, weights=7)"
    assert network.roles()["layer.0"].kind == "input"
    assert_allclose(network.run(TRIALS), U @ np.maximum(W, 0), rtol=1e-13)
    gradient = jax.grad(lambda w: network.function(w, U, KEY).sum())(network.weights)
    assert_allclose(gradient["layer"][0], U.sum((0, 1))[:, None] * (W > 0), rtol=1e-5)
    assert gradient["layer"][1] is None


def test_other_weights_and_seeds():
    network = mp.CustomNetwork(masked, WEIGHTS)
    noisy = network.with_weights(WEIGHTS | {"noise": 1.0})
    assert noisy == network.with_weights(network.weights | {"noise": 1.0}) != network
    assert_array_equal(noisy.run(TRIALS, 1), noisy.run(TRIALS, 1))
    assert noisy.score(TRIALS, 1) != noisy.score(TRIALS, 2)
    with pytest.raises(mp.InputError, match="not a weight"):
        network.with_weights(WEIGHTS | {"layer": (W, W < 0)})


def test_probabilities_become_logits_for_labels():
    trials = mp.Trials(U, labels=rng.integers(3, size=(5, 4)))
    network = mp.CustomNetwork(lambda w, u, key: jax.nn.softmax(u @ w), W)
    assert_allclose(network.run(trials), softmax(U @ W, -1))
    logits = network.functions_for(trials)[0](W, U, KEY)
    assert trials.loss(logits) == pytest.approx(trials.loss(U @ W), rel=1e-5)


@pytest.mark.parametrize(
    ("function", "weights", "message"),
    [
        (W, masked, "must be callable"),
        (masked, {"w": np.arange(3)}, "no floating-point"),
        (masked, {"w": np.nan * W}, "w has 6 NaN"),
        (lambda w, u: u @ w, W, "TypeError"),
        (lambda w, u, key: u @ np.asarray(w), W, "jax.numpy in place of NumPy"),
        (lambda w, u, key: (u @ w, u), W, "Return one array"),
        (lambda w, u, key: (u @ w).swapaxes(0, 1), W, "trials first"),
        (lambda w, u, key: jnp.cumsum(u @ w, 0), W, "other trials"),
        (lambda w, u, key: jnp.round(u @ w), W, "no gradient"),
    ],
)
def test_refusals(function, weights, message):
    with pytest.raises(mp.InputError, match=message):
        mp.CustomNetwork(function, weights).functions_for(TRIALS)


def test_what_is_no_model_is_refused():
    with pytest.raises(mp.InputError, match="CustomNetwork.*read_network"):
        mp.as_network(masked)


def test_saving_says_what_to_keep(tmp_path):
    with pytest.raises(mp.InputError, match="Save its weights"):
        mp.save(mp.CustomNetwork(masked, WEIGHTS), tmp_path / "network.nc")


@pytest.mark.parametrize(
    ("shapes", "axes"),
    [
        ({"output": (1, 8)}, [1]),
        ({"output": (8,), "input": (3, 8)}, [0, 1]),
        ({"output": (1, 8), "recurrent": (8, 8), "input": (8, 20)}, [1, 0, 0]),
        ({"output": (8, 10), "input": (20, 8)}, [0, 1]),
        ({"output": (10, 4), "hidden": (4, 6), "input": (6, 20)}, [1, 0, 0]),
        ({"left": (8, 2), "right": (2, 8)}, [0, 1]),
    ],
)
def test_a_kind_of_role_takes_its_axis_from_the_sizes(shapes, axes):
    weights = {kind: np.ones(shape) for kind, shape in shapes.items()}
    network = mp.CustomNetwork(masked, weights, roles={kind: kind for kind in shapes})
    assert [role.neuron_axis for role in network.roles().values()] == axes


def test_noise_that_ignores_the_key_gets_a_warning():
    def frozen(w, u, key):
        return u @ w + jax.random.normal(jax.random.key(0), (*u.shape[:2], 3))

    with pytest.warns(mp.MaxEntWarning, match="place in the batch"):
        mp.CustomNetwork(frozen, W).run(TRIALS)


def test_it_is_probed_and_run_with_products_in_full_precision():
    seen = set()

    def function(w, u, key):
        seen.add(jax.config.jax_default_matmul_precision)
        return u @ w

    with jax.default_matmul_precision("tensorfloat32"):
        network = mp.CustomNetwork(function, W)
        network.functions_for(TRIALS), network.run(TRIALS)
    assert seen == {"highest"}
