"""A Gibbs kernel for the binary gains of one neuron."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from maxent_ppl.inference.chains import ModelArgs
from maxent_ppl.inference.gibbs import GibbsState
from maxent_ppl.inference.supports import SiteValues
from maxent_ppl.support.types import Options


class GainGibbs(MCMCKernel):
    """Gibbs sweeps over the binary gains D. Its one model argument is a `TracedMultipliers`.

    Updating a gain costs O(1), by a table of 1 - Q. NumPyro's `DiscreteGibbs` would evaluate the
    whole model for each gain.
    """

    sample_field = "z"

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: SiteValues | None,
        model_args: ModelArgs,
        model_kwargs: Options,
    ) -> GibbsState:
        rng_key, key = jax.random.split(rng_key)
        D = jax.random.bernoulli(key, 0.5, model_args[0].strides.shape)
        D = (init_params or {}).get("D", D)
        return GibbsState({"D": D.astype(jnp.int8)}, rng_key)

    def sample(self, state: GibbsState, model_args: ModelArgs, model_kwargs: Options) -> GibbsState:
        gaps, strides = model_args[0].gaps, model_args[0].strides
        rng_key, key = jax.random.split(state.rng_key)
        uniform = jax.random.uniform(key, strides.shape)

        def update(index: Array, site: tuple[Array, ...]) -> tuple[Array, Array]:
            old, stride, squared_odds = site
            off = index - old * stride
            # p(D) ∝ gap^(-1/2), so the odds of this gain being on are √(gap if off / gap if on).
            on = squared_odds * gaps[off + stride] < gaps[off]
            return off + on * stride, on.astype(jnp.int8)

        sites = state.z["D"], strides, (uniform / (1 - uniform)) ** 2
        _, D = jax.lax.scan(update, (state.z["D"] * strides).sum(dtype=strides.dtype), sites)
        return GibbsState({"D": D}, rng_key)
