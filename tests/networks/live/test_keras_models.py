"""On the backend that KERAS_BACKEND names, or JAX; a slow test runs them again on the others."""

import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pytest
from live_models import TRIALS, U, check_against_own, check_noise, kinds, redrawn
from numpy.testing import assert_allclose, assert_array_equal

import maxent_ppl as mp
from maxent_ppl.networks.live.fixed_arrays import under_names
from maxent_ppl.support.tensors import without_tensors

os.environ.setdefault("KERAS_BACKEND", "jax")
keras = pytest.importorskip("keras")
layers = keras.layers


def cubed(x):
    return x**3


class Noisy(keras.Model):
    def __init__(self, size=1.0, **options):
        super().__init__(**options)
        self.size, self.out, self.seeds = size, layers.Dense(2), keras.random.SeedGenerator(0)

    def build(self, shape):
        self.out.build(shape)

    def call(self, x):
        return self.out(
            x + float(np.sum(self.size)) * keras.random.normal(x.shape, seed=self.seeds)
        )


def outputs_of(model):
    return np.asarray(without_tensors(model(U, training=False)))


@pytest.mark.slow
def test_a_functional_model():
    keras.utils.set_random_seed(0)
    x = keras.Input((None, 3))
    h = layers.Dense(5, activation=cubed, trainable=False, name="frozen")(x)
    h = layers.GRU(4, return_sequences=True, dropout=0.5, name="gru")(h)
    h = layers.BatchNormalization(moving_mean_initializer="ones", name="norm")(h)
    model = keras.Model(x, layers.Dense(3, name="out")(h) + x)
    network, state = mp.as_network(model), random.getstate()
    check_against_own(network, model, outputs_of)
    assert random.getstate() == state
    assert not any(name.startswith(("frozen", "norm.moving")) for name in network.weights)
    assert list(kinds(network).values())[:3] == ["hidden", "recurrent", "output"]
    assert network.roles()["gru.gru_cell.bias"][1:3] == (1, ("update", "reset", "candidate"))

    before = network.run(TRIALS)
    model.set_weights(
        [np.zeros(variable.shape) for variable in model.weights]
    )  # as further training would
    assert_array_equal(network.run(TRIALS), before)


def test_a_subclass_and_its_noise():
    quiet, noisy = Noisy(0.0), Noisy()
    with pytest.raises(mp.InputError, match="Call it once"):
        mp.as_network(noisy)
    quiet(U), noisy(U)
    check_against_own(mp.as_network(quiet), quiet, outputs_of)
    check_noise(network := mp.as_network(noisy))
    noisy.size = [2.0]  # which its configuration does not hold
    with pytest.raises(mp.InputError, match="copy gives other outputs"):
        network.as_given()


class Unseeded(keras.Model):
    def __init__(self, **options):
        super().__init__(**options)
        self.out, self.kept = layers.Dense(2), []

    def build(self, shape):
        self.out.build(shape)

    def call(self, x):
        self.kept.append(1)
        return self.out(x + keras.random.normal(keras.ops.shape(x)))


def test_unseeded_noise_follows_the_seed_in_any_thread_and_the_model_is_not_changed():
    model = Unseeded()
    model(U)
    network, kept = mp.as_network(model), list(model.kept)
    if keras.backend.backend() == "jax":
        with pytest.raises(mp.InputError, match="SeedGenerator"):
            network.run(TRIALS)
    else:
        check_noise(network)
        with ThreadPoolExecutor(1) as thread:
            assert_array_equal(thread.submit(network.run, TRIALS).result(), network.run(TRIALS))
    assert list(model.kept) == kept


@pytest.mark.skipif(keras.backend.backend() != "torch", reason="It needs the PyTorch backend.")
def test_a_wrapped_pytorch_layer_follows_its_weights():
    from torch import nn

    inner = nn.Sequential(nn.Linear(3, 2, bias=False), nn.Dropout())
    model = keras.Sequential([keras.Input((3, 3)), layers.TorchModuleWrapper(inner)])
    check_against_own(mp.as_network(model), model, outputs_of)
    draw = redrawn(mp.as_network(model, call=lambda model, x: model(x)))
    inner.train()
    assert_allclose(draw.run(TRIALS), U @ next(iter(draw.weights.values())).T, atol=1e-6)
    assert inner.training


