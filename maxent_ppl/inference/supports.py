"""Discrete sites of any finite support, for NumPyro's kernels, which propose only 0 … n-1."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import NDArray
from numpyro.primitives import Messenger

from maxent_ppl.support.errors import InputError

Site = dict[str, Any]


class Levels(NamedTuple):
    """The values of a discrete site: ``offset + steps[position]``, for positions below `size`.

    Each entry of the site can have its own `offset` and `size`.
    """

    steps: NDArray[Any]
    offset: NDArray[Any]
    size: NDArray[Any]

    @classmethod
    def of(cls, site: Site) -> Self:
        fn, support = site["fn"], site["fn"].support
        levels = None
        if fn.has_enumerate_support and not fn.event_shape:
            with suppress(NotImplementedError):  # the entries have different bounds
                values = np.array(fn.enumerate_support(False))
                if values.size == len(values):
                    levels = cls(np.sort(values.ravel()), np.array(0), np.array(values.size))
        if levels is None and hasattr(support, "upper_bound") and not fn.event_shape:
            low, high = np.array(support.lower_bound), np.array(support.upper_bound)
            if np.isfinite(high - low).all():
                count = np.array(high - low + 1, int)
                levels = cls(np.arange(count.max()), low.astype(int), count)
        if levels is None:
            raise InputError(
                f"No kernel can update the discrete site {site['name']!r}. Give it a finite "
                "support, and declare its axes with numpyro.plate or .expand rather than .to_event."
            )
        inflated = any(isinstance(x, dist.discrete.ZeroInflatedProbs) for x in layers(fn))
        if inflated and not levels.contains(0):
            raise InputError(
                f"The site {site['name']!r} is zero-inflated, but its support leaves out 0. Write "
                "it as a Categorical."
            )
        if in_scan(site) and not levels.are_positions:
            raise InputError(
                f"Inside scan, the discrete site {site['name']!r} must take the values 0 … n-1, "
                "with one n for all entries. Sample such a site, and shift it."
            )
        return levels

    @property
    def are_positions(self) -> bool:
        n = len(self.steps)
        return bool(
            np.array_equal(self.steps, range(n)) and not self.offset.any() and self.size.min() == n
        )

    def contains(self, value: Any) -> bool:
        return bool(np.all(self.value(self.position(value)) == value))

    def value(self, position: Any) -> jax.Array:
        return self.offset + jnp.asarray(self.steps)[jnp.minimum(position, self.size - 1)]

    def position(self, value: Any) -> jax.Array:
        return jnp.searchsorted(self.steps, value - self.offset, method="compare_all").astype(int)


class by_position(Messenger):
    """Kernels see each discrete site as a position among its `levels`; the model sees its value."""

    def __init__(self, fn: Callable[..., Any], levels: Mapping[str, Levels]) -> None:
        super().__init__(fn)
        self._levels = levels

    def process_message(self, msg: Site) -> None:
        if msg["type"] != "sample" or (levels := self._levels.get(msg["name"])) is None:
            return
        # A site marked for enumeration is sampled too, so that the fit holds it.
        msg["infer"] = {key: value for key, value in msg["infer"].items() if key != "enumerate"}
        native = msg["fn"].has_enumerate_support and msg["fn"].support is dist.constraints.boolean
        if not (in_scan(msg) or (native and levels.are_positions)):
            msg["fn"] = _Position(msg["fn"], levels)
            if msg["value"] is not None:
                msg["value"] = levels.position(msg["value"])

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and isinstance(msg["fn"], _Position):
            msg["value"] = msg["fn"].levels.value(msg["value"])


class _Position(dist.Distribution):
    has_enumerate_support = True

    def __init__(self, original: dist.Distribution, levels: Levels) -> None:
        self.original, self.levels = original, levels
        super().__init__(original.batch_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return dist.constraints.integer_interval(0, len(self.levels.steps) - 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.levels.position(self.original.sample(key, sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        log_prob = self.original.log_prob(self.levels.value(value))
        return jnp.where(value < self.levels.size, log_prob, -jnp.inf)

    def enumerate_support(self, expand: bool = True) -> jax.Array:
        positions = jnp.arange(len(self.levels.steps)).reshape(-1, *[1] * len(self.batch_shape))
        return positions + jnp.zeros(self.batch_shape, int) if expand else positions


def layers(fn: dist.Distribution | None) -> Iterator[dist.Distribution]:
    """A distribution, and those that it wraps."""
    while fn is not None:
        yield fn
        fn = getattr(fn, "base_dist", None)


def in_scan(site: Site) -> bool:
    """Handlers meet such a site only after the loop has used its value."""
    return "_scan_current_index" in site["infer"]
