"""The density of a `NonlinearMaxEnt` in JAX."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from maxent_ppl.networks.functions.elements import ACTIVATIONS

from .parameters import Parameters


class LayerDensity(NamedTuple):
    """p(x) ∝ exp(-Σ β x² + Σ f(x)² / 4α), with each weight in its standard deviations.

    Attributes:
        probes: One from each orbit of the task's symmetries, (incoming, probes).
        readout: λ / 2α at those, (probes, outgoing).
        images: The symmetries, as 1 + the entry of x that lands in each place, with its sign.
        shares: What each image contributes to f, (images,).
    """

    probes: Any
    readout: Any
    images: Any
    shares: Any
    alpha: Any
    beta: Any

    @classmethod
    def of(cls, maxent: Parameters) -> Self:
        density = maxent.solution.density
        problem, (alpha, beta, lam) = density.problem, density.multipliers
        orbits = problem.orbits
        return cls(
            np.ascontiguousarray(problem.probes.T),
            lam / (2 * alpha),
            orbits.expand(np.arange(1.0, problem.incoming + 1)[None]).astype(np.int32),
            orbits.signs / len(orbits.signs),
            alpha,
            problem.membership @ beta,
        )

    def orbit(self, x: jax.Array) -> jax.Array:
        """The images of x, (..., images, incoming), at all of which the density is the same."""
        return x[..., abs(self.images) - 1] * jnp.sign(self.images)

    def at(self, x: jax.Array, activation: str) -> tuple[jax.Array, jax.Array]:
        """The unnormalised log density without the bound, and the mean of w given x."""
        mean = self.shares @ (ACTIVATIONS[activation](self.orbit(x) @ self.probes) @ self.readout)
        return mean**2 @ self.alpha - x**2 @ self.beta, mean
