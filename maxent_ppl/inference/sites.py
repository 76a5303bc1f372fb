"""Lists the sites of a NumPyro model and their properties, from one trace of it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.infer import init_to_sample
from numpyro.infer.inspect import get_dependencies
from numpyro.ops.provenance import eval_provenance

from maxent_ppl.support.conversions import unshared
from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import NumPyroModel, Shape

from .fits import variable_name
from .precision import BoundModel
from .supports import DiscreteSupport, Site, in_scan, nested_distributions


def bind(
    model: NumPyroModel, args: Sequence[object], kwargs: Mapping[str, object] | None
) -> BoundModel:
    """Fill in a model's arguments, with copies of any that are NumPy arrays."""
    if not isinstance(args, tuple | list) or not isinstance(kwargs, Mapping | None):
        raise InputError(
            "args must be a tuple and kwargs a dict, as in args=(x,), kwargs={'y': y}."
        )
    kwargs = dict(kwargs or {})
    try:
        inspect.signature(model).bind(*args, **kwargs)
    except TypeError as error:
        raise InputError(
            f"The model cannot be called with these arguments: {error}. Give them as args=(...) "
            "and kwargs={...}, or bind them with functools.partial."
        ) from None
    return partial(
        model,
        *map(_copied_if_array, args),
        **{name: _copied_if_array(x) for name, x in kwargs.items()},
    )


def _copied_if_array(argument: object) -> object:
    # Arrays inside containers are not copied, since `jax.tree.map` would sort a dict's keys.
    return unshared(argument) if isinstance(argument, np.ndarray) else argument


def trace_at(
    model: BoundModel,
    values: Mapping[str, ArrayLike],
    seed: int | PRNGKeyArray = 0,
    start: Callable[[Site], ArrayLike | None] | None = init_to_sample,
) -> dict[str, Site]:
    """Trace the model with these values for its sample sites.

    The other latent sites are set by the initialisation strategy `start`, or drawn from their prior
    if that is None.
    """

    def value(site: Site) -> ArrayLike | None:
        if site["type"] == "sample" and site["name"] in values:
            return values[site["name"]]
        return None if start is None else start(site)

    started = handlers.substitute(handlers.seed(model, seed), substitute_fn=value)
    return handlers.trace(started).get_trace()


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_data(site: Site) -> bool:
    """Whether a site is observed. NumPyro also marks factors as observed, but they do not count."""
    if site["type"] != "sample" or not site["is_observed"]:
        return False
    return not any(isinstance(fn, dist.Unit) for fn in nested_distributions(site["fn"]))


@dataclass(frozen=True)
class ModelSites:
    """The sites of a model, by kind.

    Attributes:
        discrete: The support of each discrete latent site.
        continuous: The names of the continuous latent sites.
        shapes: The shape of each latent site.
        likelihood: The shape of each observed site's log-likelihood.
        data: The values of the observed sites, unless they are computed from latent ones.
        dims: The names of the axes of every site that a fit records.
        with_variable_bounds: The continuous sites whose bounds are arrays, or are computed from
            latent sites.
    """

    discrete: dict[str, DiscreteSupport]
    continuous: list[str]
    shapes: dict[str, Shape]
    likelihood: dict[str, Shape]
    data: dict[str, np.ndarray]
    dims: dict[str, list[str]]
    with_variable_bounds: list[str]

    @classmethod
    def of(cls, model: BoundModel) -> Self:
        trace = trace_at(model, {})
        latent = {name: site for name, site in trace.items() if is_latent(site)}
        observed = {name: site for name, site in trace.items() if is_data(site)}
        if not latent:
            raise InputError(
                "The model has no latent site to sample. Note that maxent.model(...) returns a "
                "model: pass maxent.model(), or call maxent.model(marginalize=False)() in yours."
            )
        parents = _parents(model, latent)
        discrete = {}
        for name, site in latent.items():
            if _is_discrete(site):
                if parents[name]:
                    raise InputError(
                        f"The support of the discrete site {name!r} depends on "
                        f"{min(parents[name])!r}, and no kernel can follow that. Give it a fixed "
                        "support, and rule values out with numpyro.factor."
                    )
                discrete[name] = DiscreteSupport.of(site)
        continuous = [name for name in latent if name not in discrete]
        deterministic = {n: s for n, s in trace.items() if s["type"] == "deterministic"}
        dims = {n: dims_of(s, trace) for n, s in (latent | deterministic | observed).items()}
        _require_distinct_names(dims, [*latent, *deterministic])
        return cls(
            discrete=discrete,
            continuous=continuous,
            shapes={name: np.shape(site["value"]) for name, site in latent.items()},
            likelihood={name: batch_shape(site) for name, site in observed.items()},
            data={n: _observation(s) for n, s in observed.items() if in_scan(s) or not parents[n]},
            dims=dims,
            with_variable_bounds=[
                n for n in continuous if parents[n] or _has_array_bounds(latent[n]["fn"].support)
            ],
        )

    def coupled_pair(self, model: BoundModel) -> tuple[str, str] | None:
        """Find a discrete and a continuous site that appear in the same term of the density."""
        links = get_dependencies(model)["posterior_dependencies"]
        for discrete in self.discrete:
            for continuous in self.continuous:
                if continuous in links[discrete] or discrete in links[continuous]:
                    return discrete, continuous
        return None


