"""The weights as a point z on one sphere for each group, with a mean square of 1 on each.

Each group fills whole rows of an array, and the rest of its last row is 0. Sums over a group are
then mostly sums along rows, which are fast, and accurate in float32.

Signs and bounds are part of the map from z to the weights, which reflects at them. So a sampler
sees nothing but spheres.

Where the overlap with the initial weights θ₀ is held, a group is θ = c θ₀ + δ z, and its sphere is
at right angles to θ₀. A reflection in the map would change that overlap. So there the signs and
bounds are `Walls` on the sphere, which z itself never crosses; `walls` has the motion among them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from maxent_ppl.support.types import AnyArray

from .groups import FIXED, Groups

# Wide rows are faster, so they are as wide as they can be with no more than this share of padding.
_WIDTHS, _MOST_PADDING = (16, 32, 64, 128, 256, 512, 1024), 0.04
_FAR = 1e30  # in place of an infinite bound
# One step among walls lasts no longer than either of these, the second over the root of the group's
# size. Few steps are then refused.
_LONGEST_STEP, _LONGEST_STEP_OF_ALL_WEIGHTS = 0.25, 2.0
_LEAST_CLEARANCE = 0.1
_WHOLE_ARRAY = 32  # weights; the statistics say little about fewer

Padded = Float[AnyArray, "rows width"]
EachGroup = Float[AnyArray, " groups"]
EachWeight = Float[AnyArray, " weights"]


class Walls(NamedTuple):
    """The signs and bounds of the groups whose overlap with their initial weights is held.

    Attributes:
        low, high: The lowest and the highest value of each entry of z.
        reached: Whether any of a group's walls cuts its sphere.
        longest_steps: The longest time that one step of a group's motion may cover.
        inside: A point that lies within all the walls: the network's own.
    """

    low: Padded
    high: Padded
    reached: Bool[AnyArray, " groups"]
    longest_steps: EachGroup
    inside: Padded


class Spheres(NamedTuple):
    """The map between z and the weights, and the geometry of z. It is a pytree.

    Attributes:
        group: The group of each row of z.
        used: False for the padding.
        sizes: The number of weights in each group.
        slots: Where each of `Groups.free` is in the flattened z.
        factors: Its group's scale, times its sign if it is `signed`.
        signed: Whether it keeps its sign by following |z|.
        places: For each weight of each array, its number in `Groups.free`, or `FIXED`.
        limits: The lowest and the highest value of each of `Groups.free`, if any has one.
        axis: The initial weights, with a mean square of 1 in each group where they are not all 0.
        anchors: `Groups.centres`, if the initial weights were given.
    """

    group: Int[AnyArray, " rows"]
    used: Bool[AnyArray, "rows width"]
    sizes: EachGroup
    slots: Int[AnyArray, " weights"]
    factors: EachWeight
    signed: Bool[AnyArray, " weights"]
    places: dict[str, Int[np.ndarray, "..."]]
    limits: Float[AnyArray, "2 weights"] | None = None
    axis: Padded | None = None
    anchors: EachWeight | None = None
    walls: Walls | None = None

    @classmethod
    def of(cls, groups: Groups) -> "Spheres":
        labels, signs, sizes = groups.free(groups.labels), groups.free(groups.signs), groups.sizes
        width = max(
            (width for width in _WIDTHS if np.sum(-sizes % width) <= _MOST_PADDING * sizes.sum()),
            default=_WIDTHS[0],
        )
        rows, gaps = -(-sizes // width), -sizes % width
        padding = np.cumsum(gaps) - gaps
        slots = np.argsort(np.argsort(labels, kind="stable")) + padding[labels]
        used = np.zeros((rows.sum(), width), bool)
        used.flat[slots] = True
        places, start = {}, 0
        for name, at in groups.labels.items():
            moving = at != FIXED
            places[name] = np.full(at.shape, FIXED, np.int32)
            places[name][moving] = np.arange(start, start := start + moving.sum())
        signs = np.where(groups.anchored[labels], 0, signs)
        spheres = cls(
            group=np.repeat(np.arange(len(sizes), dtype=np.int32), rows),
            used=used,
            sizes=sizes.astype(np.float32),
            slots=slots.astype(np.int32),
            factors=(groups.scales[labels] * np.where(signs, signs, 1)).astype(np.float32),
            signed=signs != 0,
            places=places,
            limits=_rounded_inward(groups.limits) if groups.bounds else None,
        )
        return spheres if groups.initial is None else _about_the_start(spheres, groups)

    @property
    def shares_of_arrays(self) -> Float[np.ndarray, " groups"]:
        """Each group's share of its array's free weights. A very small array counts as a part."""
        labels = np.asarray(self.group)[np.asarray(self.slots) // self.used.shape[1]]
        shares = np.zeros(len(self.sizes), np.float32)
        for at in map(np.asarray, self.places.values()):
            counts = np.bincount(labels[at[at != FIXED]], minlength=len(shares))
            shares += counts / max(counts.sum(), _WHOLE_ARRAY)
        return shares

    def sums(self, values: AnyArray) -> Float[jax.Array, " groups"]:
        """The sum over each group of an array that has the shape of z."""
        return self.by_group(values.sum(1))

    def by_group(self, rows: Float[AnyArray, "rows ..."]) -> Float[jax.Array, "groups ..."]:
        """The sum over each group's rows."""
        return jax.ops.segment_sum(rows, self.group, len(self.sizes), indices_are_sorted=True)

    def spread(self, values: jax.Array) -> jax.Array:
        """One value for each group, in a shape that broadcasts to z."""
        return values[self.group][:, None]

    def normalised(self, z: jax.Array) -> Float[jax.Array, "rows width"]:
        """The nearest point on the spheres, whatever the `walls`."""
        z = self.off_axis(z)
        return z * self.spread(jnp.sqrt(self.sizes / self.sums(z * z)))

    def tangent(self, z: Padded, vector: Padded) -> Float[jax.Array, "rows width"]:
        """The part of a vector that lies along the spheres at z."""
        return self.off_axis(vector - self.spread(self.sums(z * vector) / self.sizes) * z)

    def off_axis(self, vector: Padded) -> Float[jax.Array, "rows width"]:
        """The part of a vector that is at right angles to each group's initial weights."""
        vector = jnp.asarray(vector)
        if self.axis is None:
            return vector
        return vector - self.spread(self.sums(self.axis * vector) / self.sizes) * self.axis

    def normal(self, key: PRNGKeyArray) -> Float[jax.Array, "rows width"]:
        """Standard normal values in the shape of z, with 0 in the padding."""
        return jax.random.normal(key, self.used.shape, jnp.float32) * self.used

    def free(self, z: AnyArray) -> Float[np.ndarray, "... weights"]:
        """The weights that can change, at z with any leading axes. JAX arrays give a JAX array."""
        values = z.reshape(*z.shape[:-2], -1)[..., self.slots]
        values = values * (1 - 2 * (self.signed & (values < 0)).astype(values.dtype))
        weights = self.factors * values
        if self.limits is not None:
            weights = reflected(self.centres + weights, *self.limits)[0]
        elif self.anchors is not None:
            weights = self.anchors + weights
        return weights  # type: ignore[return-value]

    @property
    def centres(self) -> EachWeight | np.float32:
        """The weights at z = 0; see `Groups.centres`."""
        if self.anchors is not None:
            return self.anchors
        if self.limits is None:
            return np.float32(0)
        return (0 * self.limits[0]).clip(*self.limits)

    def arrays(self, z: jax.Array, own: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        """Every array of the weights, with the network's `own` values where they are fixed."""
        free, arrays = self.free(z), dict(own)
        for name, at in self.places.items():
            if jnp.issubdtype(own[name].dtype, jnp.floating):
                arrays[name] = jnp.where(at == FIXED, own[name], free[jnp.maximum(at, 0)])
        return arrays

    def point(self, free: EachWeight) -> Float[np.ndarray, "rows width"]:
        """The inverse of `free`."""
        return self.padded((free - self.centres) / self.factors)

    def padded(self, values: EachWeight, fill: float = 0.0) -> Float[np.ndarray, "rows width"]:
        """One value for each free weight, laid out like z."""
        laid_out = np.full(self.used.shape, fill, np.float32)
        laid_out.flat[self.slots] = values
        return laid_out


def reflected(values: AnyArray, low: AnyArray, high: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The values reflected into their bounds as often as it takes, and the slope of that, ±1.

    >>> reflected(np.array([-0.25, 0.5, 2.25]), np.zeros(3), np.ones(3))
    (array([0.25, 0.5 , 0.25]), array([-1.,  1.,  1.]))
    """
    xp = np if isinstance(values, np.ndarray) else jnp
    width, beyond = high - low, xp.maximum(low - values, values - high)
    crossings = xp.floor(beyond / width)  # of the whole interval
    rest, returning = beyond - crossings * width, crossings != 2 * xp.floor(crossings / 2)
    inward = xp.where(returning, width - rest, rest)
    inside = xp.where(values < low, low + inward, xp.where(values > high, high - inward, values))
    return inside, 1 - 2 * ((beyond > 0) & ~returning).astype(values.dtype)


def _about_the_start(spheres: Spheres, groups: Groups) -> Spheres:
    assert groups.initial is not None
    labels, initial = groups.free(groups.labels), groups.free(groups.initial).astype(float)
    lengths = np.where(groups.anchored, groups.root_mean_squares(initial), 1)
    spheres = spheres._replace(
        axis=spheres.padded(initial / lengths[labels]),
        anchors=np.asarray(groups.centres, np.float32),
    )
    anchored, signs = groups.anchored[labels], groups.free(groups.signs)
    low, high = groups.limits
    low = np.where(anchored & (signs > 0), np.maximum(low, 0), low)
    high = np.where(anchored & (signs < 0), np.minimum(high, 0), high)
    if not np.isfinite([low, high])[:, anchored].any():
        return spheres

    # The map still reflects at these limits, but only to undo rounding.
    limits = np.array([low, high])
    spheres = spheres._replace(limits=_rounded_inward(limits))
    low, high = (
        np.where(anchored, (end - groups.centres) / spheres.factors, far).clip(-_FAR, _FAR)
        for end, far in zip(limits, (-_FAR, _FAR), strict=True)
    )
    reached = np.bincount(labels, np.minimum(-low, high) < np.sqrt(groups.sizes)[labels]) > 0
    if not reached.any():
        return spheres
    own = (groups.free(groups.weights) - groups.centres) / spheres.factors
    # Weights that crowd against their walls meet them sooner.
    clearances = np.bincount(labels, np.minimum(own - low, high - own)) / groups.sizes
    steps = np.minimum(_LONGEST_STEP, _LONGEST_STEP_OF_ALL_WEIGHTS / np.sqrt(groups.sizes))
    walls = Walls(
        low=spheres.padded(low, -_FAR),
        high=spheres.padded(high, _FAR),
        reached=reached,
        longest_steps=(steps * clearances.clip(_LEAST_CLEARANCE, 1)).astype(np.float32),
        inside=spheres.padded(own),
    )
    return spheres._replace(walls=walls)


def _rounded_inward(limits: Float[np.ndarray, "2 weights"]) -> Float[np.ndarray, "2 weights"]:
    """The limits in single precision, and no wider than they were."""
    limits = limits.clip(-_FAR, _FAR)
    rounded, inward = limits.astype(np.float32), np.array([[np.inf], [-np.inf]], np.float32)
    return np.where(
        (limits - rounded) * np.sign(inward) > 0, np.nextafter(rounded, inward), rounded
    )
