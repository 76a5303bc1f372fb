"""What the null models' own samplers share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from maxent_ppl.inference.precision import Model
from maxent_ppl.inference.request import Request
from maxent_ppl.inference.resuming import another_model
from maxent_ppl.inference.sites import Sites
from maxent_ppl.inference.starts import checked_init

from .fits import maxent_of


def start_of(request: Request, model: Model) -> dict[str, NDArray[Any]]:
    """The request's `init`, checked against the model that the sampler stands in for."""
    if not request.init:
        return {}
    with jax.enable_x64(True):
        return checked_init(request.init, model, Sites.of(model))


def require_same_distribution(
    request: Request, maxent: Any, identity: Callable[[Any], Any]
) -> None:
    """As a resumed fit's, to rounding in `identity`: it may have been solved on another machine."""

    def close(old: Any, new: Any) -> bool:
        if isinstance(old, str):
            return old == new
        return np.shape(old) == np.shape(new) and np.allclose(old, new, 1e-9, 1e-12)

    if request.earlier is None:
        return
    if type(recorded := maxent_of(request.earlier)) is type(maxent):
        old, new = (jax.tree.leaves(identity(each)) for each in (recorded, maxent))
        if len(old) == len(new) and all(map(close, old, new)):
            return
    raise another_model("it follows another distribution")
