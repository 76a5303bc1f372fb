"""What a fit holds of a null model: the distribution, and neurons."""

from typing import Any

import xarray as xr
from numpy.typing import NDArray

from maxent_ppl.inference.fits import posterior_of

from .interface import AnyMaxEnt, maxent_from_datatree


def maxent_of(fit: xr.DataTree) -> AnyMaxEnt | None:
    """The distribution that the draws should follow, if the fit records one."""
    return maxent_from_datatree(fit.children["maxent"]) if "maxent" in fit.children else None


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
