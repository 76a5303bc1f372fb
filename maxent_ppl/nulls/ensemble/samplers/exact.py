"""The exact sampler: Hamiltonian Monte Carlo on the spheres, with a momentum that persists.

The task makes a few hundred directions stiff and leaves the rest free, so a chain needs hundreds of
steps in one direction to get anywhere. Short trajectories with a partly refreshed momentum give
that, and a state to keep after each. A rejection would reverse the momentum, so a trajectory that
fails the Metropolis test is first extended (Campos and Sanz-Serna, 2015, "Extra chance generalized
hybrid Monte Carlo").

A transition is exact, and is its own time reversal once the momentum is negated.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..potential import Potential, loss_and_gradient
from ..spheres import Spheres
from .base import (
    FRICTION,
    MAX_ENERGY,
    AdaptationState,
    ChainSpec,
    Info,
    KernelParameters,
    Method,
    Position,
    Scalar,
    StageLength,
    Vector,
    along_geodesics,
    as_info,
    with_springs_moved,
)

# A rejection reverses the chain, and so acts like friction. Where steps are short, a trajectory
# therefore has more of them than usual, until it lasts this long.
USUAL_LEAPFROG_STEPS, MAX_LEAPFROG_STEPS, _TRAJECTORY_TIME = 24, 96, 0.4
_CLOSE = 0.03  # the share by which a stage may miss its length
_CHANCES = 4
_DIVERGENCE = 100.0  # nats of energy error, past which no further chance is given
_SHORT_STEP_SHARE = 1 / 8  # of the transitions; they free a chain from an unusually stiff corner
_STEP_JITTER = 0.2

_MAX_STEP_SIZE, _MAX_STEP_SIZE_WITH_SPRINGS = 0.4, 0.1
_TARGET_ACCEPTANCE = 0.8
_STEP_GAIN, _STEP_GAIN_ON_A_PATH = 0.5, 0.3
_SPRING_GAIN, _MULTIPLIER_GAIN = 0.5, 0.4
_LATE_GAIN = 0.4  # multiplies the three gains in the second half of a stretch
_STUCK = 0.8  # a share of rejections at which the step is halved at once
_MAX_PERSISTENCE_WHILE_ADAPTING = 0.7  # heat must come and go as fast as λ changes
_FORCE_MEMORY, _CAPACITY_MEMORY = 0.9, 0.8
_MIN_HEAT_CAPACITY = 0.3
_SLOWING = 0.3  # 0.5 would make all groups equally stiff, and stall the stiff ones' free directions


class ExactState(NamedTuple):
    position: Vector
    momentum: Vector
    loss: Scalar
    loss_gradient: Vector


class IntegratorState(NamedTuple):
    """The kinetic energy gained is summed kick by kick, so that float32 resolves it."""

    state: ExactState
    force: Vector
    spring_energy: Scalar
    kinetic_gain: Scalar


_Attempts = tuple[IntegratorState, Int[Array, ""], Scalar]  # their number; the first's acceptance


T = TypeVar("T")


def either(condition: Bool[Array, ""], first: T, second: T) -> T:
    """`jnp.where` for two pytrees."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def force_and_spring_energy(
    potential: Potential, parameters: KernelParameters, state: ExactState
) -> tuple[Vector, Scalar]:
    """The force is that of the task and the springs together, along the spheres."""
    energy, pull = jax.value_and_grad(potential.springs)(state.position, parameters.centres)
    gradient = parameters.multiplier * state.loss_gradient + pull
    return -potential.spheres.tangent(state.position, gradient), energy


def refreshed(
    spheres: Spheres, state: ExactState, persistence: Scalar, key: PRNGKeyArray
) -> ExactState:
    """Half of a refreshment. A transition has one before it and one after, and so is reversible."""
    kept = jnp.sqrt(persistence) * state.momentum
    noise = jnp.sqrt(1 - persistence) * spheres.normal(key)
    return state._replace(momentum=spheres.tangent(state.position, kept + noise))


