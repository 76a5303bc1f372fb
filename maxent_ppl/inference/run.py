"""`run_mcmc`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from maxent_ppl.nulls.interface import AnyMaxEnt, is_maxent
from maxent_ppl.nulls.linear.mcmc import sample_maxent
from maxent_ppl.nulls.linear.model import NeuronModel
from maxent_ppl.nulls.nonlinear.model import LayerModel
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.seeds import Seed

from .any_model import sample_model
from .request import Request
from .sites import bind


def run_mcmc(
    model: AnyMaxEnt | Callable[..., Any],
    kernel: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    seed: Seed = 0,
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | None = None,
    resume: xr.DataTree | None = None,
    warmup: int = 500,
    thin: int = 1,
    target_accept: float = 0.8,
    log_likelihood: bool = True,
    progress: bool = True,
) -> xr.DataTree:
    """Sample a distribution, or any NumPyro model, in float64 and on all cores.

    Args:
        model: A distribution from `solve` or `solve_nonlinear`, or a NumPyro model that is called
            with `args` and `kwargs`. One that cannot run in float64 runs in float32.
        kernel: ``"nuts"``, ``"gibbs"`` or ``"mixed-hmc"``. ``"auto"`` takes Gibbs if there are
            discrete sites, with NUTS for any continuous ones, and NUTS otherwise. For a
            `NonlinearMaxEnt` it adds jumps between modes, which ``"nuts"`` leaves out.
        draws: The draws kept from each chain, one every `thin` steps after `warmup` steps.
        init: Values of some latent sites, at which every chain starts.
        resume: A fit of the same model, to which `draws` more are added. Its chains go on with
            their own settings and no new warmup.
        target_accept: The acceptance rate to which HMC adapts its step. Raise it against
            divergences.
        log_likelihood: Whether to keep the log-likelihood of each observation at each draw.

    Returns:
        A tree for `diagnose`, `predict`, `report` and `to_arviz`. For a `MaxEnt`, its ``posterior``
        holds ``w``, ``I``, ``D`` and ``Q``, and its group ``maxent`` holds the multipliers. For a
        `NonlinearMaxEnt` it holds ``incoming``, ``outgoing`` and ``outgoing_mean``, and with a task
        ``w``, ``I``, ``H`` and ``D``. A model with data adds the groups ``observed_data`` and
        ``log_likelihood``.
    """
    options = {
        "kernel": kernel,
        "chains": chains,
        "seed": seed,
        "warmup": warmup,
        "thin": thin,
        "target_accept": target_accept,
    }
    request = Request.checked(options, draws, init, resume, progress)
    if is_maxent(model):
        model = model.model()
    if not callable(model):
        raise InputError(
            f"run_mcmc needs a MaxEnt from solve, or a NumPyro model, not {type(model).__name__}."
        )
    bound = bind(model, args, kwargs)
    if isinstance(model, LayerModel):
        from maxent_ppl.nulls.nonlinear.mcmc import sample_nonlinear

        return sample_nonlinear(model.maxent, request)
    if not isinstance(model, NeuronModel):
        return sample_model(bound, request, log_likelihood)
    if model.marginalize and model.neurons is None:
        return sample_maxent(model.maxent, request)
    return sample_model(bound, request, log_likelihood, maxent=model.maxent.to_datatree())
