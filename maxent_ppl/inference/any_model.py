"""Sampling any NumPyro model. Nothing is reused between runs: its data may have changed."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro import handlers
from numpyro.infer.util import constrain_fn, log_density

from maxent_ppl.support.errors import InputError, warn

from .chains import NoStartError, Sampler
from .fits import get_samples, group_of
from .kernels import choose_kernel, model_recipe
from .precision import Model, best_precision
from .request import Request
from .resuming import another_model
from .sites import Sites
from .starts import checked_init, no_start

_DISCRETE_STARTS = 1000  # for continuous sites, NumPyro itself tries 100 each time


def sample_model(model: Model, request: Request, **groups: xr.DataTree) -> xr.DataTree:
    with best_precision(model) as double:
        return _sample(model, request, double, groups)


def _sample(model: Model, request: Request, double: bool, groups: dict[str, Any]) -> xr.DataTree:
    sites = Sites.of(model)
    if request.earlier is not None:
        _require_same_density(model, sites, request.earlier, double)
    kernel = choose_kernel(request.kernel, sites.discrete)
    init = checked_init(request.init, model, sites)
    scored = list(sites.likelihood) if request.log_likelihood and _has_room(sites, request) else []
    recipe = replace(
        model_recipe(kernel, model, sites, request.target_accept, init),
        record=partial(_record, model, sites, scored),
        starts=_DISCRETE_STARTS if sites.discrete.keys() - init.keys() else 1,
        double=double,
    )
    positions = {n: levels.position(init[n]) for n, levels in sites.discrete.items() if n in init}
    try:
        chains = request.run(Sampler(recipe), (), positions)
    except NoStartError:
        raise no_start(model, init) from None

    values, pointwise, lp = chains.draws
    if sites.data:
        groups["observed_data"] = xr.DataTree(group_of(sites.data, sites.dims, leading=()))
    if pointwise:
        groups["log_likelihood"] = xr.DataTree(group_of(pointwise, sites.dims))
    chains = chains._replace(draws=values, statistics=chains.statistics | {"lp": lp})
    settings = {"kernel": kernel, "precision": "float64" if double else "float32"}
    return request.fit(chains, sites.dims, [*sites.discrete, *sites.continuous], settings, **groups)


def _record(model: Model, sites: Sites, scored: list[str], z: dict[str, Any]) -> tuple[Any, ...]:
    """At a kernel's position: the sites' values, the pointwise log-likelihood, the log density."""
    seeded = handlers.seed(model, 0)
    values = {name: levels.value(z[name]) for name, levels in sites.discrete.items()}
    # Always through the model: NumPyro's kernels overlook some bounds that follow other sites.
    unconstrained = {name: z[name] for name in sites.continuous}
    values |= constrain_fn(handlers.substitute(seeded, values), (), {}, unconstrained)
    lp, trace = log_density(seeded, (), {}, values)
    values |= {n: site["value"] for n, site in trace.items() if site["type"] == "deterministic"}
    pointwise = {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in scored}
    shaped = {n: jnp.broadcast_to(x, sites.likelihood[n]) for n, x in pointwise.items()}
    return values, shaped, lp


def _has_room(sites: Sites, request: Request) -> bool:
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


def _require_same_density(model: Model, sites: Sites, fit: xr.DataTree, double: bool) -> None:
    """A kernel's state holds the density, so under another one its next steps would be wrong."""
    last = fit.isel(draw=[-1])
    draws = get_samples(last)
    if any(n not in draws or draws[n].shape[1:] != shape for n, shape in sites.shapes.items()):
        raise another_model("its latent sites differ")
    if "lp" not in last.children.get("sample_stats", ()):
        raise another_model("it does not record this model's density")
    density = jax.vmap(lambda values: log_density(handlers.seed(model, 0), (), {}, values)[0])
    now = jax.jit(density)({name: draws[name] for name in sites.shapes})
    tolerance = 1e-9 if double else 1e-4
    if not np.allclose(now, np.ravel(last["sample_stats"]["lp"]), tolerance, tolerance):
        raise another_model("the density at its last draws has changed")
