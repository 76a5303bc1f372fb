"""The course of a run, for either sampler: no task, warm-up, draws, the test, the information."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from maxent_ppl.jobs.fingerprint import content_digest
from maxent_ppl.support import seeds

from ..options import RunOptions
from ..p_values import WINDOW
from ..samplers.base import AdaptationState, ChainSpec, Position
from ..samplers.chain import Stage, series
from ..samplers.exact import USUAL_LEAPFROG_STEPS
from .drawing import Drawing
from .memorisation import trials_needed, with_enough_trials
from .meter import StatisticsMeter
from .no_task import KEPT, NoTask
from .paths import PATH_LENGTHS, Paths, follow_paths
from .prepared import PreparedNetwork
from .progress import USUAL_STEP_SIZES, Forecast
from .reach import Reach
from .runner import OutOfTime, Runner
from .schedule import NUM_CHAINS, PLANNED_STAGES, WARM_UP_STAGES, Schedule
from .target import (
    RunDesign,
    Target,
    favouring_hard_trials,
    first_design,
    target_of,
    with_cheaper_steps,
    without_idle_trials,
)
from .warmup import STAGE_SHARE, WarmUp, WarmUpResult, has_settled, starting_point

_NO_TASK_SECONDS, _NO_TASK_LIMITS = 6.0, (40, 50_000)  # nominal; the number of networks
_NO_TASK_TRIALS = 2048
_MIN_BLOCKS, _MAX_BLOCKS = 2, 7  # of the warm-up
_STRETCH_WHILE_UNSETTLED = 1.4
_STRETCH_AMONG_CLIFFS = 4.0  # of the warm-up's stages, since the loss is very noisy there
_MAX_REVISIONS = 6
_MATCHING_STEPS = 9000  # about, for all the chains with no task where statistics are held
_AT_LEVEL = 4.0  # standard deviations of the loss, within which the network could be a draw


@dataclass(kw_only=True)
class RunResult:
    """What a run has found. If the budget ends, it holds whatever there is by then.

    Attributes:
        drawing: None if the independent networks with no task are the answer, or the budget ended
            before the first draw.
        last_positions, last_adaptation: In that second case, where the chains were.
        window: The stages of an exact chain through the network, which are exchangeable with it.
        least_loss: The least mean loss of a stage of the warm-up, or the network's own.
        trials_needed: A lower estimate of how many trials keep the chains from memorising them.
        loosened: Whether the run left the network's own loss for a higher level.
        has_draws_and_tests: Whether all but the information is finished.
    """

    target: Target
    no_task: NoTask
    drawing: Drawing | None = None
    last_positions: list[Position] = field(default_factory=list)
    last_adaptation: AdaptationState | None = None
    window: list[Stage] = field(default_factory=list)
    paths: Paths | None = None
    least_loss: float = math.inf
    trials_needed: float = 0.0
    loosened: bool = False
    has_draws_and_tests: bool = False
    finished: bool = False

    @property
    def network_is_at_level(self) -> bool:
        """Whether the network's loss is that of a typical draw."""
        own, level = self.target.own_loss, self.target.level
        if self.loosened:
            return False
        if self.drawing is not None and self.drawing.holds_level:
            return abs(own - level) <= _AT_LEVEL * self.drawing.loss_deviation
        if self.last_positions:
            return own == level
        losses = self.no_task.losses
        return bool(np.nanmin(losses) / 2 <= own <= 2 * np.nanmax(losses))


