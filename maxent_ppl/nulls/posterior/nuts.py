"""NUTS for the non-linear networks."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro.infer import NUTS, init_to_sample

from maxent_ppl.inference.chains import Recipe, hmc_statistics
from maxent_ppl.networks.training.loss import BLOCK, Batch, Weights, loss

from .models import nonlinear_prior


def fast_nonlinear(
    neurons: int, activation: str, target: Any, prior_variance: Any, temperature: Any, stimuli: Any
) -> None:
    """`models.nonlinear` through the loss of `train`, whose float32 gradient is much cheaper."""
    w, I, H = nonlinear_prior(target.shape, neurons, prior_variance, activation)
    single = partial(jnp.asarray, dtype=jnp.float32)
    blocks = single(stimuli).reshape(-1, BLOCK, target.shape[1])
    power = single(jnp.mean(stimuli**2) / len(target))
    batch = Batch(blocks, len(blocks), single(target), power)
    error = loss(activation, Weights(single(w), single(I.T), single(H.T)), batch).astype(w.dtype)
    numpyro.factor("task", -neurons * error / (2 * temperature))


def nuts_recipe(neurons: int, activation: str, target_accept: float) -> Recipe:
    """Its model arguments are ``(target, prior_variance, temperature, stimuli)``."""
    kernel = partial(
        NUTS,
        partial(fast_nonlinear, neurons, activation),
        target_accept_prob=target_accept,
        init_strategy=init_to_sample,
        # Neurons are exchangeable, so a mass for each weight would fit only the warmup's noise.
        adapt_mass_matrix=False,
    )
    return Recipe(kernel, hmc_statistics)
