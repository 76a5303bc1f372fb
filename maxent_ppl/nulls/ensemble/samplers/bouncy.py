"""The exact sampler's steps for a loss with cliffs: the chain flies freely, and bounces off them.

Without noise, a trial's outcome can flip over a tiny change of the weights. Leapfrog steps
would all have to be that short. Here a step ignores the force. It draws a ceiling above the energy
λL, as a slice sampler does, and follows the spheres' great circles. If it ends above the ceiling,
bisection finds where it crossed, and the momentum is reflected there (Neal, 2003, "Slice sampling",
section 7). For short steps, that is the bouncy particle sampler (Bouchard-Côté, Vollmer and Doucet,
2018). A cliff that is twice as steep thus costs only one more forward pass.

Bisection may find another crossing from the other side. So a step that bounced is taken only if the
same rule leads back, and otherwise the momentum is reversed. The chain is then exact, apart from
the small error with which the crossing is located.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from maxent_ppl.support import seeds

from ..potential import Potential, loss_and_gradient
from .base import FORWARD_SHARE, Info, KernelParameters, Position, Scalar, Vector, along_geodesics
from .exact import ExactSampler, ExactState, either, force_and_spring_energy, refreshed, report

_MAX_BOUNCES = 4  # in one step
_BISECTIONS = 3, 20  # the fewest and the most
_NARROW = 0.05  # nats across a bracket, within which the crossing is interpolated
# The gradient must predict the energy's rise across a bracket to within this share and these nats.
_UNEXPLAINED_SHARE, _UNEXPLAINED_NATS = 0.25, 0.005
_RETURNED = 0.05  # the step back may miss the momentum by this, and the position by it times a step
_ROUNDING = 1e-6  # the relative error of a position or an energy in float32
_TARGET_BOUNCES = 0.4  # in one step
_PASSES_A_BOUNCE = 20  # roughly, out and back together; each way also takes one gradient
STEP_COST = FORWARD_SHARE + _TARGET_BOUNCES * (2 + _PASSES_A_BOUNCE * FORWARD_SHARE)  # in gradients
_NUDGES = 1e-3, 1e-4, 1e-5  # of each weight, for finite differences
_DIRECTIONS, _GRADIENT_ERROR = 3, 0.02  # at each position; the share of the gradient's length


class _Flight(NamedTuple):
    """`excess` is the energy minus the ceiling, and `passes` counts the forward passes."""

    position: Vector
    momentum: Vector
    loss: Scalar
    excess: Scalar
    time_left: Scalar
    bounces: Int[Array, ""]
    passes: Int[Array, ""]


class _Bracket(NamedTuple):
    """Two times of one flight, of which the first is below the ceiling."""

    early: Scalar
    early_excess: Scalar
    early_loss: Scalar
    late: Scalar
    late_excess: Scalar
    passes: Int[Array, ""]


class _Counts(NamedTuple):
    """Of some steps: their bounces, how many were `reversed`, and their cost."""

    bounces: Scalar
    reversed: Scalar
    gradients: Scalar


def _energy(
    potential: Potential, parameters: KernelParameters, position: Vector, loss: Scalar
) -> Scalar:
    return parameters.multiplier * loss + potential.springs(position, parameters.centres)


def _flown(
    potential: Potential, parameters: KernelParameters, start: _Flight, ceiling: Scalar
) -> _Flight:
    """The end of one step. It has time left only if it bounced too often, or off a jump."""
    spheres, unused = potential.spheres, jax.random.key(0)

    def after(flight: _Flight, time: Scalar) -> tuple[Vector, Vector]:
        times = time * parameters.speeds
        return along_geodesics(spheres, flight.position, flight.momentum, times, unused)

    def is_wide(bracket: _Bracket) -> Bool[Array, ""]:
        fewest, most = _BISECTIONS
        # Just after a bounce, the flight's own start is a crossing, but not the one that is sought.
        wide = (bracket.late_excess - bracket.early_excess > _NARROW) | (bracket.early == 0)
        crossed = bracket.early < bracket.late
        return crossed & (bracket.passes <= most) & (wide | (bracket.passes <= fewest))

    def narrowed(flight: _Flight, bracket: _Bracket) -> _Bracket:
        """The first pass is at the flight's end."""
        time = jnp.where(bracket.passes == 0, bracket.late, (bracket.early + bracket.late) / 2)
        position = after(flight, time)[0]
        loss = potential.loss(position)
        excess = jnp.nan_to_num(_energy(potential, parameters, position, loss) - ceiling, nan=1e30)
        bracket = bracket._replace(passes=bracket.passes + 1)
        below = bracket._replace(early=time, early_excess=excess, early_loss=loss)
        return either(excess <= 0, below, bracket._replace(late=time, late_excess=excess))

    def arrived(flight: _Flight, bracket: _Bracket) -> _Flight:
        position, momentum = after(flight, flight.time_left)
        ends = position, momentum, bracket.early_loss, bracket.early_excess, jnp.float32(0)
        return _Flight(*ends, flight.bounces, flight.passes)

    def bounced(flight: _Flight, bracket: _Bracket) -> _Flight:
        share = bracket.early_excess / (bracket.early_excess - bracket.late_excess)
        time = bracket.early + share * (bracket.late - bracket.early)
        position, momentum = after(flight, time)
        crossing = ExactState(position, momentum, *potential.loss_and_gradient(position))
        normal = -force_and_spring_energy(potential, parameters, crossing)[0]
        normal *= spheres.spread(parameters.speeds)
        slope, rise = jnp.vdot(normal, momentum), bracket.late_excess - bracket.early_excess
        momentum -= 2 * normal * (slope / jnp.vdot(normal, normal))
        # Where the gradient does not explain the rise, as at a jump, it is not the normal.
        allowed = _UNEXPLAINED_SHARE * rise + _UNEXPLAINED_NATS + _ROUNDING * ceiling
        explained = jnp.abs(slope * (bracket.late - bracket.early) - rise) <= allowed
        momentum = jnp.where(explained, momentum, jnp.nan)  # which ends the flight
        loss, left, zero = crossing.loss, flight.time_left - time, jnp.float32(0)
        return _Flight(position, momentum, loss, zero, left, flight.bounces + 1, flight.passes)

    def to_next_event(flight: _Flight) -> _Flight:
        zero = jnp.float32(0)
        whole = _Bracket(zero, flight.excess, flight.loss, flight.time_left, zero, jnp.int32(0))
        bracket = jax.lax.while_loop(is_wide, lambda some: narrowed(flight, some), whole)
        flight = flight._replace(passes=flight.passes + bracket.passes)
        return jax.lax.cond(bracket.early == flight.time_left, arrived, bounced, flight, bracket)

    def goes_on(flight: _Flight) -> Bool[Array, ""]:
        finite = jnp.isfinite(flight.momentum).all()
        return (flight.time_left > 0) & (flight.bounces <= _MAX_BOUNCES) & finite

    return jax.lax.while_loop(goes_on, to_next_event, start)


