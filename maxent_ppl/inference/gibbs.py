"""Gibbs kernels for discrete sites."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import DiscreteGibbs, gibbs

# In a site's `infer`: its first axis lists neurons that are independent under its distribution.
OF_NETWORK = "independent_neurons"
_MOVES = 128  # evaluations of the model for each site of a network, in one sweep

Potential = Callable[[dict[str, jax.Array]], jax.Array]


class GibbsState(NamedTuple):
    z: dict[str, jax.Array]
    rng_key: jax.Array


class NetworkGibbs(DiscreteGibbs):
    """`DiscreteGibbs` that updates the sites marked `OF_NETWORK` in groups of neurons.

    The stock sweep evaluates the whole model for each entry, at a cost of N². Here many neurons
    move at once under their prior, and one evaluation decides whether the rest of the model
    accepts that. Groups vary in size down to one neuron, so that a sharp likelihood does not freeze
    them. Other sites get the stock sweep.
    """

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        next_key, key = jax.random.split(state.rng_key)
        at_state = gibbs.with_conditioning(model_kwargs, state.z)
        trace = gibbs.prototype_trace(gibbs.conditioned(self.model), key, model_args, at_state)
        grouped = [name for name in sorted(state.z) if OF_NETWORK in trace[name]["infer"]]
        if not grouped:
            return super().sample(state, model_args, model_kwargs)

        potential = self.get_potential_fn(model_args, model_kwargs)
        z, energy = state.z, state.potential_energy
        others_key, *keys = jax.random.split(key, 1 + len(grouped))
        for name, key in zip(grouped, keys, strict=True):
            move = partial(_move, potential, name, trace[name]["fn"])
            moves = jax.random.split(key, min(_MOVES, z[name].size))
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
    potential: Potential, name: str, prior: Distribution, carry: tuple[Any, Any], key: jax.Array
) -> tuple[tuple[Any, Any], None]:
    """Change one entry in each of a run of neurons."""
    (z, energy), neurons = carry, len(carry[0][name])
    old = z[name].reshape(neurons, -1)
    uniform = jax.random.uniform(key, (5 + neurons,))
    size, start, column, shift, test = uniform[:5]
    levels = len(prior.enumerate_support(False))

    def log_prior(values: jax.Array) -> jax.Array:
        return prior.log_prob(values.reshape(z[name].shape)).reshape(neurons, -1).sum(1)

    # Log-uniform sizes, with which a sweep reaches about every entry once.
    length = jnp.floor((1 + min(4 * old.size / _MOVES, neurons)) ** size)
    chosen = (jnp.arange(neurons) + (start * neurons).astype(int)) % neurons < length
    changed = jnp.arange(old.shape[1]) == (column * old.shape[1]).astype(int)
    new = (old + changed * (1 + (shift * (levels - 1)).astype(old.dtype))) % levels
    # A Metropolis step under each neuron's prior is reversible, so the prior then cancels.
    gain = log_prior(new) - log_prior(old)
    chosen &= jnp.log(uniform[5:]) < gain
    proposal = z | {name: jnp.where(chosen[:, None], new, old).reshape(z[name].shape)}
    proposed = potential(proposal)
    accept = jnp.log(test) < energy - proposed - jnp.where(chosen, gain, 0).sum()
    return jax.tree.map(partial(jnp.where, accept), (proposal, proposed), carry), None


class RecordingGibbs(DiscreteGibbs):
    """`DiscreteGibbs` that keeps deterministic sites, as NumPyro's other kernels do."""

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        def with_deterministic(values: dict[str, jax.Array]) -> dict[str, jax.Array]:
            model = handlers.substitute(self.model, values)
            trace = handlers.trace(model).get_trace(*model_args, **model_kwargs)
            return values | {
                n: s["value"] for n, s in trace.items() if s["type"] == "deterministic"
            }

        return with_deterministic
