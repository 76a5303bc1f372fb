"""`predict`: posterior predictive draws for any NumPyro model."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jaxtyping import PRNGKeyArray
from numpyro import handlers

from maxent_ppl.support import limits, seeds
from maxent_ppl.support.errors import InputError, warn
from maxent_ppl.support.types import NumPyroModel

from .fits import FitLike, as_fit, get_samples, group_of, posterior_of, variable_name
from .precision import BoundModel, best_precision
from .sites import batch_shape, bind, dims_of, is_data, is_latent, trace_at
from .supports import Site, SiteValues, in_scan


@limits.refusing_out_of_memory("Predicting", "Use fewer draws.")
def predict(
    fit: FitLike,
    model: NumPyroModel,
    args: Sequence[object] = (),
    kwargs: Mapping[str, object] | None = None,
    seed: seeds.Seed = 0,
    *,
    from_prior: Collection[str] = (),
    one_step_ahead: bool = False,
) -> xr.DataTree:
    """Draw new data from the posterior predictive distribution, once for each draw of a fit.

    Args:
        fit: A fit, such as the result of `run_mcmc`.
        model: The model that was fitted, called with `args` and `kwargs`. Its observed sites are
            drawn afresh, whether or not it is given their data, and ``numpyro.sample`` returns the
            new values to it. An autoregression therefore gives whole new series, whether it is
            written as a loop or with NumPyro's ``scan`` or ``cond``. Data that the model reads
            directly from its arguments are not replaced.
        from_prior: Latent sites to draw from their prior, such as the effects of new groups. Any
            other latent site that the fit lacks is refused.
        one_step_ahead: Let ``numpyro.sample`` return the real data to the model. Each observation
            is then predicted from the real ones before it, and a forecast continues the real
            series.

    Returns:
        A copy of the fit with the group ``posterior_predictive``. That group holds the new data,
        and the deterministic sites as computed from these arguments.
    """
    tree = as_fit(fit)
    if not callable(model):
        raise InputError(f"predict needs the fit and then its model, not {type(model).__name__}.")
    bound = handlers.substitute(bind(model, args, kwargs), substitute_fn=_expand)
    prior_sites = {from_prior} if isinstance(from_prior, str) else set(from_prior)
    with best_precision(bound):
        predictions = _predictions(tree, bound, prior_sites, seeds.as_int(seed), one_step_ahead)
    result = tree.copy()
    coords = {dim: tree["posterior"][dim].values for dim in ("chain", "draw")}
    result["posterior_predictive"] = xr.DataTree(predictions.assign_coords(coords))
    return result


def _predictions(
    fit: xr.DataTree, model: BoundModel, prior_sites: set[str], seed: int, one_step_ahead: bool
) -> xr.Dataset:
    trace = trace_at(model, {})
    observed = [name for name, site in trace.items() if is_data(site)]
    if not one_step_ahead:
        model = handlers.substitute(model, substitute_fn=_redraw)
        _warn_of_forecast(fit, [trace[name] for name in observed])
    elif not observed:
        raise InputError("one_step_ahead needs the model's data. Pass them in args or kwargs.")
    draws = _fitted_draws(fit, trace, prior_sites)
    names = [
        name
        for name, site in trace.items()
        if name not in draws
        and (is_latent(site) or is_data(site) or site["type"] == "deterministic")
    ]
    if not names:
        raise InputError("The model has nothing to predict. Give it an observed site.")
    shape = tuple(fit["posterior"].sizes[dim] for dim in ("chain", "draw"))
    size = 3 * 8 * shape[0] * shape[1] * sum(np.size(trace[name]["value"]) for name in names)
    limits.require_memory(size, "Predicting", "Use fewer draws, as in fit.isel(draw=slice(100)).")

    def predict_one(draw: tuple[PRNGKeyArray, PRNGKeyArray, SiteValues]) -> SiteValues:
        key, one_step_key, values = draw
        sites = trace_at(model, values, key, start=None)
        drawn = {name: sites[name]["value"] for name in names}
        for number, name in enumerate(observed if one_step_ahead else ()):
            drawn[name] = sites[name]["fn"](rng_key=jax.random.fold_in(one_step_key, number))
        return drawn

    keys = [
        jax.random.split(seeds.jax_key(seed, purpose), shape[0] * shape[1])
        for purpose in ("predictions", "one step ahead")
    ]
    flat = jax.lax.map(predict_one, (*keys, draws))
    arrays = {name: np.array(x).reshape(shape + x.shape[1:]) for name, x in flat.items()}
    return group_of(arrays, {name: dims_of(trace[name], trace) for name in names})


def _fitted_draws(
    fit: xr.DataTree, trace: dict[str, Site], prior_sites: set[str]
) -> dict[str, np.ndarray]:
    """Collect the fit's draws of the model's latent sites, and refuse if some are missing.

    NumPyro would silently draw a missing site from its prior.
    """
    latent = {name: site for name, site in trace.items() if is_latent(site)}
    if unknown := prior_sites - latent.keys():
        raise InputError(f"from_prior names {min(unknown)!r}. Choose from {list(latent)}.")
    samples = {variable_name(name): values for name, values in get_samples(fit).items()}
    data, draws, missing = _fitted_data(fit), {}, None
    for name, site in trace.items():
        fitted = name in latent and name not in prior_sites and variable_name(name) in samples
        is_outcome = is_data(site) or (name in latent and variable_name(name) in data)
        if missing and (fitted or is_outcome):
            raise InputError(
                f"The fit has no draws of the site {missing!r}. Pass the model that was fitted, or "
                f"draw it from its prior with from_prior=[{missing!r}]."
            )
        if fitted:
            draws[name] = samples[variable_name(name)]
            if draws[name].shape[1:] != (shape := np.shape(site["value"])):
                raise InputError(
                    f"The site {name!r} has shape {shape}, and {draws[name].shape[1:]} in the fit. "
                    f"Pass arguments of the fitted size, or from_prior=[{name!r}]."
                )
        elif name in latent and not is_outcome and name not in prior_sites:
            # This counts as a prediction, unless a fitted site or an outcome comes after it.
            missing = missing or name
    if not draws and not prior_sites:
        raise InputError(
            f"The model's sites {list(latent)} are not among the fit's, "
            f"{list(posterior_of(fit).data_vars)}. Pass the model that was fitted."
        )
    return draws


def _fitted_data(fit: xr.DataTree) -> Mapping[Hashable, xr.DataArray]:
    return fit.children["observed_data"].data_vars if "observed_data" in fit.children else {}


def _warn_of_forecast(fit: xr.DataTree, observed: list[Site]) -> None:
    """Warn if a series seems meant as a forecast, but will be redrawn from its start.

    In NumPyro, one forecasts by letting a ``scan`` run on past the data that condition it.
    """
    for site in filter(in_scan, observed):
        data, series = _fitted_data(fit).get(variable_name(site["name"])), site["value"]
        if data is not None and data.ndim and len(data) < len(series):
            start = np.asarray(series[: len(data)])
            if start.shape == data.shape and np.allclose(start, data):
                warn(
                    f"The series {site['name']!r} goes on past the fitted data, but is drawn "
                    "afresh from its start. For a forecast, pass one_step_ahead=True."
                )


# The next two functions are applied through `handlers.substitute`. Unlike a custom handler, it
# reaches the sites inside `scan` and `cond` before their values are used.


def _expand(site: Site) -> None:
    """Give a site's distribution the shape of its data, or else of its ``sample_shape``."""
    if site["type"] == "sample":
        asked = (*site["kwargs"]["sample_shape"], *site["fn"].batch_shape)
        shape = batch_shape(site) if is_data(site) else asked
        site["fn"], site["kwargs"]["sample_shape"] = site["fn"].expand(shape), ()


def _redraw(site: Site) -> jax.Array | None:
    """Draw a new value for an observed site, and return None for any other site."""
    if not is_data(site):
        return None
    value, dtype = site["fn"](rng_key=numpyro.prng_key()), jnp.result_type(site["value"])
    # The carry of a `scan` cannot change its dtype, so use the data's if it can hold the draw.
    holds_integers = site["fn"].is_discrete and (dtype.itemsize >= 4 or dtype == np.dtype(bool))
    return value.astype(dtype) if in_scan(site) and (dtype.kind == "f" or holds_integers) else value