def step(
    potential: Potential, state: ExactState, parameters: KernelParameters, ceiling: Scalar
) -> tuple[ExactState, _Counts]:
    """One flight under the ceiling, and if it bounced, the flight back that tests it."""
    excess = _energy(potential, parameters, state.position, state.loss) - ceiling
    none = jnp.int32(0)
    start = _Flight(
        state.position, state.momentum, state.loss, excess, parameters.step_size, none, none
    )

    # One loop makes both flights, so that the network is compiled only once.
    def next_flight(flights: tuple[Array, _Flight, _Flight]) -> tuple[Array, _Flight, _Flight]:
        count, _, last = flights
        back = last._replace(momentum=-last.momentum, time_left=start.time_left, bounces=none)
        return (
            count + 1,
            last,
            _flown(potential, parameters, either(count == 0, start, back), ceiling),
        )

    def needs_flight(flights: tuple[Array, _Flight, _Flight]) -> Bool[Array, ""]:
        count, _, last = flights
        return (count == 0) | ((count == 1) & (last.bounces > 0) & (last.time_left == 0))

    count, earlier, last = jax.lax.while_loop(needs_flight, next_flight, (none, start, start))
    there = either(count == 1, last, earlier)
    returned = jnp.linalg.norm(last.momentum + state.momentum) < _RETURNED
    allowed = _RETURNED * parameters.step_size + _ROUNDING * jnp.linalg.norm(state.position)
    returned &= jnp.linalg.norm(last.position - state.position) < allowed
    returned &= (count == 2) & (last.bounces == there.bounces) & (last.time_left == 0)
    taken = (there.bounces == 0) | returned
    moved = state._replace(position=there.position, momentum=there.momentum, loss=there.loss)
    gradients = FORWARD_SHARE * last.passes + there.bounces + (count - 1) * last.bounces
    counts = _Counts(*map(jnp.float32, (there.bounces, ~taken, gradients)))
    return either(taken, moved, state._replace(momentum=-state.momentum)), counts


