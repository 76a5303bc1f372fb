"""Splits a fit's variables into the scalar quantities whose mixing `diagnose` judges."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from maxent_ppl.support import checks

from .fits import listed, posterior_of


class ScalarDraws(NamedTuple):
    """The draws of some named scalar quantities.

    Attributes:
        discrete: Whether they take integer values. If so, their changes are counted, and they have
            no tail ESS.
        latent: Whether the kernel updates them. If so, one that never changes is a fault.
    """

    names: list[str]
    draws: Float[np.ndarray, "chains draws quantities"]
    discrete: bool = False
    latent: bool = False


def judged_series(
    fit: xr.DataTree,
    prepared: xr.Dataset | None = None,
    variables: Sequence[str] | None = None,
) -> list[ScalarDraws]:
    """Select the quantities to judge.

    They are the `variables` if given, or else the summaries that the fit lists. If there are
    neither, they are all the variables, and the squares of the continuous latent ones.

    Args:
        prepared: For draws from a maximum-entropy distribution, the output of its
            `Checks.prepared`. There, a variable's attributes may mark it as ``discrete``, or as not
            to be ``squared``.
    """
    posterior, from_maxent = posterior_of(fit), prepared is not None
    summaries = [variables] if isinstance(variables, str) else variables or listed(fit, "summaries")
    for name in summaries:
        checks.choice(name, "variable", [str(known) for known in posterior.data_vars])
    latent = summaries or listed(fit, "latent")
    if "latent" not in posterior.attrs:  # a fit from another library does not list them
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
        if not from_maxent and not discrete and moving.any():
            # Entries that the support fixes, as in a Cholesky factor, are not stuck.
            names, draws = list(compress(names, moving)), draws[..., moving]
        result.append(ScalarDraws(names, draws, discrete, name in latent))
        # Antithetic chains mix well in the mean and badly in the square.
        squared = posterior[name].attrs.get("squared", True)
        if squared and not (discrete or summaries) and name in latent:
            centred = draws if from_maxent else draws - draws.mean((0, 1))
            pattern = "{}^2" if from_maxent else "({} - mean)^2"
            result.append(ScalarDraws([pattern.format(n) for n in names], centred**2))
    return result


def unjudged(posterior: xr.Dataset, judged: list[ScalarDraws]) -> dict[str, list[str]]:
    """List the variables and entries that no check of mixing covers, grouped by the reason."""
    covered = {name for series in judged for name in series.names}
    constant = {
        name
        for series in judged
        if not series.latent  # a constant latent quantity is reported as stuck instead
        for name in compress(series.names, (series.draws == series.draws[:1, :1]).all((0, 1)))
    }
    frozen, omitted = [], []
    for variable, values in posterior.data_vars.items():
        names = _entries(str(variable), values.shape[2:])
        if covered.isdisjoint(names):
            omitted += [str(variable)] if names else []
        else:
            frozen += [name for name in names if name in constant or name not in covered]
    return {
        "never having moved. That is a fault unless the model fixes the value": frozen,
        "being outside the chosen summaries": omitted,
    }


def _entries(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]
