"""The course of a run, for either sampler: no task, warm-up, draws, the test, the information."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from maxent_ppl.jobs.fingerprint import content_digest
from maxent_ppl.support import seeds

from ..options import Options
from ..p_values import WINDOW
from ..samplers import fresh
from ..samplers.base import AdaptationState, ChainSpec, Position
from ..samplers.chain import Stage, series
from .drawing import Drawing
from .gauge import Gauge
from .no_task import KEPT, NoTask
from .paths import PATH_LENGTHS, Paths, follow_paths
from .runner import OutOfTime, Runner
from .schedule import NUM_CHAINS, PLANNED_STAGES, WARM_UP_STAGES, Schedule
from .subject import PreparedNetwork
from .target import (
    Design,
    Target,
    favouring_hard_trials,
    first_design,
    target_of,
    trials_needed,
    with_cheaper_steps,
    with_enough_trials,
)
from .warmup import STAGE_SHARE, WarmUp, WarmUpResult, has_settled, starting_point

_NO_TASK_SECONDS, _NO_TASK_LIMITS = 6.0, (40, 50_000)  # nominal; the number of networks
_NO_TASK_TRIALS = 2048
_MIN_BLOCKS, _MAX_BLOCKS = 2, 7  # of the warm-up
_STRETCH_WHILE_UNSETTLED = 1.4
_MAX_REVISIONS = 6
_AT_LEVEL = 4.0  # standard deviations of the loss, within which the network could be a draw

# The network's own loss is out of reach if converged draws would take this many nominal seconds.
_SECONDS_IN_REACH = 5400.0
_LOOSEST = 0.01  # of the way from the network's loss to that of no task
_LOOSENING, _LEAST_LOOSENING = 10.0, 3.0


@dataclass(kw_only=True)
class Solution:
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
    def __init__(
        self, subject: PreparedNetwork, options: Options, runner: Runner, gauge: Gauge
    ) -> None:
        self.subject, self.options, self.runner, self.gauge = subject, options, runner, gauge
        self._count = 0

    def solve(self) -> Solution:
        target = target_of(first_design(self.subject, self.options), self.subject, self.runner)
        self.solution = Solution(target=target, no_task=self._independent_networks(target))
        self._tuned = starting_point(self.subject, target, 0.0, 0.0)
        try:
            self._solve(self.solution)
        except OutOfTime as stop:
            self._salvage(stop)
        return self.solution

    def _solve(self, solution: Solution) -> None:
        if len(self.subject.held):
            self._draw_matched_networks(solution)
        if not solution.no_task.reaches(solution.target.level):
            solution.drawing = None
            self._draw_at_level(solution)
        if (drawing := solution.drawing) is not None:
            if not solution.target.is_fresh and solution.network_is_at_level:
                solution.window = self._window(drawing)
            solution.has_draws_and_tests = True
            if self.options.information and drawing.holds_level:
                no_task, count = solution.no_task, self._affordable_networks(solution.target)
                if count > len(no_task.losses) and not len(self.subject.held):
                    potential = solution.target.sampler.potential
                    no_task = NoTask.drawn(potential, count, self.options.seed, self.runner)
                solution.paths = follow_paths(drawing, no_task)
        solution.has_draws_and_tests = solution.finished = True

    def _name(self, purpose: str) -> str:
        """A new name, for a stream of random numbers and for what is stored of it."""
        self._count += 1
        return f"{self._count}-{purpose}"

    def _schedule(self, target: Target) -> Schedule:
        return Schedule(effort=self.options.effort, step_seconds=target.step_seconds)

    def _affordable_networks(self, target: Target) -> int:
        """How many networks with no task can be scored in a few nominal seconds."""
        subject, seconds = self.subject, target.step_seconds
        if target.is_fresh:
            seconds = subject.cost.exact_step(subject.merged_count or subject.num_trials)
        return int(np.clip(self.options.effort * _NO_TASK_SECONDS / seconds, *_NO_TASK_LIMITS))

    def _independent_networks(self, target: Target) -> NoTask:
        """Independent networks with no task. A few suffice, unless they come near the level."""
        subject, seed, potential = self.subject, self.options.seed, target.sampler.potential
        count = self._affordable_networks(target)
        no_task = NoTask.drawn(potential, min(count, KEPT), seed, self.runner)
        if not no_task.reaches(2 * target.level) and no_task.multiplier_at(target.level) is None:
            return no_task
        # They may be the answer or give λ, which takes more of them, and more trials to decide.
        if target.is_fresh:
            rows = np.resize(subject.supply.rows(_NO_TASK_TRIALS), _NO_TASK_TRIALS)
            potential = subject.potential_on(subject.supply.trials[rows])
        return NoTask.drawn(
            potential, KEPT if target.is_fresh else max(count, KEPT), seed, self.runner
        )

    def _draw_matched_networks(self, solution: Solution) -> None:
        """With statistics held, networks with no task need chains too."""
        subject = self.subject
        design = Design(method="exact", num_trials=subject.num_trials, level=solution.target.level)
        target = solution.target if not solution.target.is_fresh else None
        target = target or target_of(design, subject, self.runner)
        warm_up = WarmUp(runner=self.runner, options=self.options, steered=False)
        tuned = warm_up.pilot(target, self._tuned, self._name("matching"), target.level)
        # Only the springs are stiff, so these chains need not be as long as a cheap network's.
        schedule = replace(self._schedule(target), step_seconds=max(target.step_seconds, 1e-3))
        for _ in range(_MIN_BLOCKS):
            tuned = self._tuned = warm_up.block(target, tuned, self._name("matching"), schedule)
        solution.drawing = drawing = self._drawing(target, tuned, schedule, holds_level=False)
        while len(drawing.chains[0]) < PLANNED_STAGES:
            drawing.extend()
        stages = [stage for draws in zip(*drawing.stages, strict=True) for stage in draws][::-1]
        losses, points = zip(*((stage.loss, stage.position) for stage in stages), strict=True)
        solution.no_task = NoTask(np.array(losses), np.array(points[:KEPT]))
        if solution.no_task.reaches(solution.target.level):
            design = replace(target.design, level=self.options.level)
            solution.target = replace(target, design=design, own_loss=solution.target.own_loss)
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
            gauge=self.gauge,
            schedule=schedule,
            seed=self.options.seed,
            name=self._name("drawing"),
            holds_level=holds_level,
        )

    def _draw_at_level(self, solution: Solution) -> None:
        """Warm up and draw, and do both again whenever the design has to change."""
        target, no_task = solution.target, solution.no_task
        known = no_task.multiplier_at(target.level)
        start = starting_point(self.subject, target, no_task.typical_loss, known)
        centres = self._tuned.adaptation.centres
        self._tuned = replace(start, adaptation=start.adaptation._replace(centres=centres))
        steered = known is None or target.is_fresh
        loss = target.first_loss
        solution.least_loss = target.own_loss
        for revisions in range(_MAX_REVISIONS + 1):
            may_revise = revisions < _MAX_REVISIONS
            design = self._warm_up(solution, loss, steered=steered, may_revise=may_revise)
            design = design or self._draw(solution, may_revise=may_revise)
            if design is None:
                return
            before, steered = solution.target, True
            solution.drawing = None
            solution.target = target = target_of(design, self.subject, self.runner)
            solution.loosened = design.level != self.options.level
            loss, adaptation = target.level, self._tuned.adaptation
            multiplier = adaptation.multiplier * before.level / target.level
            if target.design.method != before.design.method:
                # These chains have memorised, and at their λ could lose the task on new trials.
                start = starting_point(self.subject, target, no_task.typical_loss, None)
                self._tuned = replace(start, adaptation=start.adaptation._replace(centres=centres))
                loss = target.first_loss
            else:
                adaptation = target.sampler.at_multiplier(adaptation, multiplier)
                self._tuned = replace(self._tuned, adaptation=adaptation)

    def _warm_up(
        self, solution: Solution, first_loss: float, *, steered: bool, may_revise: bool
    ) -> Design | None:
        """Leave the chains ready to draw, or else give a better design."""
        subject, target = self.subject, solution.target
        warm_up = WarmUp(
            runner=self.runner,
            options=self.options,
            steered=steered,
            forecast=lambda step_size: self._steps_expected(solution.target, step_size),
        )
        tuned = self._tuned = warm_up.pilot(target, self._tuned, self._name("pilot"), first_loss)
        schedule = self._schedule(target)
        if may_revise and (design := self._cheaper(solution, tuned)):
            return design
        for blocks in range(1, _MAX_BLOCKS + 1):
            before, name = tuned, self._name("warm-up")
            tuned = self._tuned = warm_up.block(target, tuned, name, schedule, first=blocks == 1)
            least = min(series(stages, "loss").mean() for stages in tuned.stages)
            solution.least_loss = min(solution.least_loss, least)
            settled = not steered or has_settled(before, tuned, target)
            if may_revise and (design := self._looser(solution, tuned)):
                return design
            if may_revise and (blocks == 1 or settled):
                needed = trials_needed(
                    target, subject, tuned.positions, tuned.adaptation.multiplier
                )
                solution.trials_needed = needed.for_inputs - needed.error
                design = with_enough_trials(target, subject, self.options, needed)
                if design is not None and not (target.is_fresh and blocks == 1):
                    return design
                if design is not None:  # a larger pool of trials changes little for the chains
                    target = target_of(design, subject, self.runner)
            if blocks == 1:
                name, positions = self._name("draws"), tuned.positions
                target = favouring_hard_trials(target, subject, self.runner, name, positions)
                solution.target = target
            elif settled:
                break
            else:
                schedule = schedule.stretched(_STRETCH_WHILE_UNSETTLED)
        return None

    def _draw(self, solution: Solution, *, may_revise: bool) -> Design | None:
        """Draw until the chains have converged or are too long, or else give a looser design."""
        target = solution.target
        drawing = self._drawing(target, self._tuned, self._schedule(target))
        solution.drawing = drawing
        while True:
            lengths = drawing.expected_length() - drawing.length + self._lengths_after_draws(target)
            self.runner.expect(lengths * drawing.steps_of_planned_length)
            drawing.extend()
            finished = drawing.is_finished()
            if may_revise and self._is_out_of_reach(drawing, finished):
                design = self._loosened(solution, _LOOSENING)
                if design is not None:
                    self._tuned = WarmUpResult(
                        drawing.positions, drawing.adaptations[0], drawing.stages
                    )
                    return design
            if finished:
                return None

    def _is_out_of_reach(self, drawing: Drawing, finished: bool) -> bool:
        """A run at a low effort is short by request, and says nothing about what is in reach."""
        effort = self.options.effort
        if len(drawing.chains[0]) < PLANNED_STAGES or effort * drawing.spent < 1:
            return False
        if finished:
            above = (
                np.mean([series(stages, "loss") for stages in drawing.stages])
                > drawing.target.level
            )
            return bool(above and drawing.level_miss()) or not drawing.convergence().converged
        steps = drawing.expected_length() * drawing.steps_of_planned_length
        return steps * drawing.target.step_seconds > max(effort, 1) * _SECONDS_IN_REACH

    def _cheaper(self, solution: Solution, tuned: WarmUpResult) -> Design | None:
        if (design := self._looser(solution, tuned)) or not solution.target.is_fresh:
            return design
        info = {name: np.array(tuned.mean(name)) for name in ("loss", "weighted_leverage")}
        if solution.target.design.sizes is not None:
            return None
        return with_cheaper_steps(solution.target, self.subject, float(fresh.leverage(info)))

    def _looser(self, solution: Solution, tuned: WarmUpResult) -> Design | None:
        """The step size goes as the root of a small loss, and the cost as its inverse."""
        target, adaptation = solution.target, tuned.adaptation
        # A start is cold on purpose. In equilibrium, λL is seldom over half the number of weights.
        coldness = adaptation.multiplier * target.level / (self.subject.groups.sizes.sum() / 2)
        step_size = adaptation.step_size * math.sqrt(max(coldness, 1))
        seconds = self._schedule(target).usual_seconds(step_size)
        excess = seconds / (max(self.options.effort, 1) * _SECONDS_IN_REACH)
        return self._loosened(solution, max(excess**2, _LOOSENING)) if excess > 1 else None

    def _loosened(self, solution: Solution, factor: float) -> Design | None:
        """A level this many times higher, as far as the task is still done as well at it."""
        target = solution.target
        if self.options.level is not None:
            return None
        failing = min(solution.no_task.typical_loss, self.subject.loss_of_silence)
        level = min(factor * target.level, target.own_loss + _LOOSEST * (failing - target.own_loss))
        return (
            replace(target.design, level=level)
            if level >= _LEAST_LOOSENING * target.level
            else None
        )

    def _lengths_after_draws(self, target: Target) -> float:
        window = 0 if target.is_fresh else WINDOW / 2 / (NUM_CHAINS * PLANNED_STAGES)
        return window + PATH_LENGTHS * self.options.information

    def _steps_expected(self, target: Target, step_size: float) -> float:
        """During the warm-up, for the whole rest of the run."""
        schedule = self._schedule(target)
        lengths = schedule.usual_length(step_size) + self._lengths_after_draws(target)
        stages = PLANNED_STAGES * lengths * (1.5 if target.is_fresh else 1)
        stages += _MIN_BLOCKS * WARM_UP_STAGES * STAGE_SHARE
        return NUM_CHAINS * stages * schedule.steps(step_size)

    def _window(self, drawing: Drawing) -> list[Stage]:
        """One reversible chain through the network, with the network at a random place in it.

        The place and the chain's noise come from the weights too. With the seed alone, all
        networks would share them, and the test would have its size only on average over seeds.
        """
        stream = f"window-{content_digest(self.subject.position)}"
        forward = int(seeds.generator(self.options.seed, f"place in {stream}").integers(WINDOW + 1))
        sampler, adaptation = drawing.target.sampler, drawing.adaptations[0]
        specs = [
            ChainSpec(
                seed=self.options.seed,
                stream=stream,
                position=self.subject.position,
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
        solution = self.solution
        if solution.drawing is not None and solution.drawing.chains[0]:
            return
        solution.drawing = None
        solution.last_positions = [chain.position for chain in stop.chains] or self._tuned.positions
        solution.last_adaptation = self._tuned.adaptation
