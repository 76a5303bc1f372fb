"""MCMC for one neuron of a `MaxEnt`. The chains sample D, and (w, I) is then drawn exactly."""

from functools import cache, partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax.scipy.special import ndtr
from numpyro.infer.reparam import Reparam
from scipy.special import ndtri

from maxent_ppl.inference.chains import CompiledSampler, KernelSpec
from maxent_ppl.inference.gibbs import RecordingGibbs
from maxent_ppl.inference.kernels import choose_kernel, mixed_hmc, nuts
from maxent_ppl.inference.precision import BoundModel
from maxent_ppl.inference.request import SamplingRequest
from maxent_ppl.inference.resuming import require_same_distribution
from maxent_ppl.inference.starts import checked_init_if_given
from maxent_ppl.support.types import AnyArray, NumPyroModel

from ..fits import maxent_of
from .kernels import GainGibbs
from .parameters import LinearParameters
from .sampling import sample_weights
from .storage import to_datatree
from .traced.multipliers import TracedMultipliers

_DIMS = {"D": ["context"], "I": ["input"]}
_EDGE = 1e-9  # a continuous gain that is to start at 0 or 1 starts this far inside


def sample_chains(
    maxent: LinearParameters, model: BoundModel, request: SamplingRequest, neuron: NumPyroModel
) -> xr.DataTree:
    """Run the requested chains, and return their fit.

    Args:
        model: The user's model, which is used only to check any starting values.
        neuron: The same model with the multipliers as its argument, so that one compilation serves
            every variance.
    """
    kind, seed = maxent.gain_kind, request.weights_seed
    if request.earlier is not None:
        require_same_distribution(maxent_of(request.earlier), maxent, _identity)
    kernel = choose_kernel(request.kernel, [] if kind == "continuous" else ["D"])
    request.schedule.require_memory(2 + maxent.inputs + maxent.contexts)
    sampler = _sampler(neuron, kernel, kind, request.target_accept)
    start = checked_init_if_given(request.init, model)
    if start and kind == "continuous":
        start = {"D_probit": ndtri(start["D"].clip(_EDGE, 1 - _EDGE))}
    chains = request.run(sampler, (TracedMultipliers.of(maxent),), start)
    sites, D = chains.draws, chains.draws["D"]
    w, I = (sites["w"], sites["I"]) if "w" in sites else sample_weights(maxent, D, seed)
    values = {"w": w, "I": I, "D": D.astype(np.int8) if kind == "binary" else D, "Q": maxent.Q(D)}
    return request.fit(
        chains._replace(draws=values),
        _DIMS,
        ["w", "I"] if kind == "fixed" else ["w", "I", "D"],
        {"kernel": kernel},
        maxent=to_datatree(maxent),
    )


def _identity(maxent: LinearParameters) -> tuple[str, TracedMultipliers]:
    return maxent.gain_kind, TracedMultipliers.of(maxent)


class ProbitReparam(Reparam):
    """Writes Uniform(0, 1) as Φ(normal). NUTS takes longer steps than with the default logit."""

    def __call__(
        self, name: str, fn: dist.Distribution, obs: AnyArray | None
    ) -> tuple[None, jax.Array]:
        return None, ndtr(numpyro.sample(f"{name}_probit", dist.Normal()))


@cache
def _sampler(
    neuron: NumPyroModel, kernel: str, gain_kind: str, target_accept: float
) -> CompiledSampler:
    # Among fixed neurons, a uniform proposal is always accepted and costs O(1), not O(N).
    random_walk = gain_kind == "fixed"
    if kernel == "nuts":
        probit = numpyro.handlers.reparam(neuron, {"D": ProbitReparam()})
        return CompiledSampler(nuts(probit, target_accept_prob=target_accept))
    if kernel == "mixed-hmc":
        with_weights = partial(neuron, marginalize=False)
        return CompiledSampler(
            mixed_hmc(with_weights, random_walk=random_walk, target_accept_prob=target_accept)
        )
    return CompiledSampler(
        KernelSpec(partial(RecordingGibbs, neuron, random_walk=True) if random_walk else GainGibbs)
    )
