import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import maxent_ppl as mp
from maxent_ppl.files.roles.networks import candidates
from maxent_ppl.networks.live.equal import equal_plain

rng = np.random.default_rng(0)
TRIALS = mp.Trials(rng.normal(size=(10, 30, 3)))
J, W, B, OUT = (rng.normal(size=shape) / 3 for shape in [(9, 9), (3, 9), 9, (9, 2)])


def leaky(step, activation=jnp.tanh, late=0.0, noise=0.0):
    def function(weights, inputs, key):
        def advance(h, u):
            h += step * (-h + activation(h) @ weights["a"] + u @ weights["b"] + weights["c"])
            return h, activation(h) @ weights["d"]

        _, outputs = jax.lax.scan(advance, jnp.zeros((len(inputs), 9)), inputs.swapaxes(0, 1))
        outputs = outputs.swapaxes(0, 1).at[:, 20:].add(late)
        return outputs + noise * jax.random.normal(key, outputs.shape)

    return mp.CustomNetwork(function, {"a": J, "b": W, "c": B, "d": OUT})


@pytest.mark.slow
@pytest.mark.parametrize(("step", "activation"), [(0.37, "tanh"), (0.06, "softplus")])
def test_a_function_with_any_names_and_step(step, activation):
    network = leaky(step, getattr(jax.nn, activation))
    found = equal_plain(network, TRIALS, candidates)
    assert (found.step_size, found.activation, found.form) == (step, activation, "current")
    assert_allclose(found.recurrent, J.T)
    assert_allclose(found.run(TRIALS), network.run(TRIALS), atol=1e-5)  # an RNN runs in float32


@pytest.mark.slow
@pytest.mark.parametrize(
    "levels", [np.full(9, 0.05), np.eye(9)[0]], ids=["one level", "one neuron"]
)
def test_a_noisy_function_under_dales_law(levels):
    signs = np.where(np.arange(9) < 7, 1, -1)

    def function(weights, inputs, key):
        def advance(h, given):
            u, noise = given
            drive = jnp.tanh(h) @ (jnp.abs(weights["a"]) * signs).T + u @ weights["b"]
            h += 0.2 * (drive - h) + levels * noise
            return h, jnp.tanh(h) @ weights["d"]

        given = inputs.swapaxes(0, 1), jax.random.normal(key, (inputs.shape[1], len(inputs), 9))
        return jax.lax.scan(advance, jnp.zeros((len(inputs), 9)), given)[1].swapaxes(0, 1)

    network = mp.CustomNetwork(function, {"a": J, "b": W, "d": OUT})
    if np.ptp(levels):
        with pytest.raises(mp.InputError, match="noise that is not an RNN's"):
            equal_plain(network, TRIALS)
    else:
        found = equal_plain(network, TRIALS)
        assert_allclose(found.recurrent, np.abs(J) * signs)
        assert (found.step_size, found.noise) == (0.2, pytest.approx(0.05, rel=0.04))


def test_a_stack_of_one_layer():
    cell, dense = mp.Cell("plain", W.T, J, B, B, "relu"), mp.Dense(W.T, B, "sigmoid")
    for first, trials in [(cell, TRIALS), (dense, mp.Trials(TRIALS.inputs[0]))]:
        network = mp.StackedNetwork([first, mp.Dense(OUT.T, [1, 2])])
        found = equal_plain(network, trials)
        assert_allclose(found.run(trials), network.run(trials), atol=1e-5)
        assert equal_plain(found, None) is found


def test_a_pruned_module_that_takes_time_first():
    torch = pytest.importorskip("torch")
    from torch.nn.utils import prune

    model = torch.nn.ModuleList([torch.nn.RNN(3, 9, nonlinearity="relu"), torch.nn.Linear(9, 2)])
    prune.l1_unstructured(model[0], "weight_hh_l0", 0.5)
    network = mp.as_network(model, time_first=True, call=lambda m, x: m[1](m[0](x)[0][-1]))
    found = equal_plain(network, TRIALS, candidates)
    assert found.activation == "relu"
    assert_allclose(found.recurrent, model[0].weight_hh_l0.detach(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "reason"),
    [
        (leaky(0.2, late=0.01), "no RNN or Layer"),  # it differs only after the probes' last step
        (leaky(0.2, lambda h: jnp.clip(h, -1, 1)), "no RNN or Layer"),
        (leaky(0.2, noise=1e-3), "draws noise"),
    ],
)
def test_what_is_only_near_is_refused(network, reason):
    with pytest.raises(mp.InputError, match=f"{reason}.*sample_ensemble"):
        equal_plain(network, TRIALS, candidates)
