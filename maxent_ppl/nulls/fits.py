"""Reads the maximum-entropy distribution, and the neurons drawn from it, out of a fit."""

import numpy as np
import xarray as xr

from maxent_ppl.inference.fits import posterior_of

from .interface import AnyMaxEnt, maxent_from_datatree


def maxent_of(fit: xr.DataTree) -> AnyMaxEnt | None:
    """The distribution that the draws should follow, if the fit records one."""
    return maxent_from_datatree(fit.children["maxent"]) if "maxent" in fit.children else None


def neurons_of(fit: xr.DataTree) -> tuple[np.ndarray, ...] | None:
    """Return w, I and D with the chains and draws merged into one axis, or None if it has none."""
    posterior = posterior_of(fit)
    if not {"w", "I", "D"} <= set(posterior.data_vars):
        return None
    w, I, D = (posterior[name].values for name in ("w", "I", "D"))
    same_neurons = w.ndim in (2, 3) and I.shape[:-1] == D.shape[:-1] == w.shape
    if not same_neurons or D.min() < 0 or D.max() > 1:
        return None  # a user's model that means something else by these names
    return tuple(array.reshape(-1, *array.shape[2:]) for array in (w, I, D))
