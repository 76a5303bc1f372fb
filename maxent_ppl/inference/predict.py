"""`predict`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from numpyro.primitives import Messenger

from maxent_ppl.support import limits, seeds
from maxent_ppl.support.errors import InputError

from .fits import as_fit, get_samples, group_of, posterior_of, variable_name
from .precision import Model, best_precision
from .sites import batch_shape, bind, dims_of, is_data, is_latent, trace_at
from .supports import Site


def predict(
    fit: Any,
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    seed: seeds.Seed = 0,
    *,
    from_prior: Collection[str] = (),
) -> xr.DataTree:
    """A copy of the fit with the group ``posterior_predictive``: new data for each of its draws.

    The group also holds the deterministic sites, computed from these arguments.

    Args:
        model: The model that was fitted, called with `args` and `kwargs`. Its observed sites are
            drawn afresh, whether or not it is given their data.
        from_prior: Latent sites to draw from their prior, such as the effects of new groups.
    """
    tree = as_fit(fit)
    if not callable(model):
        raise InputError(f"predict needs the fit and then its model, not {type(model).__name__}.")
    bound, seed = bind(model, args, kwargs), seeds.as_int(seed)
    fresh = {from_prior} if isinstance(from_prior, str) else set(from_prior)
    with best_precision(bound):
        predictions = _predictions(tree, bound, fresh, seed)
    result = tree.copy()
    coords = {dim: tree["posterior"][dim].values for dim in ("chain", "draw")}
    result["posterior_predictive"] = xr.DataTree(predictions.assign_coords(coords))
    return result


def _predictions(fit: xr.DataTree, model: Model, fresh: set[str], seed: int) -> xr.Dataset:
    trace = trace_at(model, {})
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

    def one(draw: tuple[jax.Array, dict[str, Any]]) -> dict[str, Any]:
        key, values = draw
        sites = trace_at(_unobserved(model), values, key, start=None)
        return {name: sites[name]["value"] for name in names}

    keys = jax.random.split(seeds.jax_key(seed, "predictions"), shape[0] * shape[1])
    flat = jax.lax.map(one, (keys, draws))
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
    data = fit.children["observed_data"].data_vars if "observed_data" in fit.children else ()
    draws, missing = {}, None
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


class _unobserved(Messenger):
    """Draws each observed site afresh, in the shape of its data."""

    def process_message(self, msg: Site) -> None:
        if is_data(msg):
            msg["fn"] = msg["fn"].expand(batch_shape(msg))
            msg["value"], msg["is_observed"] = None, False
