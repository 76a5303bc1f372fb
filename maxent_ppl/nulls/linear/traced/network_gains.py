"""The gains of a whole network, as one sample site."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray, Shaped
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from maxent_ppl.support.types import AnyArray, Shape

from .multipliers import TracedMultipliers


class NetworkGains(Distribution):
    """The gains of independent neurons, (neurons, contexts), normalised so `Predictive` is exact.

    NumPyro's Gibbs kernels cannot update a site with an event shape. So the contexts count as a
    batch axis, and each gain carries an equal share of its neuron's log probability.
    """

    pytree_data_fields = ("multipliers", "log_normaliser")

    def __init__(self, multipliers: TracedMultipliers, log_normaliser: float, neurons: int) -> None:
        self.multipliers, self.log_normaliser = multipliers, log_normaliser
        super().__init__((neurons, multipliers.contexts))

    @property
    def has_enumerate_support(self) -> bool:
        return self.multipliers.gain_kind == "binary"

    @property
    def has_rsample(self) -> bool:
        return False

    @property
    def support(self) -> constraints.Constraint:
        return constraints.boolean if self.has_enumerate_support else constraints.unit_interval

    def enumerate_support(self, expand: bool = True) -> jax.Array:
        values = jnp.arange(2).reshape(2, 1, 1)
        return jnp.broadcast_to(values, (2, *self.batch_shape)) if expand else values

    def sample(
        self, key: PRNGKeyArray, sample_shape: Shape = ()
    ) -> Shaped[jax.Array, "*batch neurons contexts"]:
        shape = self.shape(sample_shape)
        D = _draw(self.multipliers, jax.random.split(key, math.prod(shape[:-1])))
        return D.reshape(shape).astype(int if self.has_enumerate_support else float)

    @validate_sample
    def log_prob(self, value: AnyArray) -> Float[jax.Array, "*batch neurons contexts"]:
        D = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.batch_shape))
        joint = -jnp.log(self.multipliers.gap(D)) / 2 - self.log_normaliser
        return jnp.broadcast_to(joint[..., None] / self.multipliers.contexts, D.shape)


_draw = jax.jit(jax.vmap(TracedMultipliers.draw_gains, (None, 0)))
