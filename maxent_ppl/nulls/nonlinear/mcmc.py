"""The shortcut for a `NonlinearMaxEnt`: chains move x, and w is drawn exactly."""

from functools import cache, partial
from typing import Any

import jax
import xarray as xr

from ..nonlinear.distribution import NonlinearMaxEnt
from ..nonlinear.sampling import outgoing_about
from ..results import Settings
from ..support import seeds
from .chains import NoStartError, Recipe, Sampler, hmc_statistics
from .jumps import JumpingNUTS, Proposal, Space
from .kernels import choose_kernel
from .layer_model import LayerDensity
from .request import Request
from .resuming import require_same_distribution
from .sites import Sites
from .starts import checked_init, no_start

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
    if request.earlier is not None:
        require_same_distribution(request.earlier, maxent, _identity)
        jumps = Settings.of(request.earlier)["jumps"]
    kernel = choose_kernel(request.kernel, [])
    request.schedule.require_memory(3 * (len(maxent.beta) + len(maxent.alpha)))
    space = Space(maxent.activation, maxent.bound)
    arguments = LayerDensity.of(maxent), Proposal.of(maxent.solution.kernel.mixture)
    sampler = _sampler(space, jumps, request.target_accept)
    try:
        chains = request.run(sampler, arguments, _start(maxent, request))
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


def _start(maxent: NonlinearMaxEnt, request: Request) -> dict[str, Any]:
    if not request.init:
        return {}
    with jax.enable_x64(True):
        model = maxent.model()
        init = checked_init(request.init, model, Sites.of(model))
    return {"incoming": init["incoming"] / maxent.goal.incoming_scale}


@cache
def _sampler(space: Space, jumps: int, target_accept: float) -> Sampler:
    kernel = partial(JumpingNUTS, space, jumps, target_accept)
    return Sampler(Recipe(kernel, hmc_statistics, lambda u: space.position(u)[0]))
