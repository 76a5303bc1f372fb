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
TRIALS = mp.Trials([[-1, -1], [-1, 1], [1, -1], [1, 1]], [-1, 1, 1, -1])


def network(weights: dict[str, Any], inputs: jax.Array, key: jax.Array) -> jax.Array:
    return jnp.tanh(inputs @ weights["in"] + weights["bias"]) @ weights["out"]


def product(weights: dict[str, Any]) -> Any:
    """Each neuron's two inputs, bias and output, multiplied. With no task, its mean is 0."""
    both = weights["in"][..., 0, :] * weights["in"][..., 1, :]
    return np.mean(both * weights["bias"] * weights["out"][..., 0], -1)


def main(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    start = {
        "in": rng.normal(0, 1, (2, NEURONS)),
        "bias": rng.normal(0, 1, NEURONS),
        "out": rng.normal(0, 0.5, (NEURONS, 1)),
    }
    ensemble = mp.sample_ensemble(
        mp.CustomNetwork(network, start), TRIALS, seed, level=LEVEL, held_out=0, effort=0.25
    )
    print(ensemble.sentences[1])

    # The same distribution as a NumPyro model, to which you can add factors of your own.
    model = ensemble.model()
    kernel = NUTS(model, init_strategy=init_to_value(values=model.start))
    mcmc = MCMC(kernel, num_warmup=300, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(seed))

    drawn = np.array([product(weights) for weights in ensemble.weights])
    by_nuts = np.asarray(product(mcmc.get_samples()))
    print(f"Mean product: {drawn.mean():.3f} in the draws, and {by_nuts.mean():.3f} by NUTS")
    return drawn, by_nuts


if __name__ == "__main__":
    main()
