"""Gibbs kernels for discrete sites."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import DiscreteGibbs, gibbs

from maxent_ppl.support.types import Options

from .chains import ModelArgs
from .resuming import KernelState
from .supports import SiteValues

# A key for a site's ``infer`` dict. It declares that the site's first axis runs over neurons that
# are independent under the site's own distribution.
INDEPENDENT_NEURONS = "independent_neurons"
_MOVES_PER_SWEEP = 128  # for each such site; a move costs one evaluation of the model

PotentialFn: TypeAlias = Callable[[SiteValues], Float[jax.Array, ""]]
_Carry: TypeAlias = tuple[
    SiteValues, Float[jax.Array, ""]
]  # the values, and their potential energy


class GibbsState(NamedTuple):
    """The state of a Gibbs kernel. As in NumPyro, `z` holds the values of the latent sites."""

    z: SiteValues
    rng_key: PRNGKeyArray


class NetworkGibbs(DiscreteGibbs):
    """A `DiscreteGibbs` that updates the sites marked `INDEPENDENT_NEURONS` in groups of neurons.

    NumPyro's sweep evaluates the whole model for each entry, so its cost grows as N². This kernel
    uses two-stage (delayed) acceptance. Each neuron of a group first takes a Metropolis step under
    its own prior. One evaluation of the model then accepts or rejects the whole group. Group sizes
    are random and go down to one neuron, so that a sharp likelihood does not freeze the chain. All
    other sites get NumPyro's sweep.
    """

    def sample(
        self, state: KernelState, model_args: ModelArgs, model_kwargs: Options
    ) -> KernelState:
        next_key, key = jax.random.split(state.rng_key)
        at_state = gibbs.with_conditioning(model_kwargs, state.z)
        trace = gibbs.prototype_trace(gibbs.conditioned(self.model), key, model_args, at_state)
        grouped = [name for name in sorted(state.z) if INDEPENDENT_NEURONS in trace[name]["infer"]]
        if not grouped:
            return super().sample(state, model_args, model_kwargs)

        potential = self.get_potential_fn(model_args, model_kwargs)
        z, energy = state.z, state.potential_energy
        others_key, *keys = jax.random.split(key, 1 + len(grouped))
        for name, key in zip(grouped, keys, strict=True):
            move = partial(_move, potential, name, trace[name]["fn"])
            moves = jax.random.split(key, min(_MOVES_PER_SWEEP, z[name].size))
            (z, energy), _ = jax.lax.scan(move, (z, energy), moves)
        if others := {name: value for name, value in z.items() if name not in grouped}:
            sizes = jax.tree.leaves(gibbs.discrete_support_sizes(trace, list(others)))
            others, energy = gibbs.discrete_gibbs_sweep(
                others_key,
                others,
                energy,
                lambda values: potential(z | values),
                jnp.concatenate([jnp.ravel(size) for size in sizes]),
                gibbs.select_discrete_proposal(random_walk=False, modified=False),
            )
        return state._replace(z=z | others, potential_energy=energy, rng_key=next_key)


def _move(
    potential: PotentialFn, name: str, prior: Distribution, carry: _Carry, key: PRNGKeyArray
) -> tuple[_Carry, None]:
    """Propose a new value for one entry of each neuron in a random, contiguous group."""
    (z, energy), neurons = carry, len(carry[0][name])
    old = z[name].reshape(neurons, -1)
    uniform = jax.random.uniform(key, (5 + neurons,))
    size, start, column, shift, acceptance_draw = uniform[:5]
    num_values = len(prior.enumerate_support(expand=False))

    def log_prior(values: jax.Array) -> jax.Array:
        return prior.log_prob(values.reshape(z[name].shape)).reshape(neurons, -1).sum(1)

    # The group's size is log-uniform, on a range chosen so that a sweep visits each entry about
    # once.
    length = jnp.floor((1 + min(4 * old.size / _MOVES_PER_SWEEP, neurons)) ** size)
    chosen = (jnp.arange(neurons) + (start * neurons).astype(int)) % neurons < length
    changed = jnp.arange(old.shape[1]) == (column * old.shape[1]).astype(int)
    new = (old + changed * (1 + (shift * (num_values - 1)).astype(old.dtype))) % num_values
    # The first stage is reversible under the prior, so the prior cancels in the second stage.
    log_prior_ratio = log_prior(new) - log_prior(old)
    chosen &= jnp.log(uniform[5:]) < log_prior_ratio
    proposal = z | {name: jnp.where(chosen[:, None], new, old).reshape(z[name].shape)}
    proposed = potential(proposal)
    accept = (
        jnp.log(acceptance_draw) < energy - proposed - jnp.where(chosen, log_prior_ratio, 0).sum()
    )
    return jax.tree.map(partial(jnp.where, accept), (proposal, proposed), carry), None


class RecordingGibbs(DiscreteGibbs):
    """A `DiscreteGibbs` that records deterministic sites, as NumPyro's other kernels do."""

    def postprocess_fn(
        self, model_args: ModelArgs, model_kwargs: Options
    ) -> Callable[[SiteValues], SiteValues]:
        def with_deterministic(values: SiteValues) -> SiteValues:
            model = handlers.substitute(self.model, values)
            trace = handlers.trace(model).get_trace(*model_args, **model_kwargs)
            return values | {
                n: s["value"] for n, s in trace.items() if s["type"] == "deterministic"
            }

        return with_deterministic
