"""Chains between no task and the task: they give the information, and solutions found anew."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Float

from maxent_ppl.jobs.fingerprint import content_digest
from maxent_ppl.support import seeds
from maxent_ppl.support.types import Forwarded

from .. import checks
from ..convergence import STEP_FACTORS, Values
from ..samplers.base import AdaptationState, ChainSpec, Position
from ..samplers.chain import ChainProgress, Stage, series
from ..samplers.fresh import FreshSampler
from .drawing import Drawing
from .information import Edges, Information, Losses, information_along, rungs_between
from .no_task import NoTask
from .supercooling import Cooling
from .warmup import agreed

_PATH_STAGES, _RANDOM_STAGES = 100, 60  # each is half as long as a stage of drawing
_PATHS_EACH_WAY = 2
_STAGES_AVERAGED = 4  # at the end of a path
# The chain from a random start is kept from here on. Before, it is still settling.
_FIRST_KEPT = _RANDOM_STAGES // 3
PATH_LENGTHS = 1.3  # the usual cost of all this, in units of the four chains' planned draws

_STILL_ON_TASK = 3.0  # nats by which a heated chain's λL ends below that of networks with no task
_NEGLIGIBLE = 0.5  # nats; such a chain heats on until λ times its gap in the loss is this small
_MORE_STAGES = 40  # of that further heating
_DELAYS = 0, 1, 2  # one for each further pass of cooling; see `Cooling.turn`
_SLOWNESS = 4.0  # the length of such a pass's stages, over that in the first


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
    """Cool from random weights and heat from the draws, then draw where the cooling ended."""
    target, annealer = drawing.target, _Annealer(drawing, no_task)
    edges, cooled, heated = annealer.cool_and_heat()
    warmer_edges, further_losses = annealer.heat_further(edges[0], heated)
    edges = np.r_[warmer_edges, edges]
    reweighted = [no_task.mean_loss(rung) for rung in rungs_between(edges)[: len(warmer_edges)]]
    # Once a chain has lost the task, reweighting knows its loss better, and cannot overflow.
    heating = np.hstack([np.fmin(further_losses, reweighted), _by_rising_multiplier(heated)])
    coolings = [Cooling.of(edges, reweighted, chain.stages) for chain in cooled]
    for delay in _DELAYS:
        coolings = annealer.cool_again(coolings, heating.mean(0), delay)
    information = information_along(
        edges,
        cooling=np.array([one.losses for one in coolings]),
        heating=heating,
        no_task=no_task,
        level=target.level,
        relative_bias=drawing.relative_bias if target.is_fresh else 0.0,
    )
    passes: list[checks.ChainStages] = [[chain.stages for chain in (*cooled, *heated)]]
    passes += [[one.stages] for one in coolings if one.was_set_back]
    if target.is_fresh and max(map(checks.share_overflowed, passes)) > checks.OVERFLOWING:
        information = information._replace(error=np.inf)  # the steps that are left out lower it
    drawn = annealer.draw_after(cooled)
    settled = [stages for stages in drawn if checks.near_level(stages, target.level)]
    return Paths(information, drawing.measured(settled), len(drawn) - len(settled))


def _by_rising_multiplier(heated: Sequence[ChainProgress]) -> Float[np.ndarray, "chains stages"]:
    """The mean losses of heated chains, which met them in the order of falling λ."""
    return np.array([series(chain.stages, "loss")[::-1] for chain in heated])


class _Annealer:
    """Runs the chains of the paths. The fresh sampler takes the shorter of its two step sizes."""

    def __init__(self, drawing: Drawing, no_task: NoTask) -> None:
        self._drawing, self._no_task, self._sampler = drawing, no_task, drawing.target.sampler
        self._cold = drawing.adaptations[-1]._replace(multiplier=drawing.multiplier)
        self._step_factor = STEP_FACTORS[-1] if drawing.target.is_fresh else 1.0

    def cool_and_heat(self) -> tuple[Edges, list[ChainProgress], list[ChainProgress]]:
        """Between the draws' λ and the largest that the networks with no task speak for."""
        no_task, cold = self._no_task, self._cold
        warmest = min(no_task.farthest_multiplier(), cold.multiplier)
        edges = np.geomspace(warmest, cold.multiplier, _PATH_STAGES + 1)
        rungs = rungs_between(edges)
        starts = no_task.starts(warmest, seeds.generator(self._drawing.seed, "starts"))
        hot = cold._replace(
            multiplier=warmest,
            step_size=self._sampler.first_step_size(starts[0], warmest, no_task.typical_loss),
            speeds=np.ones_like(cold.speeds),
            squared_forces=np.zeros_like(cold.speeds),
        )
        specs = [
            self._path(f"cooling-{i}", z, hot, rungs, keep_positions=True)
            for i, z in enumerate(starts)
        ]
        ends = self._drawing.positions[-_PATHS_EACH_WAY:]
        specs += [self._path(f"heating-{i}", z, cold, rungs[::-1]) for i, z in enumerate(ends)]
        chains = self._run("Cooling and heating", specs)
        return edges, chains[:_PATHS_EACH_WAY], chains[_PATHS_EACH_WAY:]

    def heat_further(
        self, warmest: float, heated: Sequence[ChainProgress]
    ) -> tuple[Edges, Float[np.ndarray, "2 stages"]]:
        """The edges below `warmest`, if any are needed, and the chains' losses above each.

        Where random networks all have much the same loss, reweighting them seems valid up to a
        large λ. But solutions, which are too rare to be among them, may already prevail there.
        """
        least = min(series(chain.stages[-_STAGES_AVERAGED:], "loss").mean() for chain in heated)
        gap = self._no_task.mean_loss(warmest) - least
        if not warmest * gap > _STILL_ON_TASK:
            return np.empty(0), np.empty((len(heated), 0))
        edges = np.geomspace(_NEGLIGIBLE / gap, warmest, _MORE_STAGES + 1)
        rungs = rungs_between(edges)
        specs = [
            self._path(f"heating-{i}-further", chain.position, chain.adaptation, rungs[::-1])
            for i, chain in enumerate(heated)
        ]
        return edges[:-1], _by_rising_multiplier(self._run("Heating", specs))

    def cool_again(self, coolings: Sequence[Cooling], heating: Losses, delay: int) -> list[Cooling]:
        """Give a further pass to each chain that found the task only at far too large a λ."""
        turns = {i: turn for i, one in enumerate(coolings) if (turn := one.turn(heating, delay))}
        specs, may_turn = [], delay != _DELAYS[-1]
        for i, turn in turns.items():
            stage, rungs = turn.stage, rungs_between(coolings[i].edges)[turn.back :]
            assert stage.position is not None
            start = f"cooling-{i}-again-{delay}", stage.position, stage.adaptation
            specs.append(self._path(*start, rungs, slowness=_SLOWNESS, keep_positions=may_turn))
        passes, better = self._run("Cooling again", specs) if specs else [], list(coolings)
        for (i, turn), spec, chain in zip(turns.items(), specs, passes, strict=True):
            better[i] = coolings[i].after(turn, self._last_loss(turn.stage, spec), chain.stages)
        return better

    def draw_after(self, cooled: Sequence[ChainProgress]) -> list[Sequence[Stage]]:
        """Draws at the ensemble's λ, from where each of these chains ended."""
        specs = []
        for number, chain in enumerate(cooled):
            start = agreed([chain], _STAGES_AVERAGED).adaptation
            start = start._replace(centres=self._cold.centres)
            start = self._sampler.at_multiplier(start, self._cold.multiplier)
            fields = {"num_stages": _RANDOM_STAGES, "keep_positions": True}
            specs.append(self._spec(f"random-{number}", chain.position, start, **fields))
        chains = self._run("Drawing from random starts", specs)
        return [chain.stages[_FIRST_KEPT::2] for chain in chains]

    def _last_loss(self, stage: Stage, following: ChainSpec) -> float:
        """The loss where a stage ended, which the fresh sampler has not measured."""
        if not isinstance(sampler := self._sampler, FreshSampler):
            return stage.loss
        name = f"loss-before-{following.stream}-{content_digest(following.position)}"
        measure = partial(sampler.loss_at, following.position, seeds.jax_key(following.seed, name))
        return float(self._drawing.runner.compute("Cooling again", {name: measure})[0])

    def _path(
        self,
        stream: str,
        position: Position,
        start: AdaptationState,
        rungs: Float[np.ndarray, " stages"],
        **fields: Forwarded,
    ) -> ChainSpec:
        fields |= {"multipliers": rungs, "num_stages": len(rungs), "adapt": True}
        return self._spec(stream, position, start, **fields)

    def _spec(
        self,
        stream: str,
        position: Position,
        start: AdaptationState,
        slowness: float = 1.0,
        **fields: Forwarded,
    ) -> ChainSpec:
        steps = slowness * self._drawing.steps_a_stage / 2 / self._step_factor
        return ChainSpec(
            seed=self._drawing.seed,
            stream=stream,
            position=position,
            adaptation=start,
            step_factor=self._step_factor,
            **self._sampler.schedule(steps, self._cold.step_size),
            **fields,
        )

    def _run(self, doing: str, specs: Sequence[ChainSpec]) -> list[ChainProgress]:
        """The bar's forecast has no room for the further passes, so it grows if they come."""
        runner = self._drawing.runner
        steps = sum(one.num_stages * one.iterations * one.max_leapfrog_steps for one in specs)
        runner.progress.expect(
            max(steps, runner.progress.steps_expected - runner.progress.steps_done)
        )
        return runner.run(doing, self._sampler, specs)
