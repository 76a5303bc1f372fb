"""Draws as the `xarray.DataTree` that ArviZ reads."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..maxent import MaxEnt
from ..results import Settings


def build_fit(
    draws: Mapping[str, NDArray[Any]],
    dims: Mapping[str, Sequence[str]],
    statistics: Mapping[str, NDArray[Any]],
    settings: Mapping[str, Any],
    *,
    latent: Sequence[str] = (),
    summaries: Sequence[str] = (),
    **groups: xr.DataTree,
) -> xr.DataTree:
    """A fit from arrays whose leading axes are (chain, draw) and whose others are in `dims`.

    Args:
        latent: The variables that the kernel moves, which must not stand still.
        summaries: If given, `diagnose` judges these variables and no others.
        groups: Results to keep beside the draws, such as the ``maxent`` that they came from.
    """
    posterior = _group(draws, dims)
    roles = {"latent": latent, "summaries": summaries}
    posterior.attrs = {role: json.dumps(list(map(_legal, names))) for role, names in roles.items()}
    children = {"posterior": xr.DataTree(posterior), **groups}
    if statistics:
        children["sample_stats"] = xr.DataTree(_group(statistics, {}))
    return xr.DataTree(xr.Dataset(attrs={"settings": Settings(settings).json}), children=children)


def _group(arrays: Mapping[str, NDArray[Any]], dims: Mapping[str, Sequence[str]]) -> xr.Dataset:
    group = xr.Dataset(
        {
            _legal(name): (("chain", "draw", *map(_legal, dims.get(name, ()))), array)
            for name, array in arrays.items()
        }
    )
    return group.assign_coords({dim: np.arange(size) for dim, size in group.sizes.items()})


def _legal(name: str) -> str:
    """`handlers.scope` joins names with a slash, which in a tree or a file would be a path."""
    return name.replace("/", ".")


def is_fit(value: Any) -> bool:
    """Whether `as_fit` is the way to read this value."""
    return isinstance(value, xr.DataTree) or hasattr(value, "get_samples") or _is_arviz(value)


def _is_arviz(value: Any) -> bool:
    return hasattr(value, "groups") and hasattr(value, "to_datatree")


def as_fit(fit: Any) -> xr.DataTree:
    """A fit of ours, an ArviZ object, or a stock `numpyro.infer.MCMC` that has run."""
    if hasattr(fit, "get_samples"):
        if fit.last_state is None:
            raise InputError("This MCMC has not run yet. Call its run method first.")
        draws = {name: np.asarray(value) for name, value in fit.get_samples(True).items()}
        dims = {n: [f"{n}_dim_{axis}" for axis in range(a.ndim - 2)] for n, a in draws.items()}
        extra = fit.get_extra_fields(True)
        statistics = {n: np.asarray(extra[n]) for n in ("diverging", "energy") if n in extra}
        return build_fit(draws, dims, statistics, {"source": "numpyro"})
    if _is_arviz(fit):
        fit = fit.to_datatree()
    if isinstance(fit, xr.DataTree) and "posterior" in fit.children:
        if {"chain", "draw"} <= set(fit["posterior"].dims) and fit["posterior"].data_vars:
            return fit
        raise InputError("The fit's posterior needs variables with the dimensions chain and draw.")
    raise InputError(
        f"This {type(fit).__name__} holds no posterior draws. Pass the result of run_mcmc or "
        "bayesian_posterior."
    )


def posterior_of(fit: xr.DataTree) -> xr.Dataset:
    return fit.children["posterior"].to_dataset().transpose("chain", "draw", ...)


def listed(fit: xr.DataTree, role: str) -> list[str]:
    """The variables that `build_fit` was given as `latent` or as `summaries`."""
    names = json.loads(fit["posterior"].attrs.get(role, "[]"))
    return [name for name in names if name in fit["posterior"].data_vars]


def maxent_of(fit: xr.DataTree) -> MaxEnt | None:
    """The distribution that the draws should follow, if the fit records one."""
    return MaxEnt.from_datatree(fit.children["maxent"]) if "maxent" in fit.children else None


def neurons_of(fit: xr.DataTree) -> tuple[NDArray[Any], ...] | None:
    """w, I and D with all draws along the first axis; None if the fit does not hold neurons."""
    posterior = posterior_of(fit)
    if not {"w", "I", "D"} <= set(posterior.data_vars):
        return None
    w, I, D = (posterior[name].values for name in ("w", "I", "D"))
    same_neurons = w.ndim in (2, 3) and I.shape[:-1] == D.shape[:-1] == w.shape
    if not same_neurons or D.min() < 0 or D.max() > 1:
        return None  # a user's model that means something else by these names
    return tuple(array.reshape(-1, *array.shape[2:]) for array in (w, I, D))
