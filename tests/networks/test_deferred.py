import jax
import jax.numpy as jnp
import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.networks.deferred import with_deferred_products

RNG = np.random.default_rng(0)
INPUTS = np.float32(RNG.standard_normal((3, 2, 5, 2)))  # minibatches, trials, steps, inputs


def normal(*shape):
    return np.float32(0.3 * RNG.standard_normal(shape))


def by_hand(weights, inputs, key):
    """Backward in time, with a counter, a matrix that is transformed in the loop and used twice."""

    def step(carry, now):
        count, h = carry
        J = jnp.abs(weights["J"]) * weights["signs"]
        h = jnp.tanh(h @ J.T + jax.jit(jnp.dot)(J, h.T).T * 0.1 * count + now @ weights["in"])
        return (count + 1, h), h

    start = 0, jnp.tile(weights["start"], (len(inputs), 1))
    return jax.lax.scan(step, start, inputs.swapaxes(0, 1), reverse=True)[1]


def cases():
    rnn = mp.RNN(normal(16, 16), normal(16, 2), normal(16, 1), noise=0.1)
    stack = mp.StackedNetwork(
        [mp.Cell("gru", normal(36, 2), normal(36, 12)), mp.Dense(normal(1, 12))]
    )
    own = {"J": normal(12, 12), "signs": normal(12), "in": normal(2, 12), "start": normal(12)}
    return {
        "rnn": (rnn.function, rnn.weights),
        "gru": (stack.function, stack.weights),
        "own": (by_hand, own),
    }


@pytest.mark.parametrize("name", ["rnn", pytest.param("gru", marks=pytest.mark.slow), "own"])
def test_the_gradient_is_the_same_and_no_matrix_is_carried_through_the_loop(name):
    function, weights = cases()[name]
    weights, keys = jax.tree.map(np.float32, dict(weights)), jax.random.split(jax.random.key(0), 3)

    def loss(weights, inputs, key):
        return jnp.sum(jnp.sin(function(weights, inputs, key)))

    def gradients(function):
        return jax.jit(jax.vmap(jax.grad(function), (None, 0, 0)))

    plain, deferred = gradients(loss), gradients(with_deferred_products(loss))
    expected, found = (one(weights, INPUTS, keys) for one in (plain, deferred))
    for array in weights:
        np.testing.assert_allclose(found[array], expected[array], rtol=1e-4, atol=1e-5)

    def products_in_loops(jaxpr, inside=False):
        for equation in jaxpr.eqns:
            if inside and equation.primitive.name == "dot_general":
                yield equation
            if (body := equation.params.get("jaxpr")) is not None:
                looped = inside or equation.primitive.name == "scan"
                yield from products_in_loops(getattr(body, "jaxpr", body), looped)

    counts = [
        len(list(products_in_loops(one.trace(weights, INPUTS, keys).jaxpr)))
        for one in (deferred, plain)
    ]
    assert counts[0] < counts[1]