def transition(
    potential: Potential,
    state: ExactState,
    parameters: KernelParameters,
    num_steps: Int[Array, ""],
    persistence: Scalar,
    key: PRNGKeyArray,
) -> tuple[ExactState, dict[str, Array]]:
    """One iteration. `persistence` is the correlation of the momentum across its refreshments."""
    before, ceilings, after = jax.random.split(key, 3)

    def one(index: int, carried: tuple[ExactState, _Counts]) -> tuple[ExactState, _Counts]:
        state = carried[0]
        slack = jax.random.exponential(jax.random.fold_in(ceilings, index), dtype=jnp.float32)
        ceiling = _energy(potential, parameters, state.position, state.loss) + slack
        state, counts = step(potential, state, parameters, ceiling)
        return state, jax.tree.map(jnp.add, carried[1], counts)

    start = refreshed(potential.spheres, state, persistence, before)
    end, counts = jax.lax.fori_loop(0, num_steps, one, (start, _Counts(*jnp.zeros(3, jnp.float32))))
    end = end._replace(loss_gradient=potential.loss_and_gradient(end.position)[1])
    info = report(potential, parameters, start, end) | {
        "rejected": counts.reversed / num_steps,
        "gradients": counts.gradients + 1,
        "bounces": counts.bounces / num_steps,
    }
    return refreshed(potential.spheres, end, persistence, after), info


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BouncySampler(ExactSampler):
    """An `ExactSampler` that makes these steps in place of the leapfrog's."""

    tuned_by: ClassVar[str] = "bounces"
    transition = staticmethod(transition)

    def room_for_longer_steps(self, info: Info) -> float:
        return max(1 - float(info["bounces"]) / _TARGET_BOUNCES, -1)


def expected_step_size(mean_force: float) -> float:
    """The chain bounces at the mean rate at which its energy rises, and its momentum is normal."""
    return _TARGET_BOUNCES * math.sqrt(2 * math.pi) / (mean_force + 1e-30)


def can_bounce(potential: Potential, positions: Sequence[Position]) -> bool:
    """Bounces need motion along great circles, and a gradient that is the loss's own.

    A surrogate gradient only slows leapfrog steps, but would bias the bounces.
    """
    spheres, rng, errors = potential.spheres, seeds.generator(0, "finite differences"), []
    if spheres.walls is not None:
        return False
    gradients = [np.asarray(loss_and_gradient(potential, position)[1]) for position in positions]
    for position, gradient in _DIRECTIONS * list(zip(positions, gradients, strict=True)):
        noise = rng.standard_normal(position.shape, np.float32) * np.asarray(spheres.used)
        losses = [
            [loss_and_gradient(potential, position + sign * nudge * noise)[0] for sign in (1, -1)]
            for nudge in _NUDGES
        ]
        slopes = np.subtract(*np.transpose(losses)) / (2 * np.array(_NUDGES))
        miss = np.abs(slopes - np.vdot(gradient, noise)).min()
        errors.append(miss / (np.linalg.norm(gradient) + 1e-30))
    return bool(np.median(errors) < _GRADIENT_ERROR)
