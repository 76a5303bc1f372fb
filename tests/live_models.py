"""What must hold of a live model of any framework."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import maxent_ppl as mp

# As many steps as inputs, so that a mistaken axis would run.
U = np.random.default_rng(0).normal(size=(4, 3, 3)).astype(np.float32)
TRIALS, KEY = mp.Trials(U), jax.random.key(0)


def check_against_own(network, model, outputs_of):
    """`outputs_of(model)` runs it on U in evaluation mode, without the package."""
    before = np.asarray(outputs_of(model))
    network = pickle.loads(pickle.dumps(network))
    assert_allclose(network.run(TRIALS), before, atol=1e-5)

    rng = np.random.default_rng(1)
    direction = {name: rng.normal(size=x.shape) for name, x in network.weights.items()}
    draws = [
        network.with_weights({n: x + step * direction[n] for n, x in network.weights.items()})
        for step in (2e-3, -2e-3)
    ]
    assert type(draws[0].as_given()) is type(model)
    up, down = (np.asarray(outputs_of(draw.as_given()), float) for draw in draws)
    assert_allclose(draws[0].run(TRIALS), up, atol=1e-5)

    def total(weights):
        def add(total, key):
            return total + jnp.sum(network.function(weights, U, key)), None

        return jax.lax.scan(add, 0.0, KEY[None])[0]

    gradient = jax.jit(jax.grad(total))(network.weights)
    slope = sum(np.sum(gradient[name] * direction[name]) for name in direction)
    assert_allclose(slope, (up - down).sum() / 4e-3, rtol=0.01)
    assert_array_equal(outputs_of(model), before)


def check_noise(network):
    assert_array_equal(network.run(TRIALS, 1), network.run(TRIALS, 1))
    assert not np.allclose(network.run(TRIALS, 1), network.run(TRIALS, 2))


def kinds(network):
    """The role of each matrix."""
    return {name: role.kind for name, role in network.roles().items() if role.kind != "bias"}


def redrawn(network):
    rng = np.random.default_rng(1)
    return network.with_weights({n: rng.normal(size=x.shape) for n, x in network.weights.items()})


def norm_of(outputs_of, inputs):
    """The spectral norm of a linear map, from its outputs on the unit vectors."""
    return np.linalg.norm(outputs_of(np.eye(inputs, dtype=np.float32)), 2)
