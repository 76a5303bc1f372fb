"""One stretch of one chain, which can stop after any call of its kernel and go on elsewhere.

The result depends on the sampler and the `ChainSpec` alone, and not on where it was stopped.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from maxent_ppl.support import seeds
from maxent_ppl.support.types import PyTree

from .base import AdaptationState, ChainSpec, Info, Position, Sampler

_WORK_IN_ONE_CALL = 1e9  # weights × trials × steps; nothing can interrupt a compiled call
_MAX_STEPS_IN_ONE_CALL = 512
# Each call copies the state, which for a large network takes about as long as a step.
_STEPS_WORTH_A_CALL, _MAX_WORK_IN_ONE_CALL = 32, 1e10


class Stage(NamedTuple):
    """What is kept of one stage.

    Attributes:
        adaptation: The parameters with which it ran.
        info: The means of what its iterations reported.
        loss: The loss at its last position. The fresh sampler knows only the stage's mean.
        position: Its last position, if the `ChainSpec` keeps positions.
    """

    adaptation: AdaptationState
    info: Info
    loss: float
    position: Position | None


@dataclass(frozen=True)
class ChainProgress:
    """How far a chain has come.

    Attributes:
        position, adaptation: Where the chain is now, and its parameters there.
        state: The kernel's whole state. It can be large, so a finished chain drops it.
        iterations: The number that have been made.
        sums: The sums of what the iterations of the unfinished stage have reported.
    """

    position: Position
    adaptation: AdaptationState
    state: PyTree = None
    iterations: int = 0
    sums: Info | None = None
    stages: tuple[Stage, ...] = ()


def series(stages: Sequence[Stage], name: str) -> np.ndarray:
    """A field of `AdaptationState`, or else an entry of `Info`, at every stage."""
    if name in AdaptationState._fields:
        return np.array([getattr(stage.adaptation, name) for stage in stages], float)
    return np.array([stage.info[name] for stage in stages], float)


def advance(
    sampler: Sampler, spec: ChainSpec, progress: ChainProgress, seconds: float
) -> ChainProgress:
    """Go on for about this long, and for at least one call of the kernel."""
    deadline = time.monotonic() + seconds
    key = seeds.jax_key(spec.seed, spec.stream, int(spec.direction < 0))
    state = progress.state or sampler.init(spec.position, _first_momentum(sampler, spec))
    at_once = _iterations_in_one_call(sampler, spec)
    while (stage := len(progress.stages)) < spec.num_stages:
        adaptation, end = progress.adaptation, spec.iterations * (stage + 1)
        if spec.multipliers is not None:
            adaptation = sampler.at_multiplier(adaptation, spec.multipliers[stage])
        iterations = range(progress.iterations, min(progress.iterations + at_once, end))
        state, sums = sampler.run(state, adaptation, spec, key, iterations)
        if progress.sums is not None:
            sums = jax.tree.map(np.add, progress.sums, sums)
        progress = replace(progress, adaptation=adaptation, iterations=iterations.stop, sums=sums)
        if iterations.stop == end:
            info = sampler.means(sums, spec.iterations)
            position = np.asarray(state.position) if spec.keep_positions else None
            done = Stage(adaptation, info, float(getattr(state, "loss", info["loss"])), position)
            adaptation = sampler.adapted(adaptation, info, spec, stage)
            stages = (*progress.stages, done)
            progress = replace(progress, adaptation=adaptation, sums=None, stages=stages)
        if time.monotonic() > deadline:
            break
    finished = len(progress.stages) == spec.num_stages
    return replace(progress, position=np.asarray(state.position), state=None if finished else state)


def _first_momentum(sampler: Sampler, spec: ChainSpec) -> Position:
    noise = seeds.generator(spec.seed, spec.stream).standard_normal(spec.position.shape, np.float32)
    return np.float32(spec.direction) * noise * np.asarray(sampler.potential.spheres.used)


def _iterations_in_one_call(sampler: Sampler, spec: ChainSpec) -> int:
    steps_a_trial = sampler.potential.objective.inputs[0, 0, ..., 0].size
    work = sampler.trials_a_gradient * steps_a_trial * spec.position.size
    least = min(_STEPS_WORTH_A_CALL, _MAX_WORK_IN_ONE_CALL // work)
    steps = np.clip(_WORK_IN_ONE_CALL // work, least, _MAX_STEPS_IN_ONE_CALL)
    return max(int(steps) // spec.max_leapfrog_steps, 1)
