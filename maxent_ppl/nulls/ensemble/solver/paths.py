"""Chains between no task and the task: they give the information, and solutions found anew."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from maxent_ppl.support import seeds
from maxent_ppl.support.types import Forwarded

from .. import checks
from ..convergence import STEP_FACTORS, Values
from ..samplers.base import AdaptationState, ChainSpec, Position
from .drawing import Drawing
from .information import Information, information_along
from .no_task import NoTask
from .warmup import agreed

_PATH_STAGES, _RANDOM_STAGES = 100, 60  # each is half as long as a stage of drawing
_PATHS_EACH_WAY = 2
_STAGES_AVERAGED = 4  # at the end of cooling, for the step size of the chain that follows
# The chain from a random start is kept from here on. Before, it is still settling.
_FIRST_KEPT = _RANDOM_STAGES // 3
PATH_LENGTHS = 1.3  # the cost of all this, in units of the four chains' planned draws


@dataclass(frozen=True)
class Paths:
    """What the paths found.

    Attributes:
        from_random: The statistics of the chains from random weights that settled at the level.
        num_lost: The number of those chains that did not settle there.
    """

    information: Information
    from_random: Values
    num_lost: int


def follow_paths(drawing: Drawing, no_task: NoTask) -> Paths:
    """Cool from random weights and heat from the draws, then draw where the cooling ended.

    The fresh sampler takes the shorter of its two step sizes.
    """
    target, runner, sampler = drawing.target, drawing.runner, drawing.target.sampler
    cold = drawing.adaptations[-1]._replace(multiplier=drawing.multiplier)
    warmest = min(no_task.farthest_multiplier(), cold.multiplier)
    edges = np.geomspace(warmest, cold.multiplier, _PATH_STAGES + 1)
    rungs = np.sqrt(edges[1:] * edges[:-1])
    factor = STEP_FACTORS[-1] if target.is_fresh else 1.0
    steps = drawing.steps_a_stage / 2 / factor

    def spec(
        stream: str, position: Position, start: AdaptationState, **fields: Forwarded
    ) -> ChainSpec:
        return ChainSpec(
            seed=drawing.seed,
            stream=stream,
            position=position,
            adaptation=start,
            step_factor=factor,
            **sampler.schedule(steps, cold.step_size),
            **fields,
        )

    starts = no_task.starts(warmest, seeds.generator(drawing.seed, "starts"))
    first_step = sampler.first_step_size(starts[0], warmest, no_task.typical_loss)
    hot = cold._replace(
        multiplier=warmest,
        step_size=first_step,
        speeds=np.ones_like(cold.speeds),
        squared_forces=np.zeros_like(cold.speeds),
    )
    path = partial(spec, num_stages=_PATH_STAGES, adapt=True)
    specs = [path(f"cooling-{i}", z, hot, multipliers=rungs) for i, z in enumerate(starts)]
    ends = drawing.positions[-_PATHS_EACH_WAY:]
    specs += [path(f"heating-{i}", z, cold, multipliers=rungs[::-1]) for i, z in enumerate(ends)]
    chains = runner.run("Cooling and heating", sampler, specs)
    cooled, heated = chains[:_PATHS_EACH_WAY], chains[_PATHS_EACH_WAY:]
    information = information_along(
        edges,
        cooled=[chain.stages for chain in cooled],
        heated=[chain.stages for chain in heated],
        no_task=no_task,
        level=target.level,
        relative_bias=drawing.relative_bias if target.is_fresh else 0.0,
    )
    if target.is_fresh and checks.share_overflowed([c.stages for c in chains]) > checks.OVERFLOWING:
        information = information._replace(error=np.inf)  # the steps that are left out lower it

    specs = []
    for number, chain in enumerate(cooled):
        start = agreed([chain], _STAGES_AVERAGED).adaptation._replace(centres=cold.centres)
        start = sampler.at_multiplier(start, cold.multiplier)
        stream = f"random-{number}"
        specs.append(
            spec(stream, chain.position, start, num_stages=_RANDOM_STAGES, keep_positions=True)
        )
    drawn = [
        c.stages[_FIRST_KEPT::2] for c in runner.run("Drawing from random starts", sampler, specs)
    ]
    settled = [stages for stages in drawn if checks.near_level(stages, target.level)]
    return Paths(information, drawing.measured(settled), len(drawn) - len(settled))
