"""The NumPyro model of one neuron of a `NonlinearMaxEnt`."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

from maxent_ppl.inference.precision import unshared
from maxent_ppl.inference.request import Request
from maxent_ppl.networks.training.loss import FUNCTIONS
from maxent_ppl.support.errors import InputError

from .. import derived
from .ball import Ball, BallTransform

if TYPE_CHECKING:
    from .distribution import NonlinearMaxEnt

ACTIVATIONS: dict[str, Callable[[jax.Array], jax.Array]] = {
    **{name: phi for name, (phi, _) in FUNCTIONS.items()},
    "softplus": jax.nn.softplus,
    "sigmoid": jax.nn.sigmoid,
    "rectified-tanh": lambda x: jax.nn.relu(jnp.tanh(x)),
}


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
    def of(cls, maxent: "NonlinearMaxEnt") -> Self:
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


class LayerModel:
    """What `NonlinearMaxEnt.model` returns. Its log density is ``maxent.log_prob(incoming)``."""

    def __init__(self, maxent: "NonlinearMaxEnt") -> None:
        self.maxent, self._density = maxent, LayerDensity.of(maxent)

    def __call__(self) -> dict[str, jax.Array]:
        maxent = self.maxent
        derived.refuse_marginalized_weights(self, ["outgoing"])
        derived.replayed_values({"outgoing_mean": "incoming"}, ["incoming"])
        scale, outgoing_scale = unshared((maxent.goal.incoming_scale, maxent.goal.outgoing_scale))
        # The site gives only the support, and starts for chains. The potential is the density.
        site = dist.Normal(0.0, scale).to_event(1)
        if math.isfinite(maxent.bound):
            ball = BallTransform(Ball(maxent.bound, tuple(scale.tolist())))
            site = dist.TransformedDistribution(dist.Normal().expand(scale.shape).to_event(1), ball)
        x = jnp.asarray(unshared(numpyro.sample("incoming", site.mask(False))))
        if x.shape[-1:] != scale.shape:
            raise InputError(f"incoming has shape {x.shape}; its last axis must be {len(scale)}.")
        value, mean = unshared(self._density).at(x / scale, maxent.activation)
        value += float(np.log(math.pi / maxent.alpha).sum() / 2 - maxent.log_partition)
        numpyro.factor("potential", jnp.where(site.support(x), value, -jnp.inf))
        mean = numpyro.deterministic("outgoing_mean", mean * outgoing_scale)
        return {"incoming": x, "outgoing_mean": mean}

    def run_chains(self, request: Request) -> xr.DataTree:
        """What `run_mcmc` does with this model."""
        from .mcmc import sample_nonlinear

        return sample_nonlinear(self.maxent, request)

    def __repr__(self) -> str:
        return f"{repr(self.maxent).splitlines()[0]}.model()"
