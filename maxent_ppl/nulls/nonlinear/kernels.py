"""An MCMC kernel for a `LayerDensity`: NUTS within a mode, and Metropolis jumps between modes."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float, PRNGKeyArray
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel

from maxent_ppl.inference.chains import ModelArgs
from maxent_ppl.inference.supports import SiteValues
from maxent_ppl.support.activations import ODD
from maxent_ppl.support.types import AnyArray, Options

from .ball import from_unit_ball, to_unit_ball
from .solver.mixture import Mixture
from .traced import LayerDensity


class Proposal(NamedTuple):
    """The solver's Gaussian mixture, in JAX.

    Attributes:
        factors: The Cholesky factors of the covariances.
        whiteners: The inverses of those factors.
    """

    log_weights: Float[AnyArray, " components"]
    means: Float[AnyArray, "components incoming"]
    factors: Float[AnyArray, "components incoming incoming"]
    whiteners: Float[AnyArray, "components incoming incoming"]

    @classmethod
    def of(cls, mixture: Mixture) -> Self:
        factors = np.linalg.cholesky(mixture.covariances)
        return cls(np.log(mixture.weights), mixture.means, factors, np.linalg.inv(factors))

    def sample(
        self, uniform: Float[jax.Array, " draws"], noise: Float[jax.Array, "draws incoming"]
    ) -> Float[jax.Array, "draws incoming"]:
        """Turn each uniform number, with a row of standard normal `noise`, into one draw."""
        edges = jnp.cumsum(jnp.exp(self.log_weights))[:-1]
        chosen = jnp.sum(uniform[:, None] > edges, -1)
        return self.means[chosen] + jnp.einsum("nij,nj->ni", self.factors[chosen], noise)

    def log_total(
        self, x: Float[jax.Array, "*batch images incoming"]
    ) -> Float[jax.Array, " *batch"]:
        """The log of the density summed over a point's images, up to a constant."""
        white = jnp.einsum("kij,...kj->...ki", self.whiteners, x[..., None, :] - self.means)
        heights = self.log_weights + jnp.log(jnp.diagonal(self.whiteners, 0, 1, 2)).sum(-1)
        return jax.nn.logsumexp(heights - jnp.sum(white**2, -1) / 2, (-2, -1))


@dataclass(frozen=True)
class Unconstrained:
    """The unconstrained coordinates u in which NUTS moves.

    They map to x in a ball of this radius.
    """

    activation: str
    radius: float

    def position(self, u: Array) -> tuple[Array, Array]:
        """Map u to x, and also return the log Jacobian determinant."""
        if math.isinf(self.radius):
            return u, jnp.zeros(())
        x, log_determinant = to_unit_ball(u / self.radius)
        return x * self.radius, log_determinant

    def coordinates(self, x: Array) -> Array:
        """Map x back to u."""
        return x if math.isinf(self.radius) else from_unit_ball(x / self.radius) * self.radius

    def potential(self, density: LayerDensity, u: Array) -> Array:
        x, log_determinant = self.position(u)
        return -density.at(x, self.activation)[0] - log_determinant

    def orbit(self, density: LayerDensity, x: Array) -> Array:
        """List the images of x under all the symmetries of the density."""
        images = density.orbit(x)
        return jnp.concatenate([images, -images], -2) if self.activation in ODD else images


class JumpingNUTS(MCMCKernel):
    """Each step is one step of NUTS, followed by `jumps` proposals that can reach any mode.

    Its model arguments are a `LayerDensity` and a `Proposal`. Its state is that of NUTS.
    """

    sample_field = "z"

    def __init__(self, space: Unconstrained, jumps: int, target_accept: float) -> None:
        self._space, self._jumps, self._target_accept = space, jumps, target_accept

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: SiteValues | None,
        model_args: ModelArgs,
        model_kwargs: Options,
    ) -> HMCState:
        density = model_args[0]
        # NUTS calls the potential in several places. Under jit it is traced only once.
        self._potential = partial(jax.jit(self._space.potential), density)
        self._nuts = NUTS(potential_fn=self._potential, target_accept_prob=self._target_accept)
        rng_key, key = jax.random.split(rng_key)
        if init_params is None:
            start = jax.random.normal(key, density.beta.shape)
        else:
            start = self._space.coordinates(init_params["incoming"])
        return self._nuts.init(rng_key, num_warmup, start)

    def sample(self, state: HMCState, model_args: ModelArgs, model_kwargs: Options) -> HMCState:
        state = self._nuts.sample(state, (), {})
        if not self._jumps:
            return state
        rng_key, key = jax.random.split(state.rng_key)
        u = self._jump(key, state.z, *model_args)
        potential, gradient = jax.value_and_grad(self._potential)(u)
        return state._replace(z=u, potential_energy=potential, z_grad=gradient, rng_key=rng_key)

    def _jump(self, key: Array, u: Array, density: LayerDensity, proposal: Proposal) -> Array:
        """Run independence Metropolis-Hastings on the orbits, then pick an image uniformly."""
        # Draw all the random numbers in one call, since each call is slow to compile.
        space, noise = self._space, jax.random.normal(key, (self._jumps, len(u) + 3))
        component_draw, acceptance_draw, image_draw = ndtr(noise[:, :3].T)
        x = jnp.vstack([space.position(u)[0], proposal.sample(component_draw, noise[:, 3:])])
        log_ratio = density.at(x, space.activation)[0] - proposal.log_total(space.orbit(density, x))
        inside = jnp.sum(x**2, -1) < space.radius**2

        def metropolis(new: int, row: Array) -> Array:
            accepted = inside[new] & (
                jnp.log(acceptance_draw[new - 1]) < log_ratio[new] - log_ratio[row]
            )
            return jnp.where(accepted, new, row)

        row = jax.lax.fori_loop(1, self._jumps + 1, metropolis, 0)
        images = space.orbit(density, jnp.where(row > 0, space.coordinates(x[row]), u))
        return images[(image_draw[0] * len(images)).astype(int)]
