"""One chain's walk through a series of stages, between which the kernel may be tuned.

A walk depends on nothing but its `Course`. It can stop after any transition and go on elsewhere.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support import seeds

from .kernels import Measured, State, Tuning, transitions
from .potential import Potential

MAX_LEAPS = 24
_ACCEPTANCE = 0.8
_SLOWING = 0.3  # 0.5 would make all groups equally stiff, and stall the stiff ones' free directions
_FRICTION = 1.0  # a free direction oscillates with a frequency of 1
_LONGEST_STEP = 0.4
_STIFFEST = 1e6  # λL, past which float32 cannot resolve the energy

loss_and_gradient = jax.jit(Potential.loss_and_gradient)


class Dials(NamedTuple):
    """What is tuned: the fields of `Tuning` of these names, and running means that guide it.

    Attributes:
        forces: Of `Measured.forces`, over λ.
        capacity: Var(λL), by which E[L] answers a change in ln λ.
    """

    multiplier: float
    centres: NDArray[Any]
    step: float
    speeds: NDArray[Any]
    forces: NDArray[Any]
    capacity: float

    @property
    def leaps(self) -> int:
        return min(MAX_LEAPS, math.ceil(1 / self.step))


class Course(NamedTuple):
    """What one chain is to do.

    Attributes:
        stream: Names its random numbers.
        z, dials: Where it starts.
        stages, spacing: How many stages, and how many transitions in each.
        multipliers: λ for each stage, if it follows a path.
        levels: The loss toward which λ is steered at each stage, if it is.
        tuned: Whether anything is adapted. If not, the chain is exact and keeps every stage's z.
        direction: Two chains from one z, with 1 and -1, are the halves of one chain through it.
    """

    seed: int
    stream: str
    z: NDArray[Any]
    dials: Dials
    stages: int
    spacing: int
    multipliers: NDArray[Any] | None = None
    levels: NDArray[Any] | None = None
    tuned: bool = True
    direction: int = 1


class Stage(NamedTuple):
    """What is kept of one. `loss` is that of its last z, which only exact chains keep."""

    dials: Dials
    measured: Measured
    loss: float
    z: NDArray[Any] | None


@dataclass(frozen=True)
class Walk:
    """How far a chain has come: `done` transitions, of which `sums` covers the present stage's."""

    state: State | None
    dials: Dials
    done: int = 0
    sums: Measured | None = None
    stages: tuple[Stage, ...] = ()

    def series(self, name: str) -> NDArray[Any]:
        """A field of `Measured` or of `Dials`, at every stage."""
        part = "measured" if name in Measured._fields else "dials"
        return np.array([getattr(getattr(stage, part), name) for stage in self.stages], float)


def advance(
    potential: Potential, held: NDArray[Any], course: Course, walk: Walk, seconds: float
) -> Walk:
    """Go on for about this long. `held` has the values that the matched statistics should keep."""
    deadline = time.monotonic() + seconds
    key = seeds.jax_key(course.seed, course.stream, int(course.direction < 0))
    state = walk.state or _first_state(potential, course)
    while len(walk.stages) < course.stages:
        dials, stage = walk.dials, len(walk.stages)
        if course.multipliers is not None:
            dials = _at_multiplier(dials, course.multipliers[stage])
        count = min(course.spacing * (stage + 1) - walk.done, _at_once(potential, dials))
        state, sums = transitions(potential, state, _tuning(dials, course), key, walk.done, count)
        sums = jax.tree.map(lambda total: np.asarray(total, float), sums)
        if walk.sums is not None:
            sums = jax.tree.map(np.add, walk.sums, sums)
        walk = replace(walk, dials=dials, done=walk.done + count, sums=sums)
        if walk.done == course.spacing * (stage + 1):
            means = Measured(*(total / course.spacing for total in sums))
            z = None if course.tuned else np.asarray(state.z)
            stages = (*walk.stages, Stage(dials, means, float(state.loss), z))
            if course.tuned:
                dials = _retuned(dials, means, course, stage, potential, held)
            walk = replace(walk, dials=dials, sums=None, stages=stages)
        if time.monotonic() > deadline:
            break
    return replace(walk, state=jax.tree.map(np.asarray, state))


