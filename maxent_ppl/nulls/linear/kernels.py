"""A Gibbs kernel for the binary gains of one neuron."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from maxent_ppl.inference.gibbs import GibbsState


class GainGibbs(MCMCKernel):
    """Sweeps over the site D of `model.neuron`, whose `Multipliers` are its one model argument.

    A gain costs O(1) here. NumPyro's `DiscreteGibbs` evaluates the whole model for each one.
    """

    sample_field = "z"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        rng_key, key = jax.random.split(rng_key)
        D = jax.random.bernoulli(key, 0.5, model_args[0].strides.shape)
        D = (init_params or {}).get("D", D)
        return GibbsState({"D": D.astype(jnp.int8)}, rng_key)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        gaps, strides = model_args[0].gaps, model_args[0].strides
        rng_key, key = jax.random.split(state.rng_key)
        uniform = jax.random.uniform(key, strides.shape)

        def update(index: Array, site: tuple[Array, ...]) -> tuple[Array, Array]:
            old, stride, squared_odds = site
            off = index - old * stride
            # The odds of being on are √(gap off / gap on).
            on = squared_odds * gaps[off + stride] < gaps[off]
            return off + on * stride, on.astype(jnp.int8)

        sites = state.z["D"], strides, (uniform / (1 - uniform)) ** 2
        _, D = jax.lax.scan(update, (state.z["D"] * strides).sum(dtype=strides.dtype), sites)
        return GibbsState({"D": D}, rng_key)
