"""The scalar series that are judged."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError
from ..maxent import MaxEnt
from ..support import checks
from ..support.checks import Floats
from ..support.fits import listed, posterior_of


class Series(NamedTuple):
    """Named scalars, with their draws as (chain, draw, name).

    Attributes:
        discrete: They take whole values, so their flips are counted and they have no tails.
        latent: The kernel should move them, so standing still is a fault.
    """

    names: list[str]
    draws: Floats
    discrete: bool = False
    latent: bool = False


def judged_series(
    fit: xr.DataTree, maxent: MaxEnt | None, variables: Sequence[str] | None = None
) -> list[Series]:
    """The `variables`, or a posterior's summaries; otherwise every variable and its square."""
    posterior = posterior_of(fit)
    summaries = [variables] if isinstance(variables, str) else variables or listed(fit, "summaries")
    for name in summaries:
        checks.choice(name, "variable", [str(known) for known in posterior.data_vars])
    latent = summaries or listed(fit, "latent")
    if "latent" not in posterior.attrs:  # a fit from elsewhere does not say
        latent = [str(name) for name in posterior.data_vars]
    if maxent is not None:
        _require_shapes(posterior, maxent)
        Q = (maxent.law.drive(posterior["D"].values.astype(float)) ** 2).sum(-1)
        posterior["Q"] = ("chain", "draw"), Q
    result = []
    for name in summaries or map(str, posterior.data_vars):
        values = posterior[name].values
        names = [name + _subscript(index) for index in np.ndindex(values.shape[2:])]
        draws = values.reshape(*values.shape[:2], len(names)).astype(float)
        binary_gains = name == "D" and maxent is not None and maxent.gain_kind == "binary"
        discrete = values.dtype.kind in "biu" or binary_gains
        moving = (draws != draws[:1, :1]).any((0, 1))
        if maxent is None and not discrete and moving.any():
            # Entries that the support fixes, as in a Cholesky factor, are not stuck.
            names, draws = list(compress(names, moving)), draws[..., moving]
        result.append(Series(names, draws, discrete, name in latent))
        # Antithetic chains mix well in the mean and badly in the square.
        if not (discrete or summaries) and name in latent and not (maxent and name == "D"):
            centred = draws if maxent else draws - draws.mean((0, 1))
            pattern = "{}^2" if maxent else "({} - mean)^2"
            result.append(Series([pattern.format(n) for n in names], centred**2))
    return result


def _subscript(index: tuple[int, ...]) -> str:
    return f"[{','.join(map(str, index))}]" if index else ""


def _require_shapes(posterior: xr.Dataset, maxent: MaxEnt) -> None:
    for name, shape in {"D": (maxent.contexts,), "I": (maxent.inputs,), "w": ()}.items():
        found = posterior[name].shape[2:] if name in posterior else None
        if found != shape and (found is not None or name == "D"):
            raise InputError(
                f"Each draw of {name} should have shape {shape} for {maxent!r}, but the fit has "
                f"{found}. Keep every context and input, and use the distribution that was sampled."
            )
