"""How long the chains are, in the time of their dynamics.

In one unit of that time, a weight that the task leaves free forgets about half of its past. Lengths
follow from the sizes, the step size and `effort`, and never from a clock, so that a seed repeats.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

NUM_CHAINS = 4
WARM_UP_STAGES = 24  # in one block
PLANNED_STAGES = 50  # of each chain; every stage gives one draw

_LONGEST, _LONGEST_AT_LOW_EFFORT = 100, 30  # times the planned length
_STAGE_TIME = 0.8
# The time that all the chains together need to converge. Most published networks need 160 to 550.
_USUAL_TIME = 260.0
_LONGEST_STAGE_TIME = 64.0
_SECONDS_SPENT_FREELY = 8.0  # nominal ones, for the planned draws of a network that is cheap
_MAX_STEPS, _ALWAYS_ALLOWED_STEPS = 6000, 48  # in a planned stage, however short the step becomes


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """`step_seconds` is the nominal cost of one step, and `stretch` lengthens every stage."""

    effort: float
    step_seconds: float
    stretch: float = 1.0

    @property
    def longest(self) -> float:
        """The length, over the planned one, at which chains that have not converged stop."""
        return _LONGEST if self.effort >= 1 else _LONGEST_AT_LOW_EFFORT

    def default_steps(self, step_size: float) -> float:
        """The steps of a planned stage at an effort of 1. A cheap network gets more of them."""
        free = _SECONDS_SPENT_FREELY / (NUM_CHAINS * PLANNED_STAGES * self.step_seconds)
        limits = _STAGE_TIME / step_size, _LONGEST_STAGE_TIME / step_size
        return float(np.clip(free, *limits))

    def steps(self, step_size: float) -> float:
        """The steps of one stage."""
        wanted = self.effort * self.default_steps(step_size)
        allowed = max(self.effort * _MAX_STEPS, _ALWAYS_ALLOWED_STEPS)
        return self.stretch * max(min(wanted, allowed), 1)

    def usual_seconds(self, step_size: float) -> float:
        """The nominal cost of the draws until a typical network converges."""
        return _USUAL_TIME / step_size * self.step_seconds

    def usual_length(self, step_size: float) -> float:
        """The length at which a typical network converges, over the planned one."""
        planned_time = (
            NUM_CHAINS * PLANNED_STAGES * self.steps(step_size) / self.stretch * step_size
        )
        return float(np.clip(_USUAL_TIME / planned_time, 1, self.longest))

    def stretched(self, factor: float) -> Self:
        return replace(self, stretch=self.stretch * factor)
