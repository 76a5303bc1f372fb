"""The information, KL(p ‖ p at λ = 0), from the mean loss along a path in λ.

With F(λ) = -ln E₀[exp(-λL)] = ∫ E[L] dλ, the information at the level ℓ is the largest F(λ) - λℓ.
Networks with no task give F near λ = 0 by weighting, and chains give the rest. A chain lags behind
its path, so cooling overestimates F and heating underestimates it.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..samplers.chain import Stage, series
from .no_task import NoTask

_LEVELS = 40
_BLOCKS = 10
_MAX_HYSTERESIS, _SLACK = (
    3,
    10,
)  # cooling may give this many times heating's nats, and this many more
_COLUMNS = ["level", "information", "by_heating", "by_cooling"]


class Information(NamedTuple):
    """In nats. Without a finite `error`, `value` is only a lower estimate.

    Attributes:
        curve: The same at looser levels, and by each direction alone. Its last row is the result.
    """

    value: float
    error: float
    curve: pd.DataFrame

    @classmethod
    def none(cls, level: float) -> Self:
        return cls(0.0, 0.0, pd.DataFrame([[level, 0.0, 0.0, 0.0]], columns=_COLUMNS))

    @classmethod
    def unknown(cls) -> Self:
        return cls(np.nan, np.nan, pd.DataFrame(np.empty((0, 4)), columns=_COLUMNS))


def information_along(
    edges: Float[np.ndarray, " edges"],
    *,
    cooled: Sequence[Sequence[Stage]],
    heated: Sequence[Sequence[Stage]],
    no_task: NoTask,
    level: float,
    relative_bias: float = 0.0,
) -> Information:
    """Each stage of the paths is at the geometric middle of two `edges` of λ.

    Args:
        relative_bias: The share by which the sampler's step size may have changed the loss.
    """
    widths = np.sqrt(edges[1:] * edges[:-1]) * np.diff(np.log(edges))
    cooling = np.array([series(stages, "loss") for stages in cooled])
    heating = np.array([series(stages, "loss")[::-1] for stages in heated])
    near = edges[0] * np.geomspace(1e-4, 1, 60)[:-1]
    start = [no_task.free_energy(multiplier) for multiplier in (*near, edges[0])]
    levels = np.geomspace(max(no_task.mean_loss(edges[0] / 100), level), level, _LEVELS)

    def curve(losses: Float[np.ndarray, " stages"]) -> Float[np.ndarray, " levels"]:
        energies = np.r_[start, start[-1] + np.cumsum(losses * widths)]
        return np.maximum((energies - np.outer(levels, np.r_[near, edges])).max(1), 0)

    if not (np.isfinite(cooling).all() and np.isfinite(heating).all()):
        return Information.unknown()
    lower, upper = curve(heating.mean(0)), curve(cooling.mean(0))
    if upper[-1] <= _MAX_HYSTERESIS * lower[-1] + _SLACK:
        best = curve((cooling + heating).mean(0) / 2)
        noise = sum(_variance_of_mean(losses * widths) for losses in (cooling, heating)) / 4
        lag, bias = (upper[-1] - lower[-1]) / 2, relative_bias * best[-1]
        error = np.sqrt(no_task.variance(edges[0]) + noise + lag**2 + bias**2)
    else:  # cooling never found the task
        best, error = lower, np.inf
    table = pd.DataFrame(dict(zip(_COLUMNS, (levels, best, lower, upper), strict=True)))
    return Information(float(best[-1]), float(error), table)


def _variance_of_mean(terms: Float[np.ndarray, "2 stages"]) -> float:
    """Of two chains' sums, from their difference: block by block, or as a whole if that is more."""
    halves = np.array([block.sum() / 2 for block in np.array_split(terms[0] - terms[1], _BLOCKS)])
    return float(max(np.sum(halves**2), halves.sum() ** 2))