def report(
    potential: Potential, parameters: KernelParameters, start: ExactState, end: ExactState
) -> dict[str, Array]:
    """What every exact transition reports, however it moved."""
    force = force_and_spring_energy(potential, parameters, end)[0]
    squared_forces = potential.spheres.sums(force**2)
    return {
        "loss": end.loss,
        "matched": potential.matched(end.position),
        "squared_forces": squared_forces,
        "force": jnp.sqrt(squared_forces @ parameters.speeds**2),
        # Half the squared change of λL estimates Var(λL), and is blind to slow drifts.
        "heat_capacity": (parameters.multiplier * (end.loss - start.loss)) ** 2 / 2,
    }


def transition(
    potential: Potential,
    state: ExactState,
    parameters: KernelParameters,
    num_steps: Int[Array, ""],
    persistence: Scalar,
    key: PRNGKeyArray,
) -> tuple[ExactState, dict[str, Array]]:
    """One iteration. `persistence` is the correlation of the momentum across its refreshments."""
    spheres, multiplier = potential.spheres, parameters.multiplier
    before, after, test, shorten, jitter = jax.random.split(key, 5)
    scale = jnp.minimum(jax.random.uniform(shorten, (), jnp.float32) / _SHORT_STEP_SHARE, 1) ** 2
    scale *= jax.random.uniform(jitter, (), jnp.float32, 1 - _STEP_JITTER, 1 + _STEP_JITTER)
    times = parameters.step_size * scale * parameters.speeds
    energy_slack = jax.random.exponential(test, dtype=jnp.float32)

    def half_kick(momentum: Vector, force: Vector) -> tuple[Vector, Scalar]:
        kick = spheres.spread(times / 2) * force
        return momentum + kick, jnp.sum(kick * (momentum + kick / 2))

    def loss_after(index: int, position: Vector, last: ExactState) -> tuple[Scalar, Vector]:
        """At λ = 0 the loss exerts no force, and is needed only where the trajectory may end."""
        if not potential.match.functions:  # only matched statistics need chains at λ = 0
            return potential.loss_and_gradient(position)
        needed = (multiplier > 0) | ((index + 1) % num_steps == 0)
        return jax.lax.cond(
            needed, potential.loss_and_gradient, lambda _: (last.loss, last.loss_gradient), position
        )

    def leapfrog(index: int, now: IntegratorState) -> IntegratorState:
        momentum, first_gain = half_kick(now.state.momentum, now.force)
        walls_key = jax.random.fold_in(jitter, index)
        position, momentum = along_geodesics(
            spheres, now.state.position, momentum, times, walls_key
        )
        moved = ExactState(position, momentum, *loss_after(index, position, now.state))
        force, spring_energy = force_and_spring_energy(potential, parameters, moved)
        momentum, second_gain = half_kick(momentum, force)
        gain = now.kinetic_gain + first_gain + second_gain
        return IntegratorState(moved._replace(momentum=momentum), force, spring_energy, gain)

    def energy_error(now: IntegratorState) -> Scalar:
        task = multiplier * (now.state.loss - start.state.loss)
        springs = now.spring_energy - start.spring_energy
        return jnp.nan_to_num(task + springs + now.kinetic_gain, nan=jnp.inf)

    def should_extend(attempts: _Attempts) -> Bool[Array, ""]:
        excess, count = energy_error(attempts[0]) - energy_slack, attempts[1]
        return (count == 0) | ((count < _CHANCES) & (excess > 0) & (excess < _DIVERGENCE))

    def extended(attempts: _Attempts) -> _Attempts:
        now, count, acceptance = attempts
        done = count * num_steps
        now = jax.lax.fori_loop(done, done + num_steps, leapfrog, now)
        first = jnp.exp(-jnp.maximum(energy_error(now), 0))
        return now, count + 1, jnp.where(count == 0, first, acceptance)

    state = refreshed(spheres, state, persistence, before)
    start = IntegratorState(
        state, *force_and_spring_energy(potential, parameters, state), jnp.float32(0)
    )
    nothing_yet = start, jnp.int32(0), jnp.float32(0)
    end, chances, acceptance = jax.lax.while_loop(should_extend, extended, nothing_yet)
    accepted = energy_error(end) <= energy_slack
    reversed_start = start._replace(state=state._replace(momentum=-state.momentum))
    end = either(accepted, end, reversed_start)
    info = report(potential, parameters, state, end.state) | {
        "rejected": jnp.float32(~accepted),
        "gradients": jnp.float32(chances * num_steps),
        "acceptance": acceptance,  # at the first chance
    }
    return refreshed(spheres, end.state, persistence, after), info