class WiringCost(keras.regularizers.Regularizer):
    def __init__(self, neurons):
        self.distances = np.arange(neurons, dtype=np.float32)

    def __call__(self, weights):
        return keras.ops.sum(keras.ops.multiply(abs(weights), self.distances))

    def get_config(self):
        return {}


class Unsaved(WiringCost):
    get_config = keras.regularizers.Regularizer.get_config


@pytest.mark.slow
def test_a_regulariser_of_ones_own_is_copied_or_gets_a_warning_at_once():
    dense = [layers.Dense(n, kernel_regularizer=WiringCost(n)) for n in (4, 2)]
    model = keras.Sequential([keras.Input((3, 3)), *dense])
    check_against_own(network := mp.as_network(model), model, outputs_of)
    assert_allclose(without_tensors(network.as_given().losses), without_tensors(model.losses))
    model = keras.Sequential([keras.Input((3, 3)), layers.Dense(2, kernel_regularizer=Unsaved(2))])
    with pytest.warns(mp.MaxEntWarning, match="regularisers and constraints get_config"):
        mp.as_network(model).functions_for(TRIALS)


@pytest.mark.slow
def test_every_draw_obeys_the_models_constraints():
    def linear(**options):
        return layers.Dense(3, use_bias=False, kernel_initializer="identity", **options)

    def matrices(layer):
        draw = redrawn(mp.as_network(keras.Sequential([keras.Input((3,)), layer])))
        found = draw.run(mp.Trials(np.eye(3)))
        assert_allclose(without_tensors(draw.as_given()(np.eye(3))), found, atol=1e-6)
        return next(iter(draw.weights.values())), found

    model = keras.Sequential([keras.Input((3,)), linear(kernel_constraint="non_neg", name="dense")])
    renamed = under_names(mp.as_network(model), {"dense_7.kernel"})  # as in a saved ensemble
    assert not renamed.with_weights({"dense_7.kernel": -np.eye(3)}).run(mp.Trials(np.eye(3))).any()
    raw, applied = matrices(linear(kernel_constraint="non_neg"))
    assert_allclose(applied, np.maximum(raw, 0), atol=1e-6)
    raw, applied = matrices(layers.SpectralNormalization(linear()))
    assert_allclose(applied, raw / np.linalg.norm(raw, 2), atol=1e-6)
    with pytest.warns(mp.MaxEntWarning, match="does not obey its own constraint"):
        matrices(linear(kernel_constraint=keras.constraints.MaxNorm(0.5)))


class AlwaysDrops(layers.Dense):
    def __init__(self):
        super().__init__(2)
        self.drop = layers.Dropout(0.5)

    def call(self, x):
        return self.drop(super().call(x), training=True)


def test_dropout_that_is_forced_on_gets_a_warning():
    layer = AlwaysDrops()
    layer(U)
    with pytest.warns(mp.MaxEntWarning, match="dropout stays on"):
        mp.as_network(layer).run(TRIALS)


@pytest.mark.slow
def test_a_cell_equals_the_frameworks_own_loop():
    loop = layers.RNN(layers.LSTMCell(4), return_sequences=True)
    expected = outputs_of(loop)
    assert_allclose(mp.as_network(loop.cell).run(TRIALS), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["torch", "tensorflow"])
def test_other_backends(backend):
    if not find_spec(backend):
        pytest.skip(f"{backend} is not installed")
    command = [sys.executable, "-m", "pytest", "-q", "-k", "not other_backends", __file__]
    run = subprocess.run(command, env=os.environ | {"KERAS_BACKEND": backend}, capture_output=True)
    assert run.returncode == 0, run.stdout.decode()
