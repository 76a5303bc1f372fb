"""Checks the starting values of chains, and explains a model that has no valid start."""

import warnings
from collections import Counter
from collections.abc import Mapping

import jax
import numpy as np
from numpy.typing import ArrayLike

from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError

from .precision import BoundModel
from .sites import ModelSites, is_latent, trace_at

_DIAGNOSTIC_STARTS = 10  # random starts that are traced to find the site at fault


def checked_init_if_given(
    init: Mapping[str, ArrayLike], model: BoundModel
) -> dict[str, np.ndarray]:
    """Like `checked_init`, for a specialised sampler that has no other need to trace `model`."""
    with jax.enable_x64(True):
        return checked_init(init, model, ModelSites.of(model)) if init else {}


def checked_init(
    init: Mapping[str, ArrayLike], model: BoundModel, sites: ModelSites
) -> dict[str, np.ndarray]:
    """Check that each starting value lies in its site's support, and broadcast it to its shape."""
    values = {}
    for name, given in init.items():
        checks.choice(name, "latent site in init", sites.shapes)
        value = checks.finite(given, f"init[{name!r}]")
        try:
            values[name] = np.broadcast_to(value, sites.shapes[name]).copy()
        except ValueError:
            raise InputError(
                f"init[{name!r}] has shape {value.shape}, and the site has {sites.shapes[name]}. "
                "Give one value, at which every chain starts."
            ) from None
        if support := sites.discrete.get(name):
            if not support.contains(values[name]):
                raise _outside(name)
            values[name] = values[name].astype(support.steps.dtype)
    if constrained := [name for name in values if name not in sites.discrete]:
        trace = trace_at(model, values)
        for name in constrained:
            # Bounds that depend on other sites can be checked only if every site has a start.
            known = name not in sites.with_variable_bounds or len(values) == len(sites.shapes)
            if known and not np.all(trace[name]["fn"].support(values[name])):
                raise _outside(name)
    return values


def _outside(name: str) -> InputError:
    return InputError(f"init[{name!r}] is outside the site's support. Give a value inside it.")


def no_start_error(model: BoundModel, init: Mapping[str, ArrayLike]) -> InputError:
    """Build the error for a model with no valid start. It names the site that fails most often."""
    blamed: Counter[str] = Counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about values outside a support, which the error covers
        for seed in range(_DIAGNOSTIC_STARTS):
            trace = trace_at(model, init, seed)
            for name, site in trace.items():
                if site["type"] == "sample":
                    blamed[name] += not np.isfinite(site["fn"].log_prob(site["value"])).all()
    (name, count), *_ = blamed.most_common()
    if count:
        cause = f"The density of the site {name!r} is zero or NaN"
    else:
        latent = ", ".join(repr(name) for name, site in trace.items() if is_latent(site))
        cause = f"The density or its gradient in {latent} is not finite"
    remedy = "change init" if init else "give a valid start as init={site: value}"
    return InputError(
        f"{cause} at the starts that were tried. Check the model's data, or {remedy}."
    )
