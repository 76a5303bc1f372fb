"""`run_mcmc`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import xarray as xr

from maxent_ppl.support import limits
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


@limits.refusing_out_of_memory("Sampling", "Use fewer chains, draws or neurons.")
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
            with `args` and `kwargs`. One that cannot run in float64, as when a ``lax.scan`` carries
            float32, runs in float32; the fit's settings say which.
        kernel: ``"nuts"``, ``"gibbs"`` or ``"mixed-hmc"``. ``"auto"`` takes Gibbs if there are
            discrete sites, with NUTS for any continuous ones, and NUTS otherwise. For a
            `NonlinearMaxEnt` it adds jumps between modes, which ``"nuts"`` leaves out.
            ``"mixed-hmc"`` is slower and reports no divergences. It is biased, and so refused, if a
            discrete and a continuous site share a term of the density; any factor on w or I is such
            a term, since both depend on D.
        draws: The draws kept from each chain, one every `thin` steps after `warmup` steps.
        init: Values of some latent sites, at which every chain starts. For the others a chain tries
            up to 1,000 random starts; if none has a finite density, the error names the site.
        resume: A fit of the same model and data, saved or not, to which `draws` more are added. Its
            chains go on with their own settings and no new warmup.
        target_accept: The acceptance rate to which HMC adapts its step. Raise it against
            divergences.
        log_likelihood: Whether to keep the log-likelihood of each observation at each draw. Factors
            are not observations.

    Returns:
        A tree for `diagnose`, `predict`, `report` and `to_arviz`. For a `MaxEnt`, its ``posterior``
        holds ``w``, ``I``, ``D`` and ``Q``, and its group ``maxent`` holds the multipliers. For a
        `NonlinearMaxEnt` it holds ``incoming``, ``outgoing`` and ``outgoing_mean``, and with a task
        ``w``, ``I``, ``H`` and ``D``. A model with data adds the groups ``observed_data`` and
        ``log_likelihood``.

    Notes:
        - For a `MaxEnt` the chains move D alone, and (w, I) is then drawn exactly for each draw. A
          second run with the same shapes compiles nothing.
        - For a `NonlinearMaxEnt`, NUTS moves ``incoming``, and ``outgoing`` is drawn exactly. The
          jumps after each step are eight Metropolis proposals from the solver's Gaussian mixture,
          and a random symmetry of the density. A poor mixture slows the chains but cannot bias
          them.
        - Your own model is compiled on every call, since it may read data that has changed.
        - A discrete site can have any finite support, with its own bounds for each entry. Refused
          by name are discrete bounds that depend on a latent site, a shifted support inside
          ``scan``, and, beside discrete sites, continuous bounds that are not plain numbers.
        - JAX reuses a NumPy array's conversion across precisions. If compiled float32 code shares
          an array that your model closes over, `run_mcmc` and `predict` clear JAX's caches to free
          it. Arrays passed in `args` or `kwargs` are copied instead.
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
