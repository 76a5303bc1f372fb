"""NUTS within a mode of a `LayerDensity`, and exact Metropolis jumps between its modes."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from maxent_ppl.support.activations import ODD

from .ball import squeeze, stretch
from .solver.mixture import Mixture
from .traced import LayerDensity


class Proposal(NamedTuple):
    """The solver's Gaussian mixture. `factors` are Cholesky's, and `whiteners` their inverses."""

    log_weights: Any
    means: Any
    factors: Any
    whiteners: Any

    @classmethod
    def of(cls, mixture: Mixture) -> Self:
        factors = np.linalg.cholesky(mixture.covariances)
        return cls(np.log(mixture.weights), mixture.means, factors, np.linalg.inv(factors))

    def sample(self, uniform: Array, noise: Array) -> Array:
        """One draw from each uniform number and each row of standard normal `noise`."""
        edges = jnp.cumsum(jnp.exp(self.log_weights))[:-1]
        chosen = jnp.sum(uniform[:, None] > edges, -1)
        return self.means[chosen] + jnp.einsum("nij,nj->ni", self.factors[chosen], noise)

    def log_total(self, x: Array) -> Array:
        """Up to a constant, the log of the density summed over x (..., images, incoming)."""
        white = jnp.einsum("kij,...kj->...ki", self.whiteners, x[..., None, :] - self.means)
        heights = self.log_weights + jnp.log(jnp.diagonal(self.whiteners, 0, 1, 2)).sum(-1)
        return jax.nn.logsumexp(heights - jnp.sum(white**2, -1) / 2, (-2, -1))


@dataclass(frozen=True)
class Space:
    """Where NUTS moves: all vectors u, which the ball of this `radius` takes in as x."""

    activation: str
    radius: float

    def position(self, u: Array) -> tuple[Array, Array]:
        """x, and the log determinant of the map."""
        if math.isinf(self.radius):
            return u, jnp.zeros(())
        x, log_determinant = squeeze(u / self.radius)
        return x * self.radius, log_determinant

    def coordinates(self, x: Array) -> Array:
        return x if math.isinf(self.radius) else stretch(x / self.radius) * self.radius

    def potential(self, density: LayerDensity, u: Array) -> Array:
        x, log_determinant = self.position(u)
        return -density.at(x, self.activation)[0] - log_determinant

    def orbit(self, density: LayerDensity, x: Array) -> Array:
        images = density.orbit(x)
        return jnp.concatenate([images, -images], -2) if self.activation in ODD else images


class JumpingNUTS(MCMCKernel):
    """Each step is one of NUTS and then `jumps` proposals, from any mode to any other.

    Its model arguments are a `LayerDensity` and a `Proposal`. Its state is that of NUTS.
    """

    sample_field = "z"

    def __init__(self, space: Space, jumps: int, target_accept: float) -> None:
        self._space, self._jumps, self._target_accept = space, jumps, target_accept

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        density = model_args[0]
        # NUTS calls it in several places, and this way it is traced once.
        self._potential = partial(jax.jit(self._space.potential), density)
        self._nuts = NUTS(potential_fn=self._potential, target_accept_prob=self._target_accept)
        rng_key, key = jax.random.split(rng_key)
        if init_params is None:
            start = jax.random.normal(key, density.beta.shape)
        else:
            start = self._space.coordinates(init_params["incoming"])
        return self._nuts.init(rng_key, num_warmup, start)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        state = self._nuts.sample(state, (), {})
        if not self._jumps:
            return state
        rng_key, key = jax.random.split(state.rng_key)
        u = self._jump(key, state.z, *model_args)
        potential, gradient = jax.value_and_grad(self._potential)(u)
        return state._replace(z=u, potential_energy=potential, z_grad=gradient, rng_key=rng_key)

    def _jump(self, key: Array, u: Array, density: LayerDensity, proposal: Proposal) -> Array:
        """Independence Metropolis among orbits, and then a uniform draw within the orbit."""
        # One call for all the random numbers, since each is slow to compile.
        space, noise = self._space, jax.random.normal(key, (self._jumps, len(u) + 3))
        pick, accept, turn = ndtr(noise[:, :3].T)
        x = jnp.vstack([space.position(u)[0], proposal.sample(pick, noise[:, 3:])])
        odds = density.at(x, space.activation)[0] - proposal.log_total(space.orbit(density, x))
        inside = jnp.sum(x**2, -1) < space.radius**2

        def metropolis(new: int, row: Array) -> Array:
            accepted = inside[new] & (jnp.log(accept[new - 1]) < odds[new] - odds[row])
            return jnp.where(accepted, new, row)

        row = jax.lax.fori_loop(1, self._jumps + 1, metropolis, 0)
        images = space.orbit(density, jnp.where(row > 0, space.coordinates(x[row]), u))
        return images[(turn[0] * len(images)).astype(int)]
