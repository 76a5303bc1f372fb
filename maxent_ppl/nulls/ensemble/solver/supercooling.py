"""A second pass for a cooling chain that found the task only at far too large a λ.

Such a chain rests on a plateau of the loss until a solution begins to form, and then falls. What it
falls by, times its excess of λ, is all counted as information. But a solution that has begun to
form also grows at a smaller λ. So λ is set back at that moment, and the chain cools on from there.

Any path in λ bounds the free energy from above (Jarzynski, 1997, "Nonequilibrium equality for free
energy differences"), and a sudden change Δλ adds Δλ times the loss at that moment. Choosing the
best of n moments afterwards can lower the bound by ln n, which is therefore added.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.optimize import isotonic_regression

from ..samplers.chain import Stage, series
from .information import Edges, Losses, widths_between

_WORTH_A_PASS = 20.0  # nats between cooling and heating
_SUPERCOOLED = 1.5  # the chain's λ over that at which heating had the same loss
_FALLEN = 0.5  # a chain has found the task if its loss ends below this share of that at the turn


class Turn(NamedTuple):
    """Where λ is set back. A rung is one of the path's values of λ, counted from the warmest.

    Attributes:
        stage, rung: The last stage before the change, and its rung.
        back: The rung of the first stage after the change.
    """

    stage: Stage
    rung: int
    back: int


@dataclass(frozen=True, kw_only=True)
class Cooling:
    """One chain's way from no task to the task.

    Attributes:
        stages: Those since λ was last set back. The last is at the last rung.
        work: At each edge since then, the sum of the loss times the change of λ.
        bound: At every edge, the least work of any pass.
    """

    edges: Edges
    stages: Sequence[Stage]
    work: Float[np.ndarray, " later_edges"]
    bound: Edges
    was_set_back: bool = False

    @classmethod
    def of(cls, edges: Edges, reweighted: Sequence[float], stages: Sequence[Stage]) -> Self:
        """`reweighted` are the mean losses of random networks, at the rungs before the stages."""
        with np.errstate(invalid="ignore"):
            terms = np.r_[reweighted, series(stages, "loss")] * widths_between(edges)
        work = np.r_[0, np.cumsum(terms)]
        return cls(edges=edges, stages=stages, work=work[len(reweighted) :], bound=work)

    @property
    def losses(self) -> Losses:
        """Those with which a single pass would have given the `bound`."""
        widths = widths_between(self.edges)  # all are 0 if weighting reaches the ensemble's λ
        with np.errstate(invalid="ignore"):  # where the loss overflowed
            return np.diff(self.bound) / np.where(widths > 0, widths, 1)

    @property
    def _first(self) -> int:
        return len(self.edges) - 1 - len(self.stages)

    def turn(self, heating: Losses, delay: int = 0) -> Turn | None:
        """Where λL is furthest above heating's, and halfway back to where heating had that loss.

        Args:
            delay: The stages to wait beyond that, so that the solution has grown further.
        """
        losses, first = series(self.stages, "loss"), self._first
        if not (np.isfinite(losses).all() and np.isfinite(heating).all()):
            return None
        heating = isotonic_regression(heating, increasing=False).x
        excess = (losses - heating[first:]) * widths_between(self.edges)[first:]
        peak = min(int(excess.argmax()) + delay, len(losses) - 1)
        rung, rung_of_heating = first + peak, int(np.sum(heating > losses[peak]))
        halfway = math.sqrt(self.edges[rung] * self.edges[rung_of_heating])
        supercooled = self.edges[rung] > _SUPERCOOLED * self.edges[rung_of_heating]
        if excess.sum() < _WORTH_A_PASS or not supercooled or losses[-1] > _FALLEN * losses[peak]:
            return None
        return Turn(self.stages[peak], rung, int(np.sum(self.edges < halfway)))

    def after(self, turn: Turn, loss: float, stages: Sequence[Stage]) -> "Cooling":
        """With a pass that began at this turn and at this `loss`, if it lowers the bound."""
        # A loss that is high by chance would lower the bound, so it counts as the stage's mean.
        edges, loss = self.edges, float(np.fmin(loss, turn.stage.info["loss"]))
        start = self.work[turn.rung + 1 - self._first] + math.log(len(edges))
        start -= (edges[turn.rung + 1] - edges[turn.back]) * loss
        work = start + Cooling.of(edges[turn.back :], [], stages).work
        if not work[-1] < self.bound[-1]:
            return self
        bound = np.r_[self.bound[: turn.back], np.minimum(self.bound[turn.back :], work)]
        return Cooling(edges=edges, stages=stages, work=work, bound=bound, was_set_back=True)