def batch_shape(site: Site) -> tuple[int, ...]:
    """The shape of a sample site's log density."""
    shape = np.broadcast_shapes(np.shape(site["value"]), site["fn"].shape())
    return shape[: len(shape) - site["fn"].event_dim]


def dims_of(site: Site, trace: dict[str, Site]) -> list[str]:
    """Names for a site's axes: those of its plates, where it has any."""
    if site["type"] == "sample":
        batch = batch_shape(site)
        shape = batch + site["fn"].event_shape
    else:
        batch = shape = np.shape(site["value"])
    names = [f"{site['name']}_dim_{axis}" for axis in range(len(shape))]
    for plate in site.get("cond_indep_stack", ()):
        axis = len(batch) + plate.dim
        is_plate = trace.get(plate.name, {}).get("type") == "plate"
        if axis >= 0 and shape[axis] == plate.size and is_plate:
            names[axis] = plate.name
    return names


def _observation(site: Site) -> np.ndarray:
    return np.array(np.broadcast_to(site["value"], batch_shape(site) + site["fn"].event_shape))


def _is_discrete(site: Site) -> bool:
    if site["fn"].support.is_discrete:
        return True
    for fn in nested_distributions(site["fn"]):
        if isinstance(fn, dist.TransformedDistribution) and fn.base_dist.support.is_discrete:
            raise InputError(
                f"The site {site['name']!r} transforms a discrete distribution, and so hides its "
                "support. Sample the discrete one, and transform its value."
            )
    return False


def _has_array_bounds(support: dist.constraints.Constraint) -> bool:
    bounds = jax.tree.leaves(support) if hasattr(support, "lower_bound") else []
    return not all(isinstance(bound, int | float) for bound in bounds)


def _parents(model: BoundModel, latent: dict[str, Site]) -> dict[str, frozenset[str]]:
    """Find the latent sites that each latent site's support, and each observed value, depend on."""

    def read(**values: jax.Array) -> dict[str, list[ArrayLike]]:
        trace = trace_at(model, values)
        supports = {name: jax.tree.leaves(trace[name]["fn"].support) for name in latent}
        return supports | {name: [site["value"]] for name, site in trace.items() if is_data(site)}

    found = eval_provenance(read, **{name: site["value"] for name, site in latent.items()})
    return {name: frozenset().union(*parts) for name, parts in found.items()}


def _require_distinct_names(dims: dict[str, list[str]], posterior: list[str]) -> None:
    axes = {axis for names in dims.values() for axis in names}
    if clash := {"chain", "draw"} & {*dims, *axes} or set(posterior) & axes:
        raise InputError(f"The name {clash.pop()!r} is taken by an axis of the fit. Rename it.")
    seen: dict[str, str] = {}
    for name in dims:
        if (other := seen.setdefault(variable_name(name), name)) != name:
            raise InputError(f"A fit would give {other!r} and {name!r} one name. Rename either.")