class Driver:
    """With `may_hold_rate`, `solve` raises `RatesRunAway` if the run should start again so."""

    def __init__(
        self,
        prepared: PreparedNetwork,
        options: RunOptions,
        runner: Runner,
        meter: StatisticsMeter,
        *,
        may_hold_rate: bool = False,
    ) -> None:
        self.prepared, self.options, self.runner, self.meter = prepared, options, runner, meter
        self._may_hold_rate, self._count = may_hold_rate, 0

    def solve(self) -> RunResult:
        target = target_of(first_design(self.prepared, self.options), self.prepared, self.runner)
        self.result = RunResult(target=target, no_task=self._independent_networks(target))
        self._tuned = starting_point(self.prepared, target, 0.0, 0.0)
        try:
            self._solve(self.result)
        except OutOfTime as stop:
            self._salvage(stop)
        return self.result

    def _solve(self, result: RunResult) -> None:
        if len(self.prepared.held):
            self._draw_matched_networks(result)
        if not result.no_task.reaches(result.target.level):
            result.drawing = None
            self._draw_at_level(result)
        if (drawing := result.drawing) is not None:
            if result.target.is_tested_along_a_chain and result.network_is_at_level:
                result.window = self._window(drawing)
            result.has_draws_and_tests = True
            if self.options.information and drawing.holds_level:
                no_task, count = result.no_task, self._affordable_networks(result.target)
                if count > len(no_task.losses) and not len(self.prepared.held):
                    potential = result.target.sampler.potential
                    no_task = NoTask.drawn(potential, count, self.options.seed, self.runner)
                result.paths = follow_paths(drawing, no_task)
        result.has_draws_and_tests = result.finished = True

    @property
    def _reach(self) -> Reach:
        return Reach(
            prepared=self.prepared,
            options=self.options,
            typical_loss=self.result.no_task.typical_loss,
            meter=self.meter if self._may_hold_rate else None,
        )

    def _name(self, purpose: str) -> str:
        """A new name, for a stream of random numbers and for what is stored of it."""
        self._count += 1
        return f"{self._count}-{purpose}"

    def _schedule(self, target: Target) -> Schedule:
        return Schedule(effort=self.options.effort, step_seconds=target.step_seconds)

    def _affordable_networks(self, target: Target) -> int:
        """How many networks with no task can be scored in a few nominal seconds."""
        prepared, seconds = self.prepared, target.step_seconds
        if target.is_fresh:
            seconds = prepared.cost.exact_step(prepared.merged_count or prepared.num_trials)
        return int(np.clip(self.options.effort * _NO_TASK_SECONDS / seconds, *_NO_TASK_LIMITS))

    def _independent_networks(self, target: Target) -> NoTask:
        """Independent networks with no task. A few suffice, unless they come near the level."""
        prepared, seed, potential = self.prepared, self.options.seed, target.sampler.potential
        count = self._affordable_networks(target)
        no_task = NoTask.drawn(potential, min(count, KEPT), seed, self.runner)
        if not no_task.reaches(2 * target.level) and no_task.multiplier_at(target.level) is None:
            return no_task
        # They may be the answer or give λ, which takes more of them, and more trials to decide.
        if target.is_fresh:
            rows = np.resize(prepared.supply.rows(_NO_TASK_TRIALS), _NO_TASK_TRIALS)
            potential = prepared.potential_on(prepared.supply.trials[rows])
        return NoTask.drawn(
            potential, KEPT if target.is_fresh else max(count, KEPT), seed, self.runner
        )

    def _draw_matched_networks(self, result: RunResult) -> None:
        """With statistics held, networks with no task need chains too."""
        prepared = self.prepared
        design = RunDesign(
            method="exact", num_trials=prepared.num_trials, level=result.target.level
        )
        target = result.target if not result.target.is_fresh else None
        target = target or target_of(design, prepared, self.runner)
        self.runner.progress.expect(self._steps_with_matching(target, result.target))
        warm_up = WarmUp(runner=self.runner, options=self.options, steered=False)
        tuned = warm_up.pilot(target, self._tuned, self._name("matching"), target.level)
        # Only the springs are stiff, so these chains need not be as long as a cheap network's.
        schedule = replace(self._schedule(target), step_seconds=max(target.step_seconds, 1e-3))
        for _ in range(_MIN_BLOCKS):
            tuned = self._tuned = warm_up.block(target, tuned, self._name("matching"), schedule)
        result.drawing = drawing = self._drawing(target, tuned, schedule, holds_level=False)
        while len(drawing.chains[0]) < PLANNED_STAGES:
            drawing.extend()
        stages = [stage for draws in zip(*drawing.stages, strict=True) for stage in draws][::-1]
        losses, points = zip(*((stage.loss, stage.position) for stage in stages), strict=True)
        result.no_task = NoTask(np.array(losses), np.array(points[:KEPT]))
        if result.no_task.reaches(result.target.level):
            design = replace(target.design, level=self.options.level)
            result.target = replace(target, design=design, own_loss=result.target.own_loss)
            while not drawing.is_finished():
                drawing.extend()

    def _drawing(
        self, target: Target, tuned: WarmUpResult, schedule: Schedule, *, holds_level: bool = True
    ) -> Drawing:
        return Drawing(
            target=target,
            positions=tuned.positions,
            adaptations=[tuned.adaptation] * NUM_CHAINS,
            runner=self.runner,
            meter=self.meter,
            schedule=schedule,
            seed=self.options.seed,
            name=self._name("drawing"),
            holds_level=holds_level,
        )

    def _draw_at_level(self, result: RunResult) -> None:
        """Warm up and draw, and do both again whenever the design has to change."""
        target, no_task = result.target, result.no_task
        known = no_task.multiplier_at(target.level)
        centres = self._tuned.adaptation.centres
        self._start_at_network(result, known, centres)
        steered = known is None or target.is_fresh
        loss = target.first_loss
        result.least_loss = target.own_loss
        revisions = 0
        while True:
            may_revise = revisions < _MAX_REVISIONS
            design = self._warm_up(result, loss, steered=steered, may_revise=may_revise)
            design = design or self._draw(result, may_revise=may_revise)
            if design is None:
                return
            before, steered = result.target, True
            turns_to_bounces = design.bounces and not before.design.bounces
            revisions += not turns_to_bounces
            result.drawing = None
            result.target = target = target_of(design, self.prepared, self.runner)
            result.loosened = design.level != self.options.level
            loss, adaptation = target.level, self._tuned.adaptation
            multiplier = adaptation.multiplier * before.level / target.level
            if (design.method, design.level) != (before.design.method, before.design.level):
                # Chains that have memorised could lose the task on new trials, and those that
                # failed at a tight level may have a far shorter step than a looser one needs.
                self._start_at_network(result, None, centres)
                loss = target.first_loss
            else:
                adaptation = target.sampler.at_multiplier(adaptation, multiplier)
                self._tuned = replace(self._tuned, adaptation=adaptation)

    def _start_at_network(
        self, result: RunResult, multiplier: float | None, centres: Float[np.ndarray, " matched"]
    ) -> None:
        start = starting_point(
            self.prepared, result.target, result.no_task.typical_loss, multiplier
        )
        self._tuned = replace(start, adaptation=start.adaptation._replace(centres=centres))
        self._forecast = Forecast(
            self.runner.progress,
            lambda step_size: self._steps_expected(result.target, step_size),
            USUAL_STEP_SIZES[result.target.design.method],
        )

    def _warm_up(
        self, result: RunResult, first_loss: float, *, steered: bool, may_revise: bool
    ) -> RunDesign | None:
        """Leave the chains ready to draw, or else give a better design."""
        prepared, target = self.prepared, result.target
        warm_up = WarmUp(
            runner=self.runner, options=self.options, steered=steered, forecast=self._forecast
        )
        tuned = self._tuned = warm_up.pilot(target, self._tuned, self._name("pilot"), first_loss)
        schedule = self._schedule(target)
        if target.design.bounces:
            schedule = schedule.stretched(_STRETCH_AMONG_CLIFFS)
        if may_revise and (design := self._cheaper(target, tuned)):
            return design
        step_seconds = target.step_seconds
        for blocks in range(1, _MAX_BLOCKS + 1):
            self._forecast.try_dearer_steps(target.step_seconds / step_seconds)
            before, name, step_seconds = tuned, self._name("warm-up"), target.step_seconds
            tuned = self._tuned = warm_up.block(target, tuned, name, schedule, first=blocks == 1)
            least = min(series(stages, "loss").mean() for stages in tuned.stages)
            result.least_loss = min(result.least_loss, least)
            settled = not steered or has_settled(before, tuned, target)
            # This comes first, or a new design would inherit the idle trials and their cost.
            leaner = None
            if blocks > 1:
                leaner = without_idle_trials(target, prepared, tuned.leverage, tuned.roughness)
            if leaner is not None:
                result.target = target = leaner
            if may_revise and (design := self._reach.while_warming_up(target, tuned)):
                return design
            if may_revise and (blocks == 1 or settled):
                needed = trials_needed(
                    target, prepared, tuned.positions, tuned.adaptation.multiplier
                )
                result.trials_needed = needed.for_inputs - needed.error
                design = with_enough_trials(target, prepared, self.options, needed)
                if design is not None and not (target.is_fresh and blocks == 1):
                    return design
                if design is not None:  # a larger pool of trials changes little for the chains
                    target = target_of(design, prepared, self.runner)
            if blocks == 1:
                result.target = target = favouring_hard_trials(
                    target,
                    prepared,
                    self.runner,
                    self._name("draws"),
                    positions=tuned.positions,
                    leverage=tuned.leverage,
                )
            elif leaner is not None:
                continue
            elif settled:
                break
            else:
                schedule = schedule.stretched(_STRETCH_WHILE_UNSETTLED)
        return None

    def _draw(self, result: RunResult, *, may_revise: bool) -> RunDesign | None:
        """Draw until the chains have converged or are too long, or else give a looser design."""
        target = result.target
        drawing = self._drawing(target, self._tuned, self._schedule(target))
        result.drawing = drawing
        while True:
            lengths = drawing.expected_length() - drawing.length + self._lengths_after_draws(target)
            self.runner.progress.expect(lengths * drawing.steps_of_planned_length)
            drawing.extend()
            finished = drawing.is_finished()
            if may_revise and (design := self._reach.while_drawing(drawing, finished=finished)):
                return design
            if finished:
                return None

    def _cheaper(self, target: Target, tuned: WarmUpResult) -> RunDesign | None:
        design = self._reach.while_warming_up(target, tuned)
        if design or not target.is_fresh or target.design.sizes is not None:
            return design
        return with_cheaper_steps(target, self.prepared, tuned.leverage, tuned.adaptation.memory)

    def _lengths_after_draws(self, target: Target) -> float:
        window = target.is_tested_along_a_chain * WINDOW / 2 / (NUM_CHAINS * PLANNED_STAGES)
        return window + PATH_LENGTHS * self.options.information

    def _steps_expected(self, target: Target, step_size: float) -> float:
        """During the warm-up, for the whole rest of the run."""
        schedule = self._schedule(target)
        lengths = schedule.usual_length(step_size) + self._lengths_after_draws(target)
        stages = PLANNED_STAGES * lengths * target.cost_of_shorter_steps
        stages += _MIN_BLOCKS * WARM_UP_STAGES * STAGE_SHARE
        return NUM_CHAINS * stages * schedule.steps(step_size)

    def _steps_with_matching(self, matching: Target, target: Target) -> float:
        """For the whole run, in steps of the chains with no task, which seldom need the loss."""
        seconds = self.prepared.cost.exact_step(0) + matching.step_seconds / USUAL_LEAPFROG_STEPS
        later = self._steps_expected(target, USUAL_STEP_SIZES[target.design.method])
        return _MATCHING_STEPS + later * target.step_seconds / seconds

    def _window(self, drawing: Drawing) -> list[Stage]:
        """One reversible chain through the network, with the network at a random place in it.

        The place and the chain's noise come from the weights too. With the seed alone, all
        networks would share them, and the test would have its size only on average over seeds.
        """
        stream = f"window-{content_digest(self.prepared.position)}"
        forward = int(seeds.generator(self.options.seed, f"place in {stream}").integers(WINDOW + 1))
        sampler, adaptation = drawing.target.sampler, drawing.adaptations[0]
        specs = [
            ChainSpec(
                seed=self.options.seed,
                stream=stream,
                position=self.prepared.position,
                adaptation=adaptation,
                num_stages=count,
                keep_positions=True,
                direction=direction,
                **sampler.schedule(drawing.steps_a_stage / 2, adaptation.step_size),
            )
            for direction, count in ((1, forward), (-1, WINDOW - forward))
        ]
        return [
            stage for chain in self.runner.run("Testing", sampler, specs) for stage in chain.stages
        ]

    def _salvage(self, stop: OutOfTime) -> None:
        """With no draw yet, the chains' present positions stand in for them."""
        result = self.result
        if result.drawing is not None and result.drawing.chains[0]:
            return
        result.drawing = None
        result.last_positions = [chain.position for chain in stop.chains] or self._tuned.positions
        result.last_adaptation = self._tuned.adaptation
