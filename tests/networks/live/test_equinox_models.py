import jax
import jax.numpy as jnp
import pytest
from live_models import KEY, TRIALS, U, check_against_own, check_noise, kinds
from numpy.testing import assert_allclose

import maxent_ppl as mp

eqx = pytest.importorskip("equinox")


class OneTrial(eqx.Module):
    cell: eqx.nn.GRUCell
    out: eqx.nn.Linear
    drop: eqx.nn.Dropout
    mask: jax.Array
    noise: float

    def __init__(self, noise=0.0):
        self.cell, self.out = eqx.nn.GRUCell(3, 4, key=KEY), eqx.nn.Linear(4, 2, key=KEY)
        self.drop, self.mask, self.noise = eqx.nn.Dropout(), jnp.array([1.0, 0, 1, 1]), noise

    def __call__(self, inputs, *, key):
        _, rates = jax.lax.scan(lambda h, u: (self.cell(u, h),) * 2, jnp.zeros(4), inputs)
        rates = self.drop(rates, key=key) + self.noise * jax.random.normal(key, rates.shape)
        return jax.vmap(self.out)(self.mask * rates)


class Batch(eqx.Module):
    weights: jax.Array

    def __call__(self, inputs):
        return jnp.einsum("nti,io->nto", inputs, self.weights).cumsum(1)


@pytest.mark.slow
def test_a_module_for_one_trial():
    module = OneTrial()
    run = eqx.filter_jit(lambda m: jax.vmap(lambda u: eqx.nn.inference_mode(m)(u, key=KEY))(U))
    network = mp.as_network(module)
    check_against_own(network, module, run)
    assert "mask" not in network.weights
    assert list(kinds(network).values()) == ["input", "recurrent", "output"]


def test_the_activity_is_offered_only_where_the_readout_is_linear():
    model = eqx.nn.MLP(3, 2, 5, 1, key=KEY)
    network, trials = mp.as_network(model), mp.Trials(U[0])
    rates = network.functions_for(trials)[1](network.weights, U[0], KEY)
    assert_allclose(rates, jax.nn.relu(jax.vmap(model.layers[0])(U[0])), atol=1e-6)
    squashed = eqx.nn.MLP(3, 2, 5, 1, final_activation=jnp.tanh, key=KEY)
    assert mp.as_network(squashed).functions_for(trials)[1] is None


@pytest.mark.slow
def test_each_trial_has_noise_of_its_own():
    network = mp.as_network(OneTrial(noise=1.0))
    check_noise(network)
    first, second, *_ = network.run(mp.Trials(0 * U))
    assert (first != second).all()


@pytest.mark.slow
def test_modules_for_a_batch_for_one_step_and_with_state():
    batch, step = Batch(jnp.asarray(U[0])), eqx.nn.Linear(3, 3, key=KEY)
    assert_allclose(mp.as_network(batch).run(TRIALS), batch(U), atol=1e-5)
    assert_allclose(mp.as_network(step).run(TRIALS), U @ step.weight.T + step.bias, atol=1e-5)
    norm, state = eqx.nn.make_with_state(eqx.nn.BatchNorm)(3, "batch", mode="batch")
    _, state = jax.vmap(norm, (0, None), (0, None), axis_name="batch")(U[:, 0], state)
    expected = jax.vmap(lambda u: norm(u, state, inference=True)[0])(U[:, 1])
    assert_allclose(mp.as_network(norm, state).run(mp.Trials(U[:, 1])), expected, atol=1e-5)
