"""A block Gibbs kernel for `models.gain_modulated`, and a faster form of `models.nonlinear`.

The coupling is linear in each of w, I and D. Given the rest, all of I is therefore jointly
Gaussian, and so is all of w. Updating a gain needs only the current residual of the coupling, and
not a pass over the whole network.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from jax.scipy.linalg import solve
from jaxtyping import Float, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from maxent_ppl.inference.chains import ModelArgs
from maxent_ppl.inference.gibbs import GibbsState
from maxent_ppl.inference.supports import SiteValues
from maxent_ppl.networks.training.loss import BLOCK, TrainingSet, Weights, loss
from maxent_ppl.support.types import Options

from .models import nonlinear_prior, summaries


class BlockGibbs(MCMCKernel):
    """Draws I, then w, then each gain.

    Its model arguments are the target, prior variance and temperature.
    """

    sample_field = "z"

    def __init__(self, neurons: int, gains: str) -> None:
        self._neurons, self._binary = neurons, gains == "binary"

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: SiteValues | None,
        model_args: ModelArgs,
        model_kwargs: Options,
    ) -> GibbsState:
        if init_params is not None:
            return GibbsState({name: init_params[name] for name in "wID"}, rng_key)
        target, variance, _ = model_args
        rng_key, key_w, key_D = jax.random.split(rng_key, 3)
        w = jnp.sqrt(variance) * jax.random.normal(key_w, (self._neurons,))
        D = jax.random.uniform(key_D, (self._neurons, len(target)))
        I = jnp.zeros((self._neurons, target.shape[1]))  # a sweep draws it first
        return GibbsState({"w": w, "I": I, "D": D.round() if self._binary else D}, rng_key)

    def sample(self, state: GibbsState, model_args: ModelArgs, model_kwargs: Options) -> GibbsState:
        target, variance, temperature = model_args
        w, D, N = state.z["w"], state.z["D"], self._neurons
        rng_key, key_I, key_w, key_D = jax.random.split(state.rng_key, 4)
        noise = temperature / N  # the likelihood's variance for each coupling
        I = _regression(key_I, w[:, None] * D / N, target, variance, noise)
        products = (D[:, :, None] * I[:, None] / N).reshape(N, -1)
        w = _regression(key_w, products, target.reshape(-1, 1), variance, noise)[:, 0]
        D = self._update_gains(key_D, D, w[:, None] * I, target, variance, noise)
        return GibbsState({"w": w, "I": I, "D": D}, rng_key)

    def _update_gains(
        self,
        key: PRNGKeyArray,
        D: Float[jax.Array, "neurons contexts"],
        wI: Float[jax.Array, "neurons inputs"],
        target: Float[jax.Array, "contexts inputs"],
        variance: Array,
        noise: Array,
    ) -> Float[jax.Array, "neurons contexts"]:
        """Update the neurons in turn.

        Given w and I, the contexts are independent, and move at once.
        """
        key_step, key_accept = jax.random.split(key)
        uniform = jax.random.uniform(key_accept, D.shape)
        if self._binary:
            # Accepting a flip with probability r / (1 + r), for a density ratio r, is a Gibbs
            # update.
            proposal, threshold = 1 - D, jnp.log(uniform / (1 - uniform))
        else:
            # A random walk, reflected at 0 and 1. Large weights constrain their gains tightly, and
            # need short steps. A step size of 1 gives a uniform proposal.
            step_size = jnp.minimum(4 * variance / jnp.linalg.norm(wI, axis=1, keepdims=True), 1)
            walked = D + step_size * jax.random.uniform(key_step, D.shape, minval=-1)
            proposal, threshold = 1 - jnp.abs(1 - jnp.abs(walked)), jnp.log(uniform)
        effect, step = wI / len(D), proposal - D
        # The log-likelihood falls by (step residual·effect + step² ‖effect‖² / 2) / noise.
        allowed = -noise * threshold - step**2 * jnp.sum(effect**2, axis=1, keepdims=True) / 2

        def update(residual: Array, neuron: tuple[Array, ...]) -> tuple[Array, Array]:
            effect, step, allowed = neuron
            accept = step * jnp.sum(residual * effect, axis=1) < allowed
            return residual + jnp.where(accept, step, 0)[:, None] * effect, accept

        _, accepted = jax.lax.scan(update, D.T @ effect - target, (effect, step, allowed))
        return jnp.where(accepted, proposal, D)

    def postprocess_fn(
        self, model_args: ModelArgs, model_kwargs: Options
    ) -> Callable[[SiteValues], SiteValues]:
        def with_summaries(z: dict[str, Array]) -> dict[str, Array]:
            D = z["D"].astype(jnp.int8) if self._binary else z["D"]
            return z | summaries(**z) | {"D": D}

        return with_summaries


def _regression(
    key: PRNGKeyArray,
    features: Float[jax.Array, "neurons features"],
    target: Float[jax.Array, "features columns"],
    variance: Array,
    noise: Array,
) -> Float[jax.Array, "neurons columns"]:
    """Draw x from its posterior, given x ~ N(0, variance) and target ~ N(featuresᵀ x, noise).

    The draw is one from the prior, plus the ridge regression of its noisy residual. This is
    Matheron's rule; see Wilson, Borovitskiy, Terenin, Mostowsky and Deisenroth (2020), "Efficiently
    sampling functions from Gaussian process posteriors".
    """
    neurons, size = features.shape
    normal = jax.random.normal(key, (neurons + size, target.shape[1]))
    prior = jnp.sqrt(variance) * normal[:neurons]
    residual = target - features.T @ prior + jnp.sqrt(noise) * normal[neurons:]
    ridge = noise / variance * jnp.eye(min(neurons, size))
    if size <= neurons:
        return prior + features @ solve(features.T @ features + ridge, residual, assume_a="pos")
    return prior + solve(features @ features.T + ridge, features @ residual, assume_a="pos")


def fast_nonlinear(
    neurons: int,
    activation: str,
    target: Float[jax.Array, "contexts inputs"],
    prior_variance: Float[jax.Array, ""],
    temperature: Float[jax.Array, ""],
    stimuli: Float[jax.Array, "stimuli inputs"],
) -> None:
    """Define `models.nonlinear` through the loss of `train`, which has a faster gradient."""
    w, I, H = nonlinear_prior(target.shape, neurons, prior_variance, activation)
    single = partial(jnp.asarray, dtype=jnp.float32)
    blocks = single(stimuli).reshape(-1, BLOCK, target.shape[1])
    power = single(jnp.mean(stimuli**2) / len(target))
    batch = TrainingSet(blocks, len(blocks), single(target), power)
    error = loss(activation, Weights(single(w), single(I.T), single(H.T)), batch).astype(w.dtype)
    numpyro.factor("task", -neurons * error / (2 * temperature))
