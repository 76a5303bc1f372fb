"""The ensemble as a NumPyro model."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from maxent_ppl.networks.leaves import named_leaves
from maxent_ppl.support.types import PyTree

from .potential import Potential
from .spheres import reflected

_TAKEN = ("z", "loss", "task", "match", "walls")
_PROJECTIONS = 2
_SPRING_WIDTH = 0.05  # over the standard deviation that its quantity would have if it were free


@dataclass(frozen=True, eq=False)
class EnsembleModel:
    """``z`` is standard normal, a group is its scale times z / rms(z), and -λL is a factor.

    Each array of the weights is a deterministic site of its own name, and so is ``loss``. A call
    returns the weights, as `with_weights` takes them.

    If the ensemble holds the initial weights, z is first made orthogonal to them, and gives the
    change from them. In a group that also keeps signs or bounds, z is reflected at those, and the
    factor ``walls`` holds its scale and its overlap by stiff springs.

    Attributes:
        multiplier: λ.
        centres: The points toward which the springs of the matched statistics pull.
        start: A draw of the ensemble, for NumPyro's ``init_to_value(values=...)``.
        prior: If given, the scales are not fixed: a group is z times this many of its scale.
    """

    potential: Potential
    multiplier: float
    centres: Float[np.ndarray, " matched"]
    start: dict[str, Float[np.ndarray, " weights"]]
    prior: Float[np.ndarray, " groups"] | None = None

    def __call__(self) -> PyTree:
        potential = jax.tree.map(jnp.asarray, self.potential)
        site = numpyro.sample("z", dist.Normal().expand(potential.spheres.slots.shape).to_event(1))
        z, correction = self.position(jnp.asarray(site))
        if correction is not None:
            numpyro.factor("walls", correction)
        loss = numpyro.deterministic("loss", _loss(potential, z))
        numpyro.factor("task", -self.multiplier * loss if self.multiplier else 0.0)
        if len(self.centres):
            numpyro.factor("match", -potential.springs(z, jnp.float32(self.centres)))
        weights = potential.weights(z)
        for name, array in named_leaves(weights).items():
            numpyro.deterministic(f"weights.{name}" if name in _TAKEN else name, array)
        return weights

    def position(
        self, site: Float[Array, " weights"]
    ) -> tuple[Float[Array, "rows width"], Float[Array, ""] | None]:
        """The point that a value of the site ``z`` stands for, and the factor ``walls`` if any."""
        spheres = jax.tree.map(jnp.asarray, self.potential.spheres)
        padded = jnp.zeros(spheres.used.size, jnp.float32)
        z = padded.at[spheres.slots].set(jnp.float32(site)).reshape(spheres.used.shape)
        deviations = 1.0 if self.prior is None else spheres.spread(jnp.float32(self.prior))
        if (walls := spheres.walls) is None:
            return spheres.normalised(z) if self.prior is None else z * deviations, None

        # Every mirror image of a point is given the normal density of the point itself.
        inside = jnp.asarray(reflected(z * deviations, walls.low, walls.high)[0])
        corrections = spheres.sums(z**2 - (inside / deviations) ** 2) / 2
        if self.prior is not None:
            return inside, corrections.sum()
        radius = (spheres.sums(inside**2) - spheres.sizes) / 2
        overlap = spheres.sums(spheres.axis * inside)
        corrections -= (radius**2 + overlap**2) / spheres.sizes / _SPRING_WIDTH**2 / 2
        z = spheres.normalised(jnp.where(spheres.spread(walls.reached), inside, z))
        for _ in range(_PROJECTIONS):  # the way back to the sphere may itself cross a wall
            z = spheres.normalised(jnp.asarray(reflected(z, walls.low, walls.high)[0]))
        return z, jnp.sum(jnp.where(walls.reached, corrections, 0))


@jax.custom_jvp
def _loss(potential: Potential, z: jax.Array) -> jax.Array:
    return potential.loss(z)


@_loss.defjvp
def _loss_and_slope(
    primals: tuple[Potential, jax.Array], tangents: tuple[Potential, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The sampler's own gradient, whose memory does not grow with the trials."""
    loss, gradient = primals[0].loss_and_gradient(primals[1])
    return loss, jnp.vdot(gradient, tangents[1])
