"""Lets NumPyro's kernels update discrete sites with any finite support.

Those kernels propose only the values 0 … n-1. They are therefore given the *index* of a value in
its site's support, while the model still sees the value itself.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self, TypeAlias  # noqa: TID251

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Int, PRNGKeyArray, Shaped
from numpyro.primitives import Messenger

from maxent_ppl.support.errors import InputError
from maxent_ppl.support.types import AnyArray, NumPyroModel, Shape

#: NumPyro's record of one site: its "name", "type", "fn", "value" and so on.
Site: TypeAlias = dict[str, Any]
SiteValues: TypeAlias = dict[str, jax.Array]


class DiscreteSupport(NamedTuple):
    """The values of a discrete site: ``offset + steps[index]``, for each index below `size`.

    Each entry of the site can have its own `offset` and `size`.
    """

    steps: Shaped[np.ndarray, " values"]
    offset: Int[np.ndarray, "..."]
    size: Int[np.ndarray, "..."]

    @classmethod
    def of(cls, site: Site) -> Self:
        fn, constraint = site["fn"], site["fn"].support
        support = None
        if fn.has_enumerate_support and not fn.event_shape:
            with suppress(NotImplementedError):  # the entries have different bounds
                values = np.array(fn.enumerate_support(expand=False))
                if values.size == len(values):
                    support = cls(np.sort(values.ravel()), np.array(0), np.array(values.size))
        if support is None and hasattr(constraint, "upper_bound") and not fn.event_shape:
            low, high = np.array(constraint.lower_bound), np.array(constraint.upper_bound)
            if np.isfinite(high - low).all():
                count = np.array(high - low + 1, int)
                support = cls(np.arange(count.max()), low.astype(int), count)
        if support is None:
            raise InputError(
                f"No kernel can update the discrete site {site['name']!r}. Give it a finite "
                "support, and declare its axes with numpyro.plate or .expand rather than .to_event."
            )
        inflated = any(
            isinstance(x, dist.discrete.ZeroInflatedProbs) for x in nested_distributions(fn)
        )
        if inflated and not support.contains(0):
            raise InputError(
                f"The site {site['name']!r} is zero-inflated, but its support leaves out 0. Write "
                "it as a Categorical."
            )
        if in_scan(site) and not support.is_zero_based:
            raise InputError(
                f"Inside scan, the discrete site {site['name']!r} must take the values 0 … n-1, "
                "with one n for all entries. Sample such a site, and shift it."
            )
        return support

    @property
    def is_zero_based(self) -> bool:
        """Whether every entry takes the values 0 … n-1, so that values and indices coincide."""
        n = len(self.steps)
        return bool(
            np.array_equal(self.steps, range(n)) and not self.offset.any() and self.size.min() == n
        )

    def contains(self, value: AnyArray | int) -> bool:
        return bool(np.all(self.value_at(self.index_of(value)) == value))

    def value_at(self, index: AnyArray) -> jax.Array:
        return self.offset + jnp.asarray(self.steps)[jnp.minimum(index, self.size - 1)]

    def index_of(self, value: AnyArray | int) -> jax.Array:
        return jnp.searchsorted(self.steps, value - self.offset, method="compare_all").astype(int)


class IndexDiscreteSites(Messenger):
    """A handler that shows kernels the index of each discrete value, and the model the value."""

    def __init__(self, fn: NumPyroModel, supports: Mapping[str, DiscreteSupport]) -> None:
        super().__init__(fn)
        self._supports = supports

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or (support := self._supports.get(msg["name"])) is None:
            return
        # A site marked for enumeration is sampled too, so that the fit holds it.
        msg["infer"] = {key: value for key, value in msg["infer"].items() if key != "enumerate"}
        native = msg["fn"].has_enumerate_support and msg["fn"].support is dist.constraints.boolean
        if not (in_scan(msg) or (native and support.is_zero_based)):
            msg["fn"] = _IndexDistribution(msg["fn"], support)
            if msg["value"] is not None:
                msg["value"] = support.index_of(msg["value"])

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and isinstance(msg["fn"], _IndexDistribution):
            msg["value"] = msg["fn"].original_support.value_at(msg["value"])


class _IndexDistribution(dist.Distribution):
    """The distribution of the index of a discrete site's value in its support."""

    has_enumerate_support = True

    def __init__(self, original: dist.Distribution, original_support: DiscreteSupport) -> None:
        self.original, self.original_support = original, original_support
        super().__init__(original.batch_shape, validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.integer_interval(0, len(self.original_support.steps) - 1)

    def sample(self, key: PRNGKeyArray, sample_shape: Shape = ()) -> jax.Array:
        return self.original_support.index_of(self.original.sample(key, sample_shape))

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        log_prob = self.original.log_prob(self.original_support.value_at(value))
        return jnp.where(value < self.original_support.size, log_prob, -jnp.inf)

    def enumerate_support(self, expand: bool = True) -> jax.Array:
        indices = jnp.arange(len(self.original_support.steps)).reshape(
            -1, *[1] * len(self.batch_shape)
        )
        return indices + jnp.zeros(self.batch_shape, int) if expand else indices


def nested_distributions(fn: dist.Distribution | None) -> Iterator[dist.Distribution]:
    """Yield a distribution, then the one that it wraps, and so on."""
    while fn is not None:
        yield fn
        fn = getattr(fn, "base_dist", None)


def in_scan(site: Site) -> bool:
    """Whether a site is inside NumPyro's ``scan``, where handlers see it only after it is used."""
    return "_scan_current_index" in site["infer"]
