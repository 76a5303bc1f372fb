"""Motion on the spheres among their `Walls`, which keeps a group's signs, bounds and overlap.

The exact motion is a billiard, with more collisions in a step than could be followed one by one. So
a step is that of RATTLE (Andersen, 1983, "Rattle: a 'velocity' version of the Shake algorithm for
molecular dynamics calculations"), with all its reflections made at once. With the axis u, it is

    z' = reflected(z + t (v + a z + b u)),

where Newton's method finds the a and b that leave each group on its sphere. The step keeps volume.
A group takes it only if the same rule leads back, and if its change of kinetic energy passes a
Metropolis test; otherwise it reverses its momentum (Lelièvre, Rousset and Stoltz, 2019, "Hybrid
Monte Carlo methods for sampling probability measures on submanifolds").

So this motion keeps the uniform distribution and is reversible, as motion along a great circle is.
It can take that motion's place in either sampler, whose own test must leave its energy out.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from maxent_ppl.support.types import AnyArray

from .spheres import Spheres, Walls, reflected

Vector = Float[Array, "rows width"]
EachGroup = Float[Array, " groups"]
Flags = Bool[Array, " groups"]

_NEWTON_STEPS, _PROJECTIONS = 8, 60
_TOLERANCE = 2e-6  # in the means of z² and of z times the axis
_RETURNED = 1e-4  # the root mean square distance from its start at which a reversed step may end
_SHORTEST_TIME = 1e-4  # below it, float32 cannot resolve a and b
_TOUCHING, _MOST_TOUCHING_BY_CHANCE = 1e-6, 2  # a distance from a wall, and a number of weights
# Among this many weights, a step fails or gains this many nats only if it starts near a corner.
_LARGE_GROUP, _IMPLAUSIBLE_GAIN = 256, 4.0
_TRAJECTORY = 1.0, 2.5  # its least and its greatest time; a free weight forgets its value in π/2
_BURN_IN = 20  # trajectories


class _Step(NamedTuple):
    position: Vector
    momentum: Vector
    succeeded: Flags


def among_walls(
    spheres: Spheres, position: Vector, momentum: Vector, times: EachGroup, key: PRNGKeyArray
) -> tuple[Vector, Vector]:
    """Free motion for these times. Only the groups that reach their walls move."""
    walls = _walls_of(spheres)
    count = jnp.ceil(jnp.max(jnp.where(walls.reached, times / walls.longest_steps, 1)))
    times = jnp.maximum(times / count, _SHORTEST_TIME)

    def step(index: Array, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        return _tested_step(spheres, state[0], state[1], times, jax.random.fold_in(key, index))

    return jax.lax.fori_loop(0, count.astype(jnp.int32), step, (position, momentum))


@partial(jax.jit, static_argnames="count")
def uniform_points(
    spheres: Spheres, key: PRNGKeyArray, count: int
) -> Float[Array, "count rows width"]:
    """Points that are uniform on the parts of the spheres within their walls.

    Groups that reach their walls follow one Markov chain, whose successive points are nearly
    independent. The other groups are drawn directly.
    """
    walls = _walls_of(spheres)

    def trajectory(position: Vector, key: PRNGKeyArray) -> tuple[Vector, Vector]:
        length, push, tests = jax.random.split(key, 3)
        time = jax.random.uniform(length, (), jnp.float32, *_TRAJECTORY)
        noise, times = spheres.normal(push), jnp.full_like(spheres.sizes, time)
        position = among_walls(spheres, position, spheres.tangent(position, noise), times, tests)[0]
        return position, _chosen(spheres, walls.reached, position, spheres.normalised(noise))

    keys = jax.random.split(key, _BURN_IN + count)
    return jax.lax.scan(trajectory, jnp.asarray(walls.inside), keys)[1][_BURN_IN:]


def _walls_of(spheres: Spheres) -> Walls:
    assert spheres.walls is not None
    return spheres.walls


def _chosen(spheres: Spheres, flags: AnyArray, first: Vector, second: Vector) -> Vector:
    """`first` in the groups that are flagged, and `second` in the others."""
    return jnp.where(spheres.spread(jnp.asarray(flags)), first, second)


def _tested_step(
    spheres: Spheres, position: Vector, momentum: Vector, times: EachGroup, key: PRNGKeyArray
) -> tuple[Vector, Vector]:
    walls = _walls_of(spheres)
    step = _rattle(spheres, position, momentum, times)
    back = _rattle(spheres, step.position, -step.momentum, times)
    returned = spheres.sums((back.position - position) ** 2) <= _RETURNED**2 * spheres.sizes
    reversible = step.succeeded & back.succeeded & returned
    before, after = jnp.abs(momentum), jnp.abs(step.momentum)
    gain = spheres.sums((after - before) * (after + before)) / 2  # of kinetic energy
    accepted = reversible & (gain <= jax.random.exponential(key, gain.shape, jnp.float32))
    step = step._replace(succeeded=accepted)

    # Clamping may leave most of a trained network's weights on their walls, where RATTLE has no
    # solution. Such corners have no probability, so any way out leaves the distribution as it is.
    touching = jnp.minimum(position - walls.low, walls.high - position) < _TOUCHING
    in_corner = spheres.sums(jnp.float32(touching)) > _MOST_TOUCHING_BY_CHANCE
    near_corner = (spheres.sizes >= _LARGE_GROUP) & ~(reversible & (gain < _IMPLAUSIBLE_GAIN))
    stuck = walls.reached & ~accepted & (in_corner | near_corner)

    def with_escapes() -> _Step:
        escape = _projected(spheres, position, momentum, times)
        return _Step(
            _chosen(spheres, stuck, escape.position, step.position),
            _chosen(spheres, stuck, escape.momentum, step.momentum),
            jnp.where(stuck, escape.succeeded, step.succeeded),
        )

    step = jax.lax.cond(stuck.any(), with_escapes, lambda: step)
    moves = step.succeeded & walls.reached
    turned = _chosen(spheres, walls.reached, -momentum, momentum)
    moved = _chosen(spheres, moves, step.position, position)
    return moved, _chosen(spheres, moves, step.momentum, turned)


def _misses(spheres: Spheres, position: Vector) -> tuple[EachGroup, EachGroup, Flags]:
    """How far each group is off its sphere, in radius and in overlap, and whether it is on it."""
    radius = (spheres.sums(position**2) - spheres.sizes) / 2
    overlap = spheres.sums(jnp.asarray(spheres.axis) * position)
    close = jnp.maximum(jnp.abs(radius), jnp.abs(overlap)) <= _TOLERANCE * spheres.sizes
    return radius, overlap, close | ~_walls_of(spheres).reached


def _rattle(spheres: Spheres, position: Vector, momentum: Vector, times: EachGroup) -> _Step:
    walls, axis = _walls_of(spheres), jnp.asarray(spheres.axis)

    def flown(a: EachGroup, b: EachGroup) -> tuple[Vector, Vector, Vector]:
        velocity = momentum + spheres.spread(a) * position + spheres.spread(b) * axis
        end = position + spheres.spread(times) * velocity
        moved, slopes = map(jnp.asarray, reflected(end, walls.low, walls.high))
        return moved, slopes, velocity

    def newton(state: tuple[EachGroup, EachGroup, Flags, Array]) -> tuple:
        a, b, _, count = state
        moved, slopes, _ = flown(a, b)
        radius, overlap, close = _misses(spheres, moved)
        radius_a, radius_b, overlap_a, overlap_b = (
            spheres.sums(normal * slopes * direction)
            for normal in (moved, axis)
            for direction in (position, axis)
        )
        determinant = times * (radius_a * overlap_b - radius_b * overlap_a)
        change_a = (radius * overlap_b - overlap * radius_b) / determinant
        change_b = (overlap * radius_a - radius * overlap_a) / determinant
        return (
            jnp.where(close, a, a - change_a),
            jnp.where(close, b, b - change_b),
            close,
            count + 1,
        )

    # Without a reflection, this first guess is the solution to second order.
    a = -times * spheres.sums(momentum**2) / spheres.sizes / 2
    a, b, converged, _ = jax.lax.while_loop(
        lambda state: ~state[2].all() & (state[3] < _NEWTON_STEPS),
        newton,
        (a, 0 * a, jnp.zeros(a.shape, bool), jnp.int32(0)),
    )
    moved, slopes, velocity = flown(a, b)
    return _Step(moved, spheres.tangent(moved, slopes * velocity), converged)


def _projected(spheres: Spheres, position: Vector, momentum: Vector, times: EachGroup) -> _Step:
    """A step that is not reversible: reflect, return to the sphere, and repeat until both hold."""
    walls = _walls_of(spheres)
    end = position + spheres.spread(times) * momentum
    moved, slopes = map(jnp.asarray, reflected(end, walls.low, walls.high))
    moved = jax.lax.fori_loop(
        0,
        _PROJECTIONS,
        lambda _, point: reflected(spheres.normalised(point), walls.low, walls.high)[0],
        moved,
    )
    after = spheres.tangent(moved, slopes * momentum)
    after *= spheres.spread(jnp.sqrt(spheres.sums(momentum**2) / spheres.sums(after**2)))
    return _Step(moved, after, _misses(spheres, moved)[2])
