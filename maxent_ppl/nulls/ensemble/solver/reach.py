"""Whether the network's own loss is within the chains' reach, and what a run does if it is not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..options import RunOptions
from ..performance import MARGIN
from ..samplers.base import Position
from ..samplers.chain import series
from .drawing import Drawing
from .meter import StatisticsMeter
from .prepared import PreparedNetwork
from .schedule import PLANNED_STAGES, Schedule
from .target import RunDesign, Target, with_bounces
from .warmup import WarmUpResult

# The network's own loss is out of reach if converged draws would take this many nominal seconds.
_SECONDS_IN_REACH = 5400.0
# Among cliffs, a chain can be caught for long in a narrow place, which no looser level would widen.
_PATIENCE_AMONG_CLIFFS = 10.0
_SHORT_STEP = 0.004  # bounces are considered only if the leapfrog's step is below this
# The level rises by at most these shares of the way to the loss with no task. A relative error
# rises by as much. An accuracy falls by less, so only a task of choices may use the second.
_LOOSEST, _LOOSEST_FOR_CHOICES = MARGIN / 3, MARGIN
_LOOSENING = 10.0
_LEAST_GAIN = math.sqrt(3)  # in the step size, for a looser level to be worth a new start
_RUNAWAY_RATIO = 10.0  # the chains' mean squared rate over the network's
# Rates that run away keep shrinking the steps. So they are checked as soon as the expected cost
# exceeds this share of what is in reach.
_PATIENCE_WITH_RUNAWAY = 1 / 6


class RatesRunAway(Exception):
    """The run should start again with the rate held. The chains had `ratio` times the network's.

    Activity that grows without bound makes the loss ever steeper, at a looser level too.
    """

    def __init__(self, ratio: float) -> None:
        super().__init__()
        self.ratio = ratio


@dataclass(frozen=True, kw_only=True)
class Reach:
    """Each method gives a design that costs less, or None if the run should go on as it is.

    Attributes:
        typical_loss: That of the networks with no task.
        meter: None if the run may not turn to holding the rate. Otherwise the methods can raise
            `RatesRunAway`.
    """

    prepared: PreparedNetwork
    options: RunOptions
    typical_loss: float
    meter: StatisticsMeter | None = None

    def while_warming_up(self, target: Target, tuned: WarmUpResult) -> RunDesign | None:
        """Bounces or else a looser level, if the steps are very short."""
        step_size = tuned.adaptation.step_size
        may_bounce = not (target.is_fresh or target.design.bounces) and step_size < _SHORT_STEP
        if may_bounce and (
            design := with_bounces(target, tuned.positions, step_size, tuned.mean("force"))
        ):
            return design
        # A start is cold on purpose, and the step size goes as the root of a small loss. In
        # equilibrium the loss is the level, and λL is seldom over half the number of weights.
        energy = tuned.adaptation.multiplier * target.level
        coldness = max(
            1,
            target.level / (tuned.mean("loss") or target.level),
            energy / (self.prepared.groups.sizes.sum() / 2),
        )
        return self._for_step_size(target, step_size * math.sqrt(coldness), tuned.positions)

    def while_drawing(self, drawing: Drawing, *, finished: bool) -> RunDesign | None:
        """A looser level, if the chains' steps have shrunk or they mix too slowly."""
        target, positions = drawing.target, drawing.positions
        if len(drawing.chains[0]) < PLANNED_STAGES:
            if not target.is_fresh:  # only fresh chains shorten their steps while they draw
                return None
            return self._for_step_size(target, drawing.adaptations[0].step_size, positions)
        if not self._mixes_too_slowly(drawing, finished=finished):
            return None
        self._require_steady_rates(positions)
        return self.loosened(target, _LOOSENING)

    def loosened(self, target: Target, factor: float) -> RunDesign | None:
        """A level this many times higher, as far as the task is still done as well at it."""
        if self.options.level is not None:
            return None
        failing = min(self.typical_loss, self.prepared.loss_of_silence)
        # The fresh sampler's step grows about as the level does, and the exact one's as its root.
        gains_much = target.is_fresh or factor > _LOOSENING
        of_choices = target.trials.measure == "accuracy"
        share = _LOOSEST_FOR_CHOICES if of_choices and gains_much else _LOOSEST
        level = min(factor * target.level, target.own_loss + share * (failing - target.own_loss))
        gain = (level / target.level) ** (1 if target.is_fresh else 0.5)
        return replace(target.design, level=level, bounces=False) if gain >= _LEAST_GAIN else None

    def _for_step_size(
        self, target: Target, step_size: float, positions: Sequence[Position]
    ) -> RunDesign | None:
        """The cost goes as the inverse of the step size, and so of the root of the level."""
        schedule = Schedule(effort=self.options.effort, step_seconds=target.step_seconds)
        seconds = schedule.usual_seconds(step_size) * target.cost_of_shorter_steps
        if (excess := seconds / self._seconds_in_reach(target)) > _PATIENCE_WITH_RUNAWAY:
            self._require_steady_rates(positions)
        return self.loosened(target, max(excess**2, _LOOSENING)) if excess > 1 else None

    def _require_steady_rates(self, positions: Sequence[Position]) -> None:
        if self.meter is None or self.options.level is not None:
            return
        if (ratio := self.meter.relative_rate(positions)) > _RUNAWAY_RATIO:
            raise RatesRunAway(ratio)

    def _mixes_too_slowly(self, drawing: Drawing, *, finished: bool) -> bool:
        """A run at a low effort is short by request, and says nothing about what is in reach."""
        target = drawing.target
        if self.options.effort * drawing.spent < 1:
            return False
        if finished:
            above = np.mean([series(stages, "loss") for stages in drawing.stages]) > target.level
            return bool(above and drawing.level_miss()) or not drawing.convergence().converged
        steps = drawing.expected_length() * drawing.steps_of_planned_length
        return steps * target.step_seconds > self._seconds_in_reach(target)

    def _seconds_in_reach(self, target: Target) -> float:
        patience = _PATIENCE_AMONG_CLIFFS if target.design.bounces else 1
        return max(self.options.effort, 1) * patience * _SECONDS_IN_REACH
