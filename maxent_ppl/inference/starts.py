"""Where chains start: a user's `init`, and what to say when no start is valid."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support import checks
from maxent_ppl.support.errors import InputError

from .precision import Model
from .sites import Sites, is_latent, trace_at

_WITNESSES = 10  # starts to look at for the site to blame


def shortcut_init(init: Mapping[str, Any], model: Model) -> dict[str, NDArray[Any]]:
    """`checked_init`, for a sampler that stands in for `model` and so has not traced it."""
    with jax.enable_x64(True):
        return checked_init(init, model, Sites.of(model)) if init else {}


def checked_init(init: Mapping[str, Any], model: Model, sites: Sites) -> dict[str, NDArray[Any]]:
    """The values, each with the shape of its site."""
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
        if levels := sites.discrete.get(name):
            if not levels.contains(values[name]):
                raise _outside(name)
            values[name] = values[name].astype(levels.steps.dtype)
    if constrained := [name for name in values if name not in sites.discrete]:
        trace = trace_at(model, values)
        for name in constrained:
            # Bounds that follow another site are known only once that has its start.
            known = name not in sites.bounded or len(values) == len(sites.shapes)
            if known and not np.all(trace[name]["fn"].support(values[name])):
                raise _outside(name)
    return values


def _outside(name: str) -> InputError:
    return InputError(f"init[{name!r}] is outside the site's support. Give a value inside it.")


def no_start(model: Model, init: Mapping[str, Any]) -> InputError:
    """The error for a model with no valid start. It names the site that most often forbids one."""
    blamed: Counter[str] = Counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about values outside a support, which the error covers
        for seed in range(_WITNESSES):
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
