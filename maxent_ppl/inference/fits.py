"""Builds and reads fits: draws in the `xarray.DataTree` layout that ArviZ uses."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias  # noqa: TID251

import numpy as np
import xarray as xr
from jaxtyping import Shaped

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.results import Settings, offers

if TYPE_CHECKING:
    from numpyro.infer import MCMC

#: Anything that `as_fit` accepts. These types share no base class, so it checks them itself.
FitLike: TypeAlias = Any


def build_fit(
    draws: Mapping[str, Shaped[np.ndarray, "chains draws ..."]],
    dims: Mapping[str, Sequence[str]],
    statistics: Mapping[str, Shaped[np.ndarray, "chains draws ..."]],
    settings: Mapping[str, object],
    *,
    latent: Sequence[str] = (),
    summaries: Sequence[str] = (),
    **groups: xr.DataTree,
) -> xr.DataTree:
    """Assemble a fit from arrays whose leading axes are (chain, draw).

    Args:
        dims: For each variable, the names of its further axes.
        statistics: The kernel's sample statistics, such as ``diverging``.
        latent: The variables that the kernel updates. `diagnose` reports one that never changes.
        summaries: If given, `diagnose` judges these variables and no others.
        groups: Further groups of the fit, such as the ``maxent`` distribution that was sampled.
    """
    posterior = group_of(draws, dims)
    roles = {"latent": latent, "summaries": summaries}
    for role, names in roles.items():
        posterior.attrs[role] = json.dumps(list(map(variable_name, names)))
    posterior.attrs["sites"] = json.dumps({variable_name(n): n for n in draws if "/" in n})
    children = {"posterior": xr.DataTree(posterior), **groups}
    if statistics:
        children["sample_stats"] = xr.DataTree(group_of(statistics, {}))
    return xr.DataTree(xr.Dataset(attrs={"settings": Settings(settings).json}), children=children)


def group_of(
    arrays: Mapping[str, np.ndarray],
    dims: Mapping[str, Sequence[str]],
    leading: Sequence[str] = ("chain", "draw"),
) -> xr.Dataset:
    """Build one group of a fit.

    An array may lack the last of its `dims`, as a log-likelihood lacks the event axes of its site.
    """
    variables = {}
    for name, array in arrays.items():
        axes = [*leading, *map(variable_name, dims.get(name, ()))]
        variables[variable_name(name)] = axes[: array.ndim], array
    group = xr.Dataset(variables)
    return group.assign_coords({dim: np.arange(size) for dim, size in group.sizes.items()})


def variable_name(site: str) -> str:
    """The name of a site in a fit.

    The slashes of `handlers.scope` would be paths, so become dots.
    """
    return site.replace("/", ".")


def get_samples(fit: FitLike, group_by_chain: bool = False) -> dict[str, np.ndarray]:
    """Return a fit's draws by site name, in the form that NumPyro's `Predictive` takes.

    A scoped site such as ``a/w`` is stored in a fit as ``a.w``. This restores the original name.

    Args:
        group_by_chain: Keep the axes (chain, draw) apart, as in `numpyro.infer.MCMC.get_samples`.
    """
    posterior = posterior_of(as_fit(fit))
    sites = json.loads(posterior.attrs.get("sites", "{}"))
    samples = {}
    for name in map(str, posterior.data_vars):
        values = posterior[name].values
        values = values.astype(int if values.dtype == np.int8 else values.dtype, order="C")
        if not group_by_chain:
            values = values.reshape(len(values) * values.shape[1], *values.shape[2:])
        samples[sites.get(name, name)] = values
        if "sites" not in posterior.attrs:  # an old fit does not record the original names
            samples[name.replace(".", "/")] = values
    return samples


def is_fit(value: object) -> bool:
    """Whether the value is of a type that `as_fit` accepts."""
    value = _unwrapped(value)
    return isinstance(value, xr.DataTree) or hasattr(value, "get_samples") or _is_arviz(value)


def _unwrapped(value: FitLike) -> FitLike:
    """The tree that a result holds as its `fit`, or else the value itself."""
    held = value.fit if offers(value, "fit") else None
    return held if isinstance(held, xr.DataTree) else value


def _is_arviz(value: object) -> bool:
    return hasattr(value, "groups") and hasattr(value, "to_datatree")


def as_fit(fit: FitLike) -> xr.DataTree:
    """Convert to a fit.

    It accepts a tree from this package, a result that holds one as `fit`, an ArviZ `InferenceData`,
    and a `numpyro.infer.MCMC` that has run.
    """
    fit = _unwrapped(fit)
    if hasattr(fit, "get_samples"):
        return _from_numpyro(fit)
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


def _from_numpyro(mcmc: "MCMC") -> xr.DataTree:
    if mcmc.last_state is None:
        raise InputError("This MCMC has not run yet. Call its run method first.")
    draws = {
        name: np.asarray(value) for name, value in mcmc.get_samples(group_by_chain=True).items()
    }
    dims = {n: [f"{n}_dim_{axis}" for axis in range(a.ndim - 2)] for n, a in draws.items()}
    statistics = {
        name: np.asarray(values)
        for name, values in mcmc.get_extra_fields(group_by_chain=True).items()
        if name == "energy" or is_divergence(name)
    }
    settings = {"source": "numpyro", "kernel": type(mcmc.sampler).__name__, "thin": mcmc.thinning}
    position = getattr(mcmc.last_state, mcmc.sampler.sample_field, None)
    latent = [name for name in draws if not isinstance(position, Mapping) or name in position]
    return build_fit(draws, dims, statistics, settings, latent=latent)


def is_divergence(statistic: str) -> bool:
    """Whether a sample statistic flags divergences.

    A composite kernel names that field by its path, such as ``hmc_state.diverging``.
    """
    return statistic.split(".")[-1] == "diverging"


def posterior_of(fit: xr.DataTree) -> xr.Dataset:
    return fit.children["posterior"].to_dataset().transpose("chain", "draw", ...)


def listed(fit: xr.DataTree, role: str) -> list[str]:
    """The variables that `build_fit` was given as `latent` or as `summaries`."""
    names = json.loads(fit["posterior"].attrs.get(role, "[]"))
    return [name for name in names if name in fit["posterior"].data_vars]
