"""`run_mcmc`: one entry point for the package's distributions and for any NumPyro model."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Protocol

import xarray as xr
from numpy.typing import ArrayLike

from maxent_ppl.support import limits
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import offers
from maxent_ppl.support.seeds import Seed
from maxent_ppl.support.types import NumPyroModel, Unchecked

from .any_model import sample_model
from .request import SamplingRequest
from .sites import bind


class HasModel(Protocol):
    """A distribution that provides its own NumPyro model, such as a `MaxEnt`."""

    def model(self) -> NumPyroModel:
        """Return the model. If it has a method ``run_chains(request)``, that does the sampling."""


@limits.refusing_out_of_memory("Sampling", "Use fewer chains, draws or neurons.")
def run_mcmc(
    model: NumPyroModel | HasModel,
    kernel: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    seed: Seed = 0,
    *,
    args: Sequence[object] = (),
    kwargs: Mapping[str, object] | None = None,
    init: Mapping[str, ArrayLike] | None = None,
    resume: xr.DataTree | None = None,
    warmup: int = 500,
    thin: int = 1,
    target_accept: float = 0.8,
    log_likelihood: bool = True,
    progress: bool = True,
) -> xr.DataTree:
    """Sample a distribution, or any NumPyro model, by MCMC in float64 and on all cores.

    Args:
        model: A distribution from `solve` or `solve_nonlinear`, or a NumPyro model, which is called
            with `args` and `kwargs`. A model that cannot run in float64, as when a ``lax.scan``
            carries float32, runs in float32. The fit's settings record the precision.
        kernel: ``"auto"``, ``"nuts"``, ``"gibbs"`` or ``"mixed-hmc"``. ``"auto"`` uses NUTS if all
            sites are continuous, and otherwise alternates Gibbs updates of the discrete sites with
            NUTS. For a `NonlinearMaxEnt` it also jumps between modes, which ``"nuts"`` does not.
            ``"mixed-hmc"`` is slower and reports no divergences. It is biased, and therefore
            refused, if a discrete and a continuous site appear in the same term of the density. Any
            factor on the weights w or I is such a term, since both depend on the gains D.
        chains: The number of chains. They run in parallel threads.
        draws: The number of draws to keep from each chain.
        init: Starting values for some latent sites, shared by all chains. For the other sites, each
            chain tries up to 1,000 random starts. If none has a finite density, the error names the
            site at fault.
        resume: An earlier fit of the same model and data, which may have been saved and loaded. Its
            chains continue with their own settings and no new warmup, and add `draws` more draws.
        warmup: The number of steps before the first draw, during which the kernel adapts.
        thin: The number of steps for each draw that is kept.
        target_accept: The acceptance rate to which HMC adapts its step size. Raise it if steps
            diverge.
        log_likelihood: Whether to keep the log-likelihood of each observation at each draw. A
            ``numpyro.factor`` does not count as an observation.

    Returns:
        A fit: a tree of draws for `diagnose`, `predict`, `report` and `to_arviz`. For a `MaxEnt`,
        its ``posterior`` holds ``w``, ``I``, ``D`` and ``Q``, and its group ``maxent`` holds the
        multipliers. For a `NonlinearMaxEnt`, the ``posterior`` holds ``incoming``, ``outgoing`` and
        ``outgoing_mean``, and also ``w``, ``I``, ``H`` and ``D`` if it was solved for a `Task`. A
        model with data adds the groups ``observed_data`` and ``log_likelihood``.

    Notes:
        - For a `MaxEnt`, the chains sample only the gains D. The weights (w, I) are then drawn
          exactly from their Gaussian distribution given D. A second run with the same shapes
          compiles nothing.
        - For a `NonlinearMaxEnt`, NUTS samples ``incoming``, and ``outgoing`` is drawn exactly.
          Each step is followed by eight independent Metropolis-Hastings proposals from the solver's
          Gaussian mixture, and by a random symmetry of the density. A poor mixture slows the
          chains, but cannot bias them.
        - Your own model is compiled on every call, since it may read data that have changed.
        - A discrete site can have any finite support, with its own bounds for each entry.
        - Three kinds of site are refused, with an error that names the site: a discrete site whose
          bounds depend on a latent site; a discrete site inside ``scan`` whose support is not 0 …
          n-1; and, in a model with discrete sites, a continuous site whose bounds are not plain
          numbers.
        - JAX caches its conversion of a NumPy array, and reuses it in either precision. If your
          model closes over an array that compiled float32 code also uses, `run_mcmc` and `predict`
          clear JAX's caches to free it. Arrays passed in `args` or `kwargs` are copied instead.
    """
    request = SamplingRequest.checked(locals(), DEFAULTS)
    given: Unchecked = model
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