@jax.jit
def _transitions(
    sampler: "ExactSampler",
    state: ExactState,
    parameters: KernelParameters,
    num_steps: Int[Array, ""],
    persistence: Scalar,
    key: PRNGKeyArray,
    start: int,
    stop: int,
) -> tuple[ExactState, dict[str, Array]]:
    def one(index: int, carried: tuple[ExactState, dict[str, Array]]) -> tuple:
        own_key = jax.random.fold_in(key, index)
        state, info = sampler.transition(
            sampler.potential, carried[0], parameters, num_steps, persistence, own_key
        )
        return state, jax.tree.map(jnp.add, carried[1], info)

    scalars = "loss", "rejected", "gradients", "force", "heat_capacity", sampler.tuned_by
    totals = dict.fromkeys(scalars, jnp.float32(0))
    totals |= {"matched": 0 * parameters.centres, "squared_forces": 0 * parameters.speeds}
    return jax.lax.fori_loop(start, stop, one, (state, totals))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExactSampler:
    """A `Sampler` of exp(-λL), for the loss on the potential's trials with their noise frozen.

    Attributes:
        held: The values at which the matched statistics are to be held.
        max_leapfrog_steps: The most in one trajectory, which nothing can interrupt.
    """

    potential: Potential
    held: Float[np.ndarray, " matched"]
    max_leapfrog_steps: int = field(default=MAX_LEAPFROG_STEPS, metadata={"static": True})

    method: ClassVar[Method] = "exact"
    state_type: ClassVar[type] = ExactState
    tuned_by: ClassVar[str] = "acceptance"  # the entry of `Info` to which the step size adapts
    transition = staticmethod(transition)

    @property
    def trials_a_gradient(self) -> int:
        return math.prod(self.potential.objective.inputs.shape[:2])

    def first_step_size(self, position: Position, multiplier: float, typical_loss: float) -> float:
        longest = _MAX_STEP_SIZE_WITH_SPRINGS if len(self.held) else _MAX_STEP_SIZE
        return min(2 / math.sqrt(1 + multiplier * typical_loss), longest)

    def schedule(self, num_steps: float, step_size: float) -> StageLength:
        """The longest trajectories of which a whole number comes close to the steps."""

        def miss(steps: int) -> float:
            return max(abs(max(round(num_steps / steps), 1) * steps / num_steps - 1), _CLOSE)

        wanted = np.clip(
            _TRAJECTORY_TIME / step_size, USUAL_LEAPFROG_STEPS, self.max_leapfrog_steps
        )
        longest = min(_trajectory(int(wanted), step_size), math.ceil(num_steps))
        steps = min(range(longest, (longest - 1) // 2, -1), key=miss)
        return {"iterations": max(round(num_steps / steps), 1), "max_leapfrog_steps": steps}

    def init(self, position: Position, momentum: Position) -> ExactState:
        loss, gradient = loss_and_gradient(self.potential, position)
        return ExactState(jnp.asarray(position), jnp.asarray(momentum), loss, gradient)

    def run(
        self,
        state: ExactState,
        adaptation: AdaptationState,
        spec: ChainSpec,
        key: PRNGKeyArray,
        iterations: range,
    ) -> tuple[ExactState, Info]:
        steps = _trajectory(spec.max_leapfrog_steps, adaptation.step_size)
        persistence = math.exp(-FRICTION * adaptation.step_size * steps)
        if spec.adapt:
            persistence = min(persistence, _MAX_PERSISTENCE_WHILE_ADAPTING)
        state, totals = _transitions(
            self,
            state,
            KernelParameters.of(adaptation),
            np.int32(steps),
            np.float32(persistence),
            key,
            iterations.start,
            iterations.stop,
        )
        return state, as_info(totals)

    def means(self, sums: Info, iterations: int) -> Info:
        return {name: total / iterations for name, total in sums.items()}

    def at_multiplier(self, adaptation: AdaptationState, multiplier: float) -> AdaptationState:
        """A stiff direction's frequency goes as √λ, so the step can follow λ without waiting."""
        before = adaptation.multiplier
        ratio = before / multiplier if before and multiplier else 1.0
        step_size = min(adaptation.step_size * math.sqrt(ratio), _MAX_STEP_SIZE)
        return adaptation._replace(multiplier=float(multiplier), step_size=step_size)

    def adapted(
        self, adaptation: AdaptationState, info: Info, spec: ChainSpec, stage: int
    ) -> AdaptationState:
        if not spec.adapt:  # nothing may change, not even λ, or the chain would not be exact
            return adaptation
        on_a_path = spec.multipliers is not None  # whose target keeps changing
        gain = 1.0 if on_a_path or stage < spec.num_stages // 2 else _LATE_GAIN
        step_gain = _STEP_GAIN_ON_A_PATH if on_a_path else gain * _STEP_GAIN
        factor = math.exp(step_gain * self.room_for_longer_steps(info))
        if gain == 1 and not on_a_path and info["rejected"] > _STUCK:
            factor = 0.5
        step_size = min(adaptation.step_size * factor, _MAX_STEP_SIZE)
        adaptation = adaptation._replace(step_size=step_size)
        if not np.isfinite(info["loss"]) or info["rejected"] == 1:
            return adaptation
        adaptation = with_springs_moved(
            adaptation, info, self.potential, self.held, gain * _SPRING_GAIN
        )
        if adaptation.multiplier and np.isfinite(info["squared_forces"]).all():
            adaptation = self._rebalanced(adaptation, info["squared_forces"])
        if spec.levels is None:
            return adaptation
        return self._steered(adaptation, info, spec.levels[stage], gain * _MULTIPLIER_GAIN)

    def room_for_longer_steps(self, info: Info) -> float:
        """A value between -1 and 1, which is positive if the step size should grow."""
        return float(info["acceptance"]) - _TARGET_ACCEPTANCE

    def _rebalanced(self, adaptation: AdaptationState, forces: np.ndarray) -> AdaptationState:
        """Slow the groups that are much stiffer than the rest, since they would set the step."""
        forces = forces / adaptation.multiplier  # which then stay the same along a path in λ
        if adaptation.squared_forces.any():
            forces = _FORCE_MEMORY * adaptation.squared_forces + (1 - _FORCE_MEMORY) * forces
        sizes = np.asarray(self.potential.spheres.sizes)
        curvatures = 1 + adaptation.multiplier * forces / sizes  # E[force²] = E[curvature]
        typical = np.exp(np.average(np.log(curvatures), weights=sizes))
        speeds = np.minimum((typical / curvatures) ** _SLOWING, 1)
        return adaptation._replace(squared_forces=forces, speeds=speeds)

    def _steered(
        self, adaptation: AdaptationState, info: Info, level: float, gain: float
    ) -> AdaptationState:
        """A damped Newton step on the dual, in which d E[L] / d ln λ = -Var(λL) / λ."""
        multiplier = adaptation.multiplier
        energy = multiplier * float(info["loss"])
        # Successive losses are correlated, which hides about half of their variance.
        seen = max(min(2 * float(info["heat_capacity"]), energy), _MIN_HEAT_CAPACITY)
        capacity = _CAPACITY_MEMORY * adaptation.heat_capacity + (1 - _CAPACITY_MEMORY) * seen
        newton = float(np.clip((energy - multiplier * level) / capacity, -1, 1))
        multiplier = min(multiplier * math.exp(gain * newton), MAX_ENERGY / level)
        return self.at_multiplier(adaptation, multiplier)._replace(heat_capacity=capacity)


def _trajectory(most: int, step_size: float) -> int:
    """The steps in a trajectory, which need not last longer than one unit of time."""
    return min(most, math.ceil(1 / step_size))
