"""The NumPyro model of one neuron of a `NonlinearMaxEnt`."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr

from maxent_ppl.inference.request import SamplingRequest
from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import AnyArray

from .. import derived
from .ball import Ball, BallTransform
from .mcmc import sample_chains
from .parameters import NonlinearParameters
from .traced import LayerDensity


class LayerModel:
    """The model that `NonlinearMaxEnt.model` returns. Its log density is that of `log_prob`."""

    def __init__(self, maxent: NonlinearParameters) -> None:
        self.maxent, self._density = maxent, LayerDensity.of(maxent)

    def __call__(self) -> dict[str, AnyArray]:
        maxent = self.maxent
        derived.refuse_marginalized_weights(self, ["outgoing"])
        derived.replayed_values({"outgoing_mean": "incoming"}, ["incoming"])
        scale, outgoing_scale = unshared((maxent.goal.incoming_scale, maxent.goal.outgoing_scale))
        # The site is masked, so it only sets the support and the starts. The factor is the density.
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

    def run_chains(self, request: SamplingRequest) -> xr.DataTree:
        """Sample this model for `run_mcmc`."""
        return sample_chains(self.maxent, self, request)

    def __repr__(self) -> str:
        return f"{repr(self.maxent).splitlines()[0]}.model()"
