"""The shortcut for one neuron of a linear `MaxEnt`: chains move D, and (w, I) is drawn exactly."""

from functools import cache, partial
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from jax.scipy.special import ndtr
from numpyro.infer.reparam import Reparam
from scipy.special import ndtri

from maxent_ppl.inference.chains import Recipe, Sampler
from maxent_ppl.inference.gibbs import RecordingGibbs
from maxent_ppl.inference.kernels import choose_kernel, mixed_hmc, nuts
from maxent_ppl.inference.request import Request

from ..shortcuts import require_same_distribution, start_of
from .distribution import MaxEnt
from .kernels import GainGibbs
from .model import Multipliers, neuron

_DIMS = {"D": ["context"], "I": ["input"]}
_EDGE = 1e-9  # a continuous gain that is to start at 0 or 1 starts this far inside


def sample_maxent(maxent: MaxEnt, request: Request) -> xr.DataTree:
    kind, seed = maxent.gain_kind, request.weights_seed
    require_same_distribution(request, maxent, _identity)
    kernel = choose_kernel(request.kernel, [] if kind == "continuous" else ["D"])
    request.schedule.require_memory(2 + maxent.inputs + maxent.contexts)
    sampler = _sampler(kernel, kind, request.target_accept)
    start = start_of(request, maxent.model())
    if start and kind == "continuous":
        start = {"D_probit": ndtri(start["D"].clip(_EDGE, 1 - _EDGE))}
    chains = request.run(sampler, (Multipliers.of(maxent),), start)
    sites, D = chains.draws, chains.draws["D"]
    w, I = (sites["w"], sites["I"]) if "w" in sites else maxent.sample_weights(D, seed)
    values = {"w": w, "I": I, "D": D.astype(np.int8) if kind == "binary" else D, "Q": maxent.Q(D)}
    return request.fit(
        chains._replace(draws=values),
        _DIMS,
        ["w", "I"] if kind == "fixed" else ["w", "I", "D"],
        {"kernel": kernel},
        maxent=maxent.to_datatree(),
    )


def _identity(maxent: MaxEnt) -> tuple[Any, ...]:
    return maxent.gain_kind, Multipliers.of(maxent)


class ProbitReparam(Reparam):
    """Uniform(0, 1) as Φ(normal). NUTS takes longer steps on it than on the default logistic."""

    def __call__(self, name: str, fn: dist.Distribution, obs: Any) -> tuple[None, Any]:
        return None, ndtr(numpyro.sample(f"{name}_probit", dist.Normal()))


@cache
def _sampler(kernel: str, gain_kind: str, target_accept: float) -> Sampler:
    """A sampler of `model.neuron`, which takes the multipliers as its argument."""
    # Among fixed neurons, a uniform proposal is always accepted and costs O(1), not O(N).
    random_walk = gain_kind == "fixed"
    if kernel == "nuts":
        probit = numpyro.handlers.reparam(neuron, {"D": ProbitReparam()})
        return Sampler(nuts(probit, target_accept_prob=target_accept))
    if kernel == "mixed-hmc":
        whole = partial(neuron, marginalize=False)
        return Sampler(mixed_hmc(whole, random_walk, target_accept_prob=target_accept))
    return Sampler(
        Recipe(partial(RecordingGibbs, neuron, random_walk=True) if random_walk else GainGibbs)
    )
