"""MCMC for a `NonlinearMaxEnt`. The chains sample x, and w is then drawn exactly."""

from functools import cache, partial

import xarray as xr

from maxent_ppl.inference.chains import CompiledSampler, KernelSpec, NoStartError, hmc_statistics
from maxent_ppl.inference.kernels import choose_kernel
from maxent_ppl.inference.precision import BoundModel
from maxent_ppl.inference.request import SamplingRequest
from maxent_ppl.inference.resuming import require_same_distribution
from maxent_ppl.inference.starts import checked_init_if_given, no_start_error
from maxent_ppl.support import seeds
from maxent_ppl.support.results import Settings
from maxent_ppl.support.types import PyTree

from ..fits import maxent_of
from .kernels import JumpingNUTS, Proposal, Unconstrained
from .parameters import NonlinearParameters
from .sampling import outgoing_about
from .storage import to_datatree
from .traced import LayerDensity

_JUMPS = 8  # proposals after each step of NUTS
_DIMS = {
    "incoming": ["incoming_weight"],
    "outgoing": ["outgoing_weight"],
    "outgoing_mean": ["outgoing_weight"],
    "I": ["input"],
    "H": ["context"],
    "D": ["context"],
}


def sample_chains(
    maxent: NonlinearParameters, model: BoundModel, request: SamplingRequest
) -> xr.DataTree:
    """Run the requested chains, and return their fit. `model` serves only to check the start."""
    jumps = _JUMPS if request.kernel == "auto" else 0
    if request.earlier is not None:
        require_same_distribution(maxent_of(request.earlier), maxent, _identity)
        jumps = Settings.of(request.earlier)["jumps"]
    kernel = choose_kernel(request.kernel, [])
    request.schedule.require_memory(3 * (len(maxent.beta) + len(maxent.alpha)))
    space = Unconstrained(maxent.activation, maxent.bound)
    arguments = LayerDensity.of(maxent), Proposal.of(maxent.solution.kernel.mixture)
    sampler = _sampler(space, jumps, request.target_accept)
    init = checked_init_if_given(request.init, model)
    start = {name: x / maxent.goal.incoming_scale for name, x in init.items()}
    try:
        chains = request.run(sampler, arguments, start)
    except NoStartError:
        raise no_start_error(model, request.init) from None
    incoming = chains.draws * maxent.goal.incoming_scale
    mean = maxent.outgoing_mean(incoming)
    outgoing = outgoing_about(maxent, mean, seeds.generator(request.weights_seed, "outgoing"))
    values = {"incoming": incoming, "outgoing": outgoing, "outgoing_mean": mean}
    return request.fit(
        chains._replace(draws=values | maxent.task_weights(incoming, outgoing)),
        _DIMS,
        ["incoming", "outgoing"],
        {"kernel": kernel, "jumps": jumps},
        maxent=to_datatree(maxent),
    )


def _identity(maxent: NonlinearParameters) -> PyTree:
    variances = maxent.incoming_variance, maxent.outgoing_variance
    return LayerDensity.of(maxent), variances, maxent.bound, maxent.activation


@cache
def _sampler(space: Unconstrained, jumps: int, target_accept: float) -> CompiledSampler:
    kernel = partial(JumpingNUTS, space, jumps, target_accept)
    return CompiledSampler(
        KernelSpec(kernel, statistics=hmc_statistics, record=lambda u: space.position(u)[0])
    )
