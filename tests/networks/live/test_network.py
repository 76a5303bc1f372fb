"""Stock NUTS through each framework's linear layer finds the posterior of a linear regression."""

import os

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import maxent_ppl as mp

KEY = jax.random.key(0)


def in_linen():
    module = pytest.importorskip("flax.linen").Dense(1, use_bias=False)
    return module.bind(module.init(KEY, np.zeros((1, 2))))


def in_nnx():
    nnx = pytest.importorskip("flax.nnx")
    return nnx.Linear(2, 1, use_bias=False, rngs=nnx.Rngs(0))


def in_keras():
    os.environ.setdefault("KERAS_BACKEND", "jax")
    keras = pytest.importorskip("keras")
    return keras.Sequential([keras.Input((2,)), keras.layers.Dense(1, use_bias=False)])


LAYERS = {
    "torch": lambda: pytest.importorskip("torch").nn.Linear(2, 1, bias=False),
    "equinox": lambda: pytest.importorskip("equinox").nn.Linear(2, 1, use_bias=False, key=KEY),
    "linen": in_linen,
    "nnx": in_nnx,
    "keras": in_keras,
}


@pytest.mark.slow
@pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
def test_nuts(layer):
    network, rng = mp.as_network(layer()), np.random.default_rng(0)
    u, y = rng.normal(size=(10, 2)), rng.normal(1, 2, size=(10, 1))
    ((name, start),) = network.weights.items()

    def model():
        w = numpyro.sample("w", dist.Normal().expand([2]))
        outputs = network.function({name: w.reshape(start.shape)}, u, KEY)
        numpyro.sample("y", dist.Normal(outputs), obs=y)

    mcmc = MCMC(NUTS(model), num_warmup=150, num_samples=400, progress_bar=False)
    mcmc.run(KEY)
    covariance = np.linalg.inv(np.eye(2) + u.T @ u)
    z = (np.array(mcmc.get_samples()["w"]) - covariance @ u.T @ y[:, 0]) / np.diag(
        covariance
    ) ** 0.5
    for moment, variance in [(z, 1), (z**2 - 1, 2)]:
        error = np.sqrt(variance / np.minimum(effective_sample_size(moment[None]), len(z)))
        assert (np.abs(moment.mean(0)) < 4 * error).all()
