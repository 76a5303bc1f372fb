"""`run_mcmc`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import xarray as xr

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import offers
from maxent_ppl.support.seeds import Seed

from .any_model import sample_model
from .request import Request
from .sites import bind


class HasModel(Protocol):
    """A distribution, such as a `MaxEnt`."""

    def model(self) -> Callable[..., Any]:
        """A NumPyro model. If it has a sampler of its own, it offers ``run_chains(request)``."""


def run_mcmc(
    model: Callable[..., Any] | HasModel,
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
    request = Request.checked(locals(), DEFAULTS)
    given: Any = model
    if inspect.isfunction(getattr(type(given), "model", None)) and not callable(given):
        given = given.model()
    if not callable(given):
        raise InputError(
            f"run_mcmc needs a MaxEnt from solve, or a NumPyro model, not {type(given).__name__}."
        )
    bound = bind(given, args, kwargs)
    if offers(given, "run_chains"):
        return given.run_chains(request)
    return sample_model(bound, request)


DEFAULTS = {name: one.default for name, one in inspect.signature(run_mcmc).parameters.items()}
