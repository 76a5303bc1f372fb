import jax
import jax.numpy as jnp
import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.networks.functions.elements import ACTIVATIONS
from maxent_ppl.networks.training.loss import BLOCK, TrainingSet, Weights, loss


# 13 neurons fall into no equal groups, and 40 contexts are too many to write out.
@pytest.mark.parametrize(
    ("activation", "neurons", "contexts"),
    [("relu", 12, 2), ("relu", 13, 40), ("erf", 12, 2), ("tanh", 12, 2)],
)
def test_loss_and_gradient_match_the_network_and_autodiff(activation, neurons, contexts):
    rng = np.random.default_rng(0)
    w, I, H = (rng.normal(size=shape) for shape in (neurons, (3, neurons), (contexts, neurons)))
    target, pool = rng.normal(size=(contexts, 3)), rng.uniform(-1, 1, (3, BLOCK, 3))
    u = pool[:2].reshape(-1, 3)

    def plain(weights):
        activity = ACTIVATIONS[activation](u @ weights.I + weights.H[:, None])
        return jnp.mean((activity @ weights.w / neurons - target @ u.T) ** 2) / 0.7

    def fast(weights):
        return loss(activation, weights, TrainingSet(jnp.asarray(pool), 2, target, 0.7))

    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(fast))(Weights(w, I, H))
        expected = jax.jit(jax.grad(plain))(Weights(w, I, H))
    network = mp.Network(w, I.T, context_weights=H.T, activation=activation)
    miss = network(u, np.arange(contexts)[:, None]) - target @ u.T
    assert float(value) == pytest.approx(np.mean(miss**2) / 0.7, rel=1e-12)
    for found, wanted in zip(gradient, expected, strict=True):
        np.testing.assert_allclose(np.asarray(found), np.asarray(wanted), rtol=1e-9, atol=1e-14)
