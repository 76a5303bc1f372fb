"""`predict`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from numpy.typing import NDArray
from numpyro import handlers

from maxent_ppl.support import limits, seeds
from maxent_ppl.support.errors import InputError, warn

from .fits import as_fit, get_samples, group_of, posterior_of, variable_name
from .precision import Model, best_precision
from .sites import batch_shape, bind, dims_of, is_data, is_latent, trace_at
from .supports import Site, in_scan


@limits.refusing_out_of_memory("Predicting", "Use fewer draws.")
def predict(
    fit: Any,
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    seed: seeds.Seed = 0,
    *,
    from_prior: Collection[str] = (),
    one_step_ahead: bool = False,
) -> xr.DataTree:
    """A copy of the fit with the group ``posterior_predictive``: new data for each of its draws.

    The group also holds the deterministic sites, computed from these arguments.

    Args:
        model: The model that was fitted, called with `args` and `kwargs`. Its observed sites are
            drawn afresh, whether or not it is given their data, and it goes on with what
            ``numpyro.sample`` returns. So an autoregression, in a loop or in NumPyro's ``scan`` or
            ``cond``, gives whole new series. Data read from its arguments stay as they are.
        from_prior: Latent sites to draw from their prior, such as the effects of new groups. Any
            other latent site that the fit lacks is refused.
        one_step_ahead: Let the model go on with its data. Each observation is then predicted from
            the real ones before it, and a forecast continues the real series.
    """
    tree = as_fit(fit)
    if not callable(model):
        raise InputError(f"predict needs the fit and then its model, not {type(model).__name__}.")
    bound = handlers.substitute(bind(model, args, kwargs), substitute_fn=_expand)
    fresh = {from_prior} if isinstance(from_prior, str) else set(from_prior)
    with best_precision(bound):
        predictions = _predictions(tree, bound, fresh, seeds.as_int(seed), one_step_ahead)
    result = tree.copy()
    coords = {dim: tree["posterior"][dim].values for dim in ("chain", "draw")}
    result["posterior_predictive"] = xr.DataTree(predictions.assign_coords(coords))
    return result


def _predictions(
    fit: xr.DataTree, model: Model, fresh: set[str], seed: int, one_step_ahead: bool
) -> xr.Dataset:
    trace = trace_at(model, {})
    observed = [name for name, site in trace.items() if is_data(site)]
    if not one_step_ahead:
        model = handlers.substitute(model, substitute_fn=_redraw)
        _warn_of_forecast(fit, [trace[name] for name in observed])
    elif not observed:
        raise InputError("one_step_ahead needs the model's data. Pass them in args or kwargs.")
    draws = _fitted_draws(fit, trace, fresh)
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

    def one(draw: tuple[jax.Array, jax.Array, dict[str, Any]]) -> dict[str, Any]:
        key, aside, values = draw
        sites = trace_at(model, values, key, start=None)
        drawn = {name: sites[name]["value"] for name in names}
        for number, name in enumerate(observed if one_step_ahead else ()):
            drawn[name] = sites[name]["fn"](rng_key=jax.random.fold_in(aside, number))
        return drawn

    keys = [
        jax.random.split(seeds.jax_key(seed, purpose), shape[0] * shape[1])
        for purpose in ("predictions", "one step ahead")
    ]
    flat = jax.lax.map(one, (*keys, draws))
    arrays = {name: np.array(x).reshape(shape + x.shape[1:]) for name, x in flat.items()}
    return group_of(arrays, {name: dims_of(trace[name], trace) for name in names})


def _fitted_draws(
    fit: xr.DataTree, trace: dict[str, Site], fresh: set[str]
) -> dict[str, NDArray[Any]]:
    """The draws of the model's latent sites. NumPyro would take the prior for one left out."""
    latent = {name: site for name, site in trace.items() if is_latent(site)}
    if unknown := fresh - latent.keys():
        raise InputError(f"from_prior names {min(unknown)!r}. Choose from {list(latent)}.")
    samples = {variable_name(name): values for name, values in get_samples(fit).items()}
    data, draws, missing = _fitted_data(fit), {}, None
    for name, site in trace.items():
        fitted = name in latent and name not in fresh and variable_name(name) in samples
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
        elif name in latent and not is_outcome and name not in fresh:
            missing = missing or name  # a prediction, unless the fitted part comes after it
    if not draws and not fresh:
        raise InputError(
            f"The model's sites {list(latent)} are not among the fit's, "
            f"{list(posterior_of(fit).data_vars)}. Pass the model that was fitted."
        )
    return draws


def _fitted_data(fit: xr.DataTree) -> Mapping[Any, xr.DataArray]:
    return fit.children["observed_data"].data_vars if "observed_data" in fit.children else {}


def _warn_of_forecast(fit: xr.DataTree, observed: list[Site]) -> None:
    """NumPyro forecasts by letting a ``scan`` run on past the data that condition it."""
    for site in filter(in_scan, observed):
        data, series = _fitted_data(fit).get(variable_name(site["name"])), site["value"]
        if data is not None and data.ndim and len(data) < len(series):
            start = np.asarray(series[: len(data)])
            if start.shape == data.shape and np.allclose(start, data):
                warn(
                    f"The series {site['name']!r} goes on past the fitted data, but is drawn "
                    "afresh from its start. For a forecast, pass one_step_ahead=True."
                )


# These two act through `substitute` because, unlike a handler of our own, it reaches the sites
# inside `scan` and `cond` before their values are used.


def _expand(site: Site) -> None:
    """Give a site's distribution the shape of its data, or else of its ``sample_shape``."""
    if site["type"] == "sample":
        asked = (*site["kwargs"]["sample_shape"], *site["fn"].batch_shape)
        shape = batch_shape(site) if is_data(site) else asked
        site["fn"], site["kwargs"]["sample_shape"] = site["fn"].expand(shape), ()


def _redraw(site: Site) -> jax.Array | None:
    if not is_data(site):
        return None
    value, dtype = site["fn"](rng_key=numpyro.prng_key()), jnp.result_type(site["value"])
    # A loop's carry must keep the type of the data, wherever that can hold the draw.
    whole = site["fn"].is_discrete and (dtype.itemsize >= 4 or dtype == np.dtype(bool))
    return value.astype(dtype) if in_scan(site) and (dtype.kind == "f" or whole) else value
