"""The most random networks of your own architecture that solve XOR, and NumPyro's NUTS on them.

No network is trained: the one below gives only the architecture and the weights' scales.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS, init_to_value

import maxent_ppl as mp

NEURONS = 12
LEVEL = 0.05  # the mean squared error that counts as doing the task
DRAWS = 2000


def network(weights: dict[str, Any], inputs: jax.Array, key: jax.Array) -> jax.Array:
    return jnp.tanh(inputs @ weights["in"] + weights["bias"]) @ weights["out"]


rng = np.random.default_rng(0)
start = {
    "in": rng.normal(0, 1, (2, NEURONS)),
    "bias": rng.normal(0, 1, NEURONS),
    "out": rng.normal(0, 0.5, (NEURONS, 1)),
}
trials = mp.Trials([[-1, -1], [-1, 1], [1, -1], [1, 1]], [-1, 1, 1, -1])
ensemble = mp.sample_ensemble(
    mp.CustomNetwork(network, start), trials, level=LEVEL, held_out=0, effort=0.25
)
print(ensemble.sentences[1])

# The same distribution, as a model to which you can add factors of your own.
model = ensemble.model()
kernel = NUTS(model, init_strategy=init_to_value(values=model.start))
mcmc = MCMC(kernel, num_warmup=300, num_samples=DRAWS, progress_bar=False)
mcmc.run(jax.random.key(0))


def product(weights: dict[str, Any]) -> Any:
    """XOR needs neurons whose two inputs, bias and output multiply to a positive number."""
    both = weights["in"][..., 0, :] * weights["in"][..., 1, :]
    return np.mean(both * weights["bias"] * weights["out"][..., 0], -1)


ours = np.array([product(weights) for weights in ensemble.weights])
stock = np.asarray(product(mcmc.get_samples()))
print(f"Mean product: {ours.mean():.3f} in the draws, {stock.mean():.3f} by NUTS, 0 with no task")
