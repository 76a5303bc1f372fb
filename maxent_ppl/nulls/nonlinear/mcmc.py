"""The shortcut for a `NonlinearMaxEnt`: chains move x, and w is drawn exactly."""

from functools import cache, partial
from typing import Any

import xarray as xr

from maxent_ppl.inference.chains import NoStartError, Recipe, Sampler, hmc_statistics
from maxent_ppl.inference.kernels import choose_kernel
from maxent_ppl.inference.request import Request
from maxent_ppl.inference.starts import no_start
from maxent_ppl.support import seeds
from maxent_ppl.support.results import Settings

from ..shortcuts import require_same_distribution, start_of
from .distribution import NonlinearMaxEnt
from .kernels import JumpingNUTS, Proposal, Space
from .model import LayerDensity
from .sampling import outgoing_about

_JUMPS = 8  # proposals after each step of NUTS
_DIMS = {
    "incoming": ["incoming_weight"],
    "outgoing": ["outgoing_weight"],
    "outgoing_mean": ["outgoing_weight"],
    "I": ["input"],
    "H": ["context"],
    "D": ["context"],
}


def sample_nonlinear(maxent: NonlinearMaxEnt, request: Request) -> xr.DataTree:
    jumps = _JUMPS if request.kernel == "auto" else 0
    require_same_distribution(request, maxent, _identity)
    if request.earlier is not None:
        jumps = Settings.of(request.earlier)["jumps"]
    kernel = choose_kernel(request.kernel, [])
    request.schedule.require_memory(3 * (len(maxent.beta) + len(maxent.alpha)))
    space = Space(maxent.activation, maxent.bound)
    arguments = LayerDensity.of(maxent), Proposal.of(maxent.solution.kernel.mixture)
    sampler = _sampler(space, jumps, request.target_accept)
    start = {
        n: x / maxent.goal.incoming_scale for n, x in start_of(request, maxent.model()).items()
    }
    try:
        chains = request.run(sampler, arguments, start)
    except NoStartError:
        raise no_start(maxent.model(), request.init) from None
    incoming = chains.draws * maxent.goal.incoming_scale
    mean = maxent.outgoing_mean(incoming)
    outgoing = outgoing_about(maxent, mean, seeds.generator(request.weights_seed, "outgoing"))
    values = {"incoming": incoming, "outgoing": outgoing, "outgoing_mean": mean}
    return request.fit(
        chains._replace(draws=values | maxent.task_weights(incoming, outgoing)),
        _DIMS,
        ["incoming", "outgoing"],
        {"kernel": kernel, "jumps": jumps},
        maxent=maxent.to_datatree(),
    )


def _identity(maxent: NonlinearMaxEnt) -> tuple[Any, ...]:
    variances = maxent.incoming_variance, maxent.outgoing_variance
    return LayerDensity.of(maxent), variances, maxent.bound, maxent.activation


@cache
def _sampler(space: Space, jumps: int, target_accept: float) -> Sampler:
    kernel = partial(JumpingNUTS, space, jumps, target_accept)
    return Sampler(Recipe(kernel, hmc_statistics, lambda u: space.position(u)[0]))
