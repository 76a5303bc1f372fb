"""The weights as a point z on one sphere for each group, with a mean square of 1 on each.

Each group fills whole rows of a narrow array, and the rest of its last row is 0. Sums over a group
are then mostly sums along rows, which are fast, and accurate in float32.

Signs and bounds are part of the map from z to the weights, which reflects at them. So a sampler
sees nothing but spheres.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from .groups import FIXED, Groups

_WIDTH = 16
_FAR = 1e30  # in place of an infinite bound


class Spheres(NamedTuple):
    """A pytree.

    Attributes:
        group: That of each row of z, (rows,).
        used: False for the padding, (rows, width).
        sizes: The weights in each group, (groups,).
        slots: Where each of `Groups.free` is in the flattened z.
        factors: Its group's scale, times the sign that it keeps, if any.
        signed: Whether it keeps one, and so follows |z|.
        places: For each weight of each array, its number in `Groups.free`, or `FIXED`.
        limits: The lowest and the highest value of each of `Groups.free`, (2, weights), if any.
    """

    group: Any
    used: Any
    sizes: Any
    slots: Any
    factors: Any
    signed: Any
    places: dict[str, Any]
    limits: Any = None

    @classmethod
    def of(cls, groups: Groups) -> "Spheres":
        labels, signs, sizes = groups.free(groups.labels), groups.free(groups.signs), groups.sizes
        rows = -(-sizes // _WIDTH)
        padding = np.cumsum(rows * _WIDTH - sizes) - (rows * _WIDTH - sizes)
        slots = np.argsort(np.argsort(labels, kind="stable")) + padding[labels]
        used = np.zeros((rows.sum(), _WIDTH), bool)
        used.flat[slots] = True
        places, start = {}, 0
        for name, at in groups.labels.items():
            moving = at != FIXED
            places[name] = np.full(at.shape, FIXED, np.int32)
            places[name][moving] = np.arange(start, start := start + moving.sum())
        return cls(
            np.repeat(np.arange(len(sizes), dtype=np.int32), rows),
            used,
            sizes.astype(np.float32),
            slots.astype(np.int32),
            (groups.scales[labels] * np.where(signs, signs, 1)).astype(np.float32),
            signs != 0,
            places,
            _rounded_inward(groups.limits) if groups.bounds else None,
        )

    def sums(self, values: jax.Array) -> jax.Array:
        """Over each group, (groups,)."""
        rows = values.sum(1)
        return jax.ops.segment_sum(rows, self.group, len(self.sizes), indices_are_sorted=True)

    def spread(self, values: jax.Array) -> jax.Array:
        """One value for each group, in a shape that broadcasts to z."""
        return values[self.group][:, None]

    def normalised(self, z: jax.Array) -> jax.Array:
        return z * self.spread(jnp.sqrt(self.sizes / self.sums(z * z)))

    def tangent(self, z: Any, vector: jax.Array) -> jax.Array:
        return vector - z * self.spread(self.sums(z * vector) / self.sizes)

    def normal(self, key: jax.Array) -> jax.Array:
        return jax.random.normal(key, self.used.shape, jnp.float32) * self.used

    def free(self, z: Any) -> Any:
        """The weights that can change. It also works in NumPy, on any leading axes."""
        values = z.reshape(*z.shape[:-2], -1)[..., self.slots]
        values = values * (1 - 2 * (self.signed & (values < 0)).astype(values.dtype))
        return self.within_bounds(self.factors * values)

    @property
    def centres(self) -> Any:
        """The weights at z = 0: the values nearest to 0 that their bounds allow."""
        if self.limits is None:
            return np.float32(0)
        return (0 * self.limits[0]).clip(*self.limits)

    def within_bounds(self, offsets: Any) -> Any:
        """The weights at these distances from their `centres`, reflected at their bounds."""
        if self.limits is None:
            return offsets
        (low, high), values = self.limits, self.centres + offsets
        xp = np if isinstance(values, np.ndarray) else jnp
        width = high - low
        beyond = xp.maximum(low - values, values - high)
        inward = xp.minimum(beyond % (2 * width), -beyond % (2 * width))
        inward = xp.where(beyond < width, beyond, inward)  # exact, however far the other bound is
        return xp.where(values < low, low + inward, xp.where(values > high, high - inward, values))

    def arrays(self, z: jax.Array, own: dict[str, Any]) -> dict[str, jax.Array]:
        """Every array of the weights, with the network's `own` values where they are fixed."""
        free, arrays = self.free(z), dict(own)
        for name, at in self.places.items():
            if jnp.issubdtype(own[name].dtype, jnp.floating):
                arrays[name] = jnp.where(at == FIXED, own[name], free[jnp.maximum(at, 0)])
        return arrays

    def point(self, free: NDArray[Any]) -> NDArray[np.float32]:
        """The inverse of `free`."""
        z = np.zeros(self.used.shape, np.float32)
        z.flat[self.slots] = (free - self.centres) / self.factors
        return z


def _rounded_inward(limits: NDArray[Any]) -> NDArray[np.float32]:
    """In single precision, and no wider than they were."""
    limits = limits.clip(-_FAR, _FAR)
    rounded, inward = limits.astype(np.float32), np.array([[np.inf], [-np.inf]], np.float32)
    return np.where(
        (limits - rounded) * np.sign(inward) > 0, np.nextafter(rounded, inward), rounded
    )
