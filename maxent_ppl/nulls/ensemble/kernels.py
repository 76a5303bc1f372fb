"""Hamiltonian Monte Carlo on the spheres, with a momentum that persists.

The task makes a few hundred directions stiff and leaves the rest free, so a chain needs hundreds of
steps in one direction to get anywhere. Short trajectories with a partly refreshed momentum give
that, and a state to keep after each. A rejection would reverse the momentum, so a trajectory that
fails the Metropolis test is first extended (Campos and Sanz-Serna's extra chances).

A transition is exact, and is its own time reversal once the momentum is negated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .potential import Potential

_CHANCES = 4
_DIVERGENT = 100.0  # nats of energy error


class Tuning(NamedTuple):
    """The target and the kernel's settings.

    Attributes:
        multiplier: λ.
        centres: Where the springs of the matched statistics pull, (matched,).
        step: The size of a leapfrog step, which each transition scales at random.
        speeds: Each group's step, relative to that: its mass to the power -1/2.
        leaps: The steps in one trajectory.
        persistence: The correlation of the momentum across a refreshment.
    """

    multiplier: Any
    centres: Any
    step: Any
    speeds: Any
    leaps: Any
    persistence: Any


class Measured(NamedTuple):
    """Means over some transitions.

    Attributes:
        loss, matched: At the end of each.
        jitter: Half the squared change of λL in one.
        acceptance: The probability that a trajectory passes at its first chance.
        reversed: Whether it passed at none.
        gradients: How many it took.
        forces: The squared force along each group's sphere, (groups,).
    """

    loss: Any
    matched: Any
    jitter: Any
    acceptance: Any
    reversed: Any
    gradients: Any
    forces: Any


class State(NamedTuple):
    z: Any
    momentum: Any
    loss: Any
    loss_gradient: Any


@jax.jit
def transitions(
    potential: Potential, state: State, tuning: Tuning, key: jax.Array, first: Any, count: Any
) -> tuple[State, Measured]:
    """Transitions `first` to `first + count`, and the sums of what they measured."""

    def one(index: Any, carried: tuple[State, Measured]) -> tuple[State, Measured]:
        state, new = _transition(potential, carried[0], tuning, jax.random.fold_in(key, index))
        return state, jax.tree.map(jnp.add, carried[1], new)

    zero = jnp.float32(0)
    totals = Measured(zero, 0 * tuning.centres, zero, zero, zero, zero, 0 * tuning.speeds)
    return jax.lax.fori_loop(first, first + count, one, (state, totals))


class _Flight(NamedTuple):
    state: State
    force: Any
    spring: Any
    heating: Any  # the kinetic energy gained, summed kick by kick so that float32 resolves it


def _transition(
    potential: Potential, state: State, tuning: Tuning, key: jax.Array
) -> tuple[State, Measured]:
    spheres = potential.spheres
    before, after, test, size = jax.random.split(key, 4)
    # A few much shorter steps free a chain from a corner that is stiffer than the rest.
    scale = jnp.minimum(jax.random.uniform(size, dtype=jnp.float32) * 8, 1) ** 2
    scale *= jax.random.uniform(jax.random.fold_in(size, 1), (), jnp.float32, 0.8, 1.2)
    steps = tuning.step * scale * tuning.speeds
    room = jax.random.exponential(test, dtype=jnp.float32)

    def refreshed(state: State, key: jax.Array) -> State:
        keep = jnp.sqrt(tuning.persistence)
        noise = jnp.sqrt(1 - tuning.persistence) * spheres.normal(key)
        return state._replace(momentum=spheres.tangent(state.z, keep * state.momentum + noise))

    def pulled(state: State) -> tuple[jax.Array, jax.Array]:
        spring, pull = jax.value_and_grad(potential.springs)(state.z, tuning.centres)
        return -spheres.tangent(state.z, tuning.multiplier * state.loss_gradient + pull), spring

    def kicked(momentum: jax.Array, force: jax.Array) -> tuple[jax.Array, jax.Array]:
        kick = spheres.spread(steps / 2) * force
        return momentum + kick, jnp.sum(kick * (momentum + kick / 2))

    def leap(_: Any, flight: _Flight) -> _Flight:
        z = flight.state.z
        momentum, first = kicked(flight.state.momentum, flight.force)
        rate = jnp.sqrt(spheres.sums(momentum**2) / spheres.sizes) + 1e-20
        cos, sin, rate = map(spheres.spread, (jnp.cos(rate * steps), jnp.sin(rate * steps), rate))
        z, momentum = z * cos + momentum * (sin / rate), momentum * cos - z * (rate * sin)
        z = spheres.normalised(z)  # against rounding
        moved = State(z, momentum, *potential.loss_and_gradient(z))
        force, spring = pulled(moved)
        momentum, second = kicked(momentum, force)
        heating = flight.heating + first + second
        return _Flight(moved._replace(momentum=momentum), force, spring, heating)

    def error(flight: _Flight) -> jax.Array:
        task = tuning.multiplier * (flight.state.loss - start.state.loss)
        return jnp.nan_to_num(task + flight.spring - start.spring + flight.heating, nan=jnp.inf)

    def hopeful(carried: tuple[_Flight, Any, Any]) -> jax.Array:
        excess, chances = error(carried[0]) - room, carried[1]
        return (chances == 0) | ((chances < _CHANCES) & (excess > 0) & (excess < _DIVERGENT))

    def chance(carried: tuple[_Flight, Any, Any]) -> tuple[_Flight, Any, Any]:
        flight, chances, acceptance = carried
        flight = jax.lax.fori_loop(0, tuning.leaps, leap, flight)
        first = jnp.exp(-jnp.maximum(error(flight), 0))
        return flight, chances + 1, jnp.where(chances == 0, first, acceptance)

    state = refreshed(state, before)
    start = _Flight(state, *pulled(state), jnp.float32(0))
    end, chances, acceptance = jax.lax.while_loop(hopeful, chance, (start, 0, jnp.float32(0)))
    passed = error(end) <= room
    start = start._replace(state=state._replace(momentum=-state.momentum))
    end = jax.tree.map(lambda new, old: jnp.where(passed, new, old), end, start)
    measured = Measured(
        end.state.loss,
        potential.matched(end.state.z),
        (tuning.multiplier * (end.state.loss - state.loss)) ** 2 / 2,
        acceptance,
        jnp.float32(~passed),
        jnp.float32(chances * tuning.leaps),
        spheres.sums(end.force**2),
    )
    return refreshed(end.state, after), measured
