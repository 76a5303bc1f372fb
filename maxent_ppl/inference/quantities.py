"""The scalar series that are judged."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import xarray as xr

from maxent_ppl.support import checks
from maxent_ppl.support.checks import Floats

from .fits import listed, posterior_of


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
    fit: xr.DataTree,
    prepared: xr.Dataset | None = None,
    variables: Sequence[str] | None = None,
) -> list[Series]:
    """The `variables`, or a posterior's summaries; otherwise every variable and its square.

    Args:
        prepared: If the draws are neurons of a distribution, what its `Checks` make of them. A
            variable's attributes may say that it is ``discrete``, or not to be ``squared``.
    """
    posterior, neurons = posterior_of(fit), prepared is not None
    summaries = [variables] if isinstance(variables, str) else variables or listed(fit, "summaries")
    for name in summaries:
        checks.choice(name, "variable", [str(known) for known in posterior.data_vars])
    latent = summaries or listed(fit, "latent")
    if "latent" not in posterior.attrs:  # a fit from elsewhere does not say
        latent = [str(name) for name in posterior.data_vars]
    if prepared is not None:
        posterior = posterior.assign(prepared.data_vars) if summaries else prepared
    result = []
    for name in summaries or map(str, posterior.data_vars):
        values = posterior[name].values
        names = _entries(name, values.shape[2:])
        draws = values.reshape(*values.shape[:2], len(names)).astype(float)
        discrete = values.dtype.kind in "biu" or posterior[name].attrs.get("discrete", False)
        moving = (draws != draws[:1, :1]).any((0, 1))
        if not neurons and not discrete and moving.any():
            # Entries that the support fixes, as in a Cholesky factor, are not stuck.
            names, draws = list(compress(names, moving)), draws[..., moving]
        result.append(Series(names, draws, discrete, name in latent))
        # Antithetic chains mix well in the mean and badly in the square.
        squared = posterior[name].attrs.get("squared", True)
        if squared and not (discrete or summaries) and name in latent:
            centred = draws if neurons else draws - draws.mean((0, 1))
            pattern = "{}^2" if neurons else "({} - mean)^2"
            result.append(Series([pattern.format(n) for n in names], centred**2))
    return result


def unjudged(posterior: xr.Dataset, judged: list[Series]) -> dict[str, list[str]]:
    """What no check of mixing covers, by the reason for it."""
    covered = {name for series in judged for name in series.names}
    still = {
        name
        for series in judged
        if not series.latent  # or else it is reported as stuck
        for name in compress(series.names, (series.draws == series.draws[:1, :1]).all((0, 1)))
    }
    frozen, omitted = [], []
    for variable, values in posterior.data_vars.items():
        names = _entries(str(variable), values.shape[2:])
        if covered.isdisjoint(names):
            omitted += [str(variable)] if names else []
        else:
            frozen += [name for name in names if name in still or name not in covered]
    return {
        "never having moved. That is a fault unless the model fixes the value": frozen,
        "being outside the chosen summaries": omitted,
    }


def _entries(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]
