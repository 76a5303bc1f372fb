import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from live_models import KEY, TRIALS, U, check_against_own, check_noise, kinds, norm_of, redrawn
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


def test_the_activity_is_what_the_readout_reads():
    model = eqx.nn.MLP(3, 2, 5, 1, final_activation=jnp.tanh, key=KEY)
    network, trials = mp.as_network(model), mp.Trials(U[0])
    rates = network.functions_for(trials)[1](network.weights, U[0], KEY)
    assert_allclose(rates, jax.nn.relu(jax.vmap(model.layers[0])(U[0])), atol=1e-6)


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


class Formula(eqx.Module):
    weights: jax.Array
    then: object = eqx.field(static=True)

    def __call__(self, inputs, *, key):
        return self.then(inputs @ self.weights, key)


@pytest.mark.parametrize(
    ("then", "rival"),
    [
        (lambda h, key: h.cumsum(1), "a batch"),
        (lambda h, key: h[:, -1], "a batch"),
        (lambda h, key: (h + jax.random.normal(key, h.shape)).cumsum(1), "a batch"),
        (lambda h, key: h / jnp.linalg.norm(h), "one step"),
    ],
)
def test_two_readings_that_differ_are_asked_about(then, rival):
    with pytest.raises(mp.InputError, match=f"as if for {rival}.*call="):
        mp.as_network(Formula(jnp.asarray(U[0]), then)).run(TRIALS)


@pytest.mark.slow
def test_readings_that_agree_or_are_ruled_out_need_no_question():
    summed = Formula(jnp.asarray(U[0]), lambda h, key: h.cumsum(0))
    assert_allclose(mp.as_network(summed).run(TRIALS), (U @ U[0]).cumsum(1), atol=1e-5)
    noisy = Formula(jnp.asarray(U[0]), lambda h, key: h + jax.random.normal(key, h.shape))
    check_noise(mp.as_network(noisy))


class Step(eqx.Module):
    cell: eqx.nn.GRUCell

    def __call__(self, inputs, hidden):
        hidden = self.cell(inputs, hidden)
        return hidden[:2], hidden

    def initial_state(self):
        return jnp.ones(4)


@pytest.mark.slow
def test_a_module_of_one_step_starts_from_its_own_state():
    module, hidden, expected = Step(eqx.nn.GRUCell(3, 4, key=KEY)), jnp.ones((4, 4)), []
    for now in U.swapaxes(0, 1):
        hidden = jax.vmap(module.cell)(now, hidden)
        expected.append(hidden[:, :2])
    assert_allclose(mp.as_network(module).run(TRIALS), np.stack(expected, 1), atol=1e-6)


class Flagged(eqx.Module):
    weights: jax.Array
    drop: eqx.nn.Dropout
    always: bool = eqx.field(static=True)
    training: bool = eqx.field(static=True, default=True)

    def __call__(self, x, *, key):
        return self.drop(x @ self.weights, key=key, inference=not (self.training or self.always))


def test_dropout_is_turned_off_by_a_field_or_else_gets_a_warning():
    module, stuck = (Flagged(jnp.asarray(U[0]), eqx.nn.Dropout(), on) for on in (False, True))
    assert_allclose(mp.as_network(module).run(mp.Trials(U[1])), U[1] @ U[0], atol=1e-6)
    assert module.training
    with pytest.warns(mp.MaxEntWarning, match="dropout stays on"):
        mp.as_network(stuck).run(mp.Trials(U[1]))


@pytest.mark.slow
def test_every_draw_has_the_spectral_norm_of_the_module():
    layer = eqx.nn.Linear(9, 9, use_bias=False, key=KEY)
    module, state = eqx.nn.make_with_state(eqx.nn.SpectralNorm)(layer, "weight", key=KEY)

    def norm(module):
        return norm_of(
            jax.vmap(lambda x: module(x, jax.tree.map(jnp.copy, state), inference=True)[0]), 9
        )

    draw = pickle.loads(pickle.dumps(redrawn(mp.as_network(module, state))))
    assert norm(module) == pytest.approx(1, abs=0.05)
    assert norm_of(lambda x: draw.run(mp.Trials(x)), 9) == pytest.approx(norm(module), rel=1e-5)
    assert norm(draw.as_given()) == pytest.approx(norm(module), rel=1e-5)
