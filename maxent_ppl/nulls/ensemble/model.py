"""The ensemble as a NumPyro model."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpy.typing import NDArray

from maxent_ppl.networks.leaves import named_leaves

from .potential import Potential


@dataclass(frozen=True, eq=False)
class EnsembleModel:
    """``z`` is standard normal, a group is its scale times z / rms(z), and -λL is a factor.

    Each array of the weights is a deterministic site of its own name, and so is ``loss``. A call
    returns the weights, as `with_weights` takes them.

    Attributes:
        start: A draw of the ensemble, for NumPyro's ``init_to_value(values=...)``.
        prior: If given, the scales are not fixed: a group is z times this many of its scale.
    """

    potential: Potential
    multiplier: float
    centres: NDArray[Any]
    start: dict[str, NDArray[Any]]
    prior: NDArray[Any] | None = None

    def __call__(self) -> Any:
        potential = jax.tree.map(jnp.asarray, self.potential)
        spheres = potential.spheres
        free = numpyro.sample("z", dist.Normal().expand(spheres.slots.shape).to_event(1))
        padded = jnp.zeros(spheres.used.size, jnp.float32)
        padded = padded.at[spheres.slots].set(jnp.float32(free))
        z = padded.reshape(spheres.used.shape)
        if self.prior is None:
            z = spheres.normalised(z)
        else:
            z *= spheres.spread(jnp.float32(self.prior))
        loss = numpyro.deterministic("loss", _loss(potential, z))
        numpyro.factor("task", -self.multiplier * loss if self.multiplier else 0.0)
        if len(self.centres):
            numpyro.factor("match", -potential.springs(z, jnp.float32(self.centres)))
        weights = potential.weights(z)
        for name, array in named_leaves(weights).items():
            numpyro.deterministic(f"weights.{name}" if name in _TAKEN else name, array)
        return weights


_TAKEN = ("z", "loss", "task", "match")


@jax.custom_jvp
def _loss(potential: Potential, z: jax.Array) -> jax.Array:
    return potential.loss(z)


@_loss.defjvp
def _loss_and_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The sampler's own gradient, whose memory does not grow with the trials."""
    loss, gradient = primals[0].loss_and_gradient(primals[1])
    return loss, jnp.vdot(gradient, tangents[1])