def _first_state(potential: Potential, course: Course) -> State:
    noise = seeds.generator(course.seed, course.stream).standard_normal(course.z.shape, np.float32)
    momentum = np.float32(course.direction) * noise * np.asarray(potential.spheres.used)
    return State(course.z, momentum, *loss_and_gradient(potential, course.z))


def _at_once(potential: Potential, dials: Dials) -> int:
    """Transitions in one compiled call, which nothing can interrupt."""
    work = potential.objective.inputs[..., 0].size * potential.spheres.slots.size * dials.leaps
    return int(np.clip(3e8 // work, 1, 64))


def _tuning(dials: Dials, course: Course) -> Tuning:
    persistence = math.exp(-_FRICTION * dials.step * dials.leaps)
    if course.tuned:  # heat must come and go as fast as λ changes
        persistence = min(persistence, 0.7)
    values: list[Any] = [dials.multiplier, dials.centres, dials.step, dials.speeds, persistence]
    multiplier, centres, step, speeds, kept = map(np.float32, values)
    return Tuning(multiplier, centres, step, speeds, np.int32(dials.leaps), kept)


def _at_multiplier(dials: Dials, multiplier: float) -> Dials:
    """A stiff direction's frequency goes as √λ, so the step can follow λ without waiting."""
    ratio = dials.multiplier / multiplier if dials.multiplier and multiplier else 1.0
    step = min(dials.step * math.sqrt(ratio), _LONGEST_STEP)
    return dials._replace(multiplier=float(multiplier), step=step)


def _retuned(
    dials: Dials,
    measured: Measured,
    course: Course,
    stage: int,
    potential: Potential,
    held: NDArray[Any],
) -> Dials:
    # A path keeps changing its target. Otherwise the gain falls in the second half.
    settled = course.multipliers is None and stage >= course.stages // 2
    gain = 0.4 if settled else 1.0
    change = (0.3 if course.multipliers is not None else 0.5 * gain) * (
        float(measured.acceptance) - _ACCEPTANCE
    )
    if stage < 15 and measured.reversed > 0.8:  # the first guess may be far out
        change = -0.7
    dials = dials._replace(step=min(dials.step * math.exp(change), _LONGEST_STEP))
    if not np.isfinite(measured.loss) or measured.reversed == 1:
        return dials
    widths = np.asarray(potential.widths)
    pull = 0.5 * gain * np.clip(held - measured.matched, -widths, widths)
    dials = dials._replace(centres=dials.centres + pull)
    if dials.multiplier:
        dials = _rebalanced(dials, measured.forces / dials.multiplier, potential)
    if course.levels is None:
        return dials
    # Newton's step on the dual: d E[L] / d ln λ = -Var(λL) / λ.
    level, heat = course.levels[stage], dials.multiplier * float(measured.loss)
    capacity = 0.8 * dials.capacity + 0.2 * np.clip(2 * measured.jitter, 0.3, max(heat, 0.3))
    newton = (heat - dials.multiplier * level) / capacity
    change = float(np.clip(0.4 * gain * newton, -0.4 * gain, 0.4 * gain))
    multiplier = min(dials.multiplier * math.exp(change), _STIFFEST / level)
    return _at_multiplier(dials, multiplier)._replace(capacity=float(capacity))


def _rebalanced(dials: Dials, forces: NDArray[Any], potential: Potential) -> Dials:
    """Slow the groups that are much stiffer than the rest, since they would set the step."""
    if not np.isfinite(forces).all():
        return dials
    forces = 0.9 * dials.forces + 0.1 * forces if dials.forces.any() else forces
    sizes = np.asarray(potential.spheres.sizes)
    curvatures = 1 + dials.multiplier * forces / sizes  # E[force²] = E[curvature]
    typical = np.exp(np.average(np.log(curvatures), weights=sizes))
    return dials._replace(forces=forces, speeds=np.minimum((typical / curvatures) ** _SLOWING, 1))
