"""What a NumPyro model contains, read from one trace of it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import init_to_sample
from numpyro.infer.inspect import get_dependencies

from ..errors import InputError


@dataclass(frozen=True)
class Sites:
    """The names of the latent sites by kind, and the axes of every site that is recorded."""

    discrete: list[str]
    continuous: list[str]
    dims: dict[str, list[str]]

    @classmethod
    def of(cls, model: Callable[[], Any]) -> Self:
        try:
            inspect.signature(model).bind()
        except TypeError as error:
            raise InputError(
                f"run_mcmc calls the model with no arguments, so it is {error}. Bind them with "
                "functools.partial(model, ...)."
            ) from None
        with jax.enable_x64(True):
            seeded = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_sample)
            trace = handlers.trace(seeded).get_trace()
        latent = {n: s for n, s in trace.items() if s["type"] == "sample" and not s["is_observed"]}
        if not latent:
            raise InputError(
                "The model has no latent site to sample. Note that maxent.model(...) returns a "
                "model: pass maxent.model(), or call maxent.model(marginalize=False)() in yours."
            )
        discrete = [name for name, site in latent.items() if site["fn"].support.is_discrete]
        for name in discrete:
            if not latent[name]["fn"].has_enumerate_support or latent[name]["fn"].event_shape:
                raise InputError(
                    f"No kernel can update the discrete site {name!r}. Give it a finite support, "
                    "and declare its axes with numpyro.plate or .expand rather than .to_event."
                )
        recorded = latent | {n: s for n, s in trace.items() if s["type"] == "deterministic"}
        dims = {name: _dims(site, trace) for name, site in recorded.items()}
        axes = [axis for names in dims.values() for axis in names]
        if clash := {"chain", "draw"} & {*dims, *axes} or set(dims) & set(axes):
            raise InputError(f"The name {clash.pop()!r} is taken by an axis of the fit. Rename it.")
        return cls(discrete, [name for name in latent if name not in discrete], dims)

    def coupled_pair(self, model: Callable[[], Any]) -> tuple[str, str] | None:
        """A discrete and a continuous site that share a term of the density, if there are any."""
        with jax.enable_x64(True):
            links = get_dependencies(model)["posterior_dependencies"]
        for discrete in self.discrete:
            for continuous in self.continuous:
                if continuous in links[discrete] or discrete in links[continuous]:
                    return discrete, continuous
        return None


def _dims(site: dict[str, Any], trace: dict[str, Any]) -> list[str]:
    shape = np.shape(site["value"])
    names = [f"{site['name']}_dim_{axis}" for axis in range(len(shape))]
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    for plate in site.get("cond_indep_stack", ()):
        axis = batch + plate.dim
        if axis >= 0 and shape[axis] == plate.size and trace[plate.name]["type"] == "plate":
            names[axis] = plate.name
    return names
