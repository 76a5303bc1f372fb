"""On the backend that KERAS_BACKEND names, or JAX; a slow test runs them again on the others."""

import os
import random
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from live_models import TRIALS, U, check_against_own, check_noise, kinds
from numpy.testing import assert_array_equal

import maxent_ppl as mp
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
    assert list(kinds(network).values()) == ["hidden", "recurrent", "output"]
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


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["torch", "tensorflow"])
def test_other_backends(backend):
    if not find_spec(backend):
        pytest.skip(f"{backend} is not installed")
    command = [sys.executable, "-m", "pytest", "-q", "-k", "not other_backends", __file__]
    run = subprocess.run(command, env=os.environ | {"KERAS_BACKEND": backend}, capture_output=True)
    assert b"2 passed" in run.stdout, run.stdout.decode()
