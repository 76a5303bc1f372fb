"""The density of a `NonlinearMaxEnt` in JAX."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from maxent_ppl.networks.functions.elements import ACTIVATIONS
from maxent_ppl.support.types import AnyArray

from .parameters import NonlinearParameters


class LayerDensity(NamedTuple):
    """The density p(x) ∝ exp(-Σ β x² + Σ f(x)² / 4α) as a pytree, in standard units.

    Attributes:
        probes: One probe from each orbit of the task's symmetries.
        readout: λ / 2α at those probes.
        images: The symmetries, as signed permutations. An entry ±(b + 1) means that ±x_b goes
            there.
        shares: The weight of each image in f.
    """

    probes: Float[AnyArray, "incoming probes"]
    readout: Float[AnyArray, "probes outgoing"]
    images: Int[AnyArray, "images incoming"]
    shares: Float[AnyArray, " images"]
    alpha: Float[AnyArray, " outgoing"]
    beta: Float[AnyArray, " incoming"]

    @classmethod
    def of(cls, maxent: NonlinearParameters) -> Self:
        density = maxent.solution.density
        problem, (alpha, beta, lam) = density.problem, density.multipliers
        orbits = problem.orbits
        return cls(
            probes=np.ascontiguousarray(problem.probes.T),
            readout=lam / (2 * alpha),
            images=orbits.expand(np.arange(1.0, problem.incoming + 1)[None]).astype(np.int32),
            shares=orbits.signs / len(orbits.signs),
            alpha=alpha,
            beta=problem.membership @ beta,
        )

    def orbit(
        self, x: Float[jax.Array, "*batch incoming"]
    ) -> Float[jax.Array, "*batch images incoming"]:
        """List the images of x under the symmetries. The density is the same at all of them."""
        return x[..., jnp.abs(self.images) - 1] * jnp.sign(self.images)

    def at(
        self, x: Float[jax.Array, "*batch incoming"], activation: str
    ) -> tuple[Float[jax.Array, " *batch"], Float[jax.Array, "*batch outgoing"]]:
        """Compute the unnormalised log density, ignoring the bound, and the mean of w given x."""
        activity = ACTIVATIONS[activation](self.orbit(x) @ self.probes)
        mean = jnp.matmul(self.shares, activity @ self.readout)
        return mean**2 @ self.alpha - x**2 @ self.beta, mean
