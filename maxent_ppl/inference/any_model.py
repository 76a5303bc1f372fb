"""Samples an arbitrary NumPyro model.

The model is compiled anew for each run, because data that it closes over may have changed.
"""

import math
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float
from numpyro import handlers
from numpyro.infer.util import constrain_fn, log_density

from maxent_ppl.support.errors import InputError, warn

from .chains import CompiledSampler, NoStartError
from .fits import get_samples, group_of
from .kernels import choose_kernel, kernel_spec
from .precision import BoundModel, best_precision
from .request import SamplingRequest
from .resuming import different_model_error
from .sites import ModelSites
from .starts import checked_init, no_start_error
from .supports import SiteValues

# Random starts that a chain may try if it has discrete sites. For the continuous sites, NumPyro
# itself tries 100 values within each of these attempts.
_DISCRETE_STARTS = 1000
# How closely a resumed fit's recorded log density must match the model's, in each precision.
_DENSITY_TOLERANCE_64 = 1e-9
_DENSITY_TOLERANCE_32 = 1e-4


def sample_model(model: BoundModel, request: SamplingRequest, **groups: xr.DataTree) -> xr.DataTree:
    """Run the requested chains and return their fit, with `groups` added to it."""
    with best_precision(model) as double:
        return _sample(model, request, double, groups)


def _sample(
    model: BoundModel, request: SamplingRequest, double: bool, groups: dict[str, xr.DataTree]
) -> xr.DataTree:
    sites = ModelSites.of(model)
    if request.earlier is not None:
        _require_same_density(model, sites, request.earlier, double)
    kernel = choose_kernel(request.kernel, sites.discrete)
    init = checked_init(request.init, model, sites)
    scored = (
        list(sites.likelihood)
        if request.log_likelihood and _log_likelihood_fits_memory(sites, request)
        else []
    )
    spec = replace(
        kernel_spec(kernel, model, sites, request.target_accept, init),
        record=partial(_record, model, sites, scored),
        starts=_DISCRETE_STARTS if sites.discrete.keys() - init.keys() else 1,
        double=double,
    )
    indices = {n: support.index_of(init[n]) for n, support in sites.discrete.items() if n in init}
    try:
        chains = request.run(CompiledSampler(spec), (), indices)
    except NoStartError:
        raise no_start_error(model, init) from None

    values, pointwise, lp = chains.draws
    if sites.data:
        groups["observed_data"] = xr.DataTree(group_of(sites.data, sites.dims, leading=()))
    if pointwise:
        groups["log_likelihood"] = xr.DataTree(group_of(pointwise, sites.dims))
    chains = chains._replace(draws=values, statistics=chains.statistics | {"lp": lp})
    settings = {"kernel": kernel, "precision": "float64" if double else "float32"}
    return request.fit(chains, sites.dims, [*sites.discrete, *sites.continuous], settings, **groups)


def _record(
    model: BoundModel, sites: ModelSites, scored: list[str], z: SiteValues
) -> tuple[SiteValues, SiteValues, Float[jax.Array, ""]]:
    """Convert the kernel's position `z` into what the fit keeps of one draw.

    Returns:
        The values of the latent and deterministic sites, the pointwise log-likelihood of the sites
        in `scored`, and the log joint density.
    """
    seeded = handlers.seed(model, 0)
    values = {name: support.value_at(z[name]) for name, support in sites.discrete.items()}
    # Transform by running the model, since NumPyro's kernels overlook some bounds that depend on
    # other sites.
    unconstrained = {name: z[name] for name in sites.continuous}
    values |= constrain_fn(handlers.substitute(seeded, values), (), {}, unconstrained)
    lp, trace = log_density(seeded, (), {}, values)
    values |= {n: site["value"] for n, site in trace.items() if site["type"] == "deterministic"}
    pointwise = {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in scored}
    shaped = {n: jnp.broadcast_to(x, sites.likelihood[n]) for n, x in pointwise.items()}
    return values, shaped, lp


def _log_likelihood_fits_memory(sites: ModelSites, request: SamplingRequest) -> bool:
    observations = sum(map(math.prod, sites.likelihood.values()))
    try:
        request.schedule.require_memory(2 * observations)
    except InputError:
        warn(
            f"The log-likelihood of {observations:,} observations at every draw would not fit in "
            "memory, and is left out. Keep fewer draws, or pass log_likelihood=False."
        )
        return False
    return True


def _require_same_density(
    model: BoundModel, sites: ModelSites, fit: xr.DataTree, double: bool
) -> None:
    """Refuse to resume a fit of another model or other data.

    The saved kernel state caches the log density, so the next steps would be wrong if it had
    changed.
    """
    last = fit.isel(draw=[-1])
    draws = get_samples(last)
    if any(n not in draws or draws[n].shape[1:] != shape for n, shape in sites.shapes.items()):
        raise different_model_error("its latent sites differ")
    if "lp" not in last.children.get("sample_stats", ()):
        raise different_model_error("it does not record this model's density")
    density = jax.vmap(lambda values: log_density(handlers.seed(model, 0), (), {}, values)[0])
    now = jax.jit(density)({name: draws[name] for name in sites.shapes})
    tolerance = _DENSITY_TOLERANCE_64 if double else _DENSITY_TOLERANCE_32
    if not np.allclose(now, np.ravel(last["sample_stats"]["lp"]), rtol=tolerance, atol=tolerance):
        raise different_model_error("the density at its last draws has changed")
