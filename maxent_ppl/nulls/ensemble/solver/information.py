"""The information, KL(p ‖ p at λ = 0), from the mean loss along a path in λ.

With F(λ) = -ln E₀[exp(-λL)] = ∫ E[L] dλ, the information at the level ℓ is the largest F(λ) - λℓ.
Networks with no task give F near λ = 0 by weighting, and chains give the rest. A chain lags behind
its path, so cooling overestimates F and heating underestimates it.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from .no_task import NoTask

_LEVELS = 40
_BLOCKS = 10
# Cooling may give this many times heating's nats, and this many more.
_MAX_HYSTERESIS, _SLACK = 3, 10
_COLUMNS = ["level", "information", "by_heating", "by_cooling"]

Edges = Float[np.ndarray, " edges"]
Losses = Float[np.ndarray, " stages"]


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


def rungs_between(edges: Edges) -> Float[np.ndarray, " stages"]:
    """The λ of each stage of a path, which is the geometric middle of two edges."""
    return np.sqrt(edges[1:] * edges[:-1])


def widths_between(edges: Edges) -> Float[np.ndarray, " stages"]:
    """Each stage's weight in an integral over λ, which is taken in ln λ."""
    return rungs_between(edges) * np.diff(np.log(edges))


def information_along(
    edges: Edges,
    *,
    cooling: Float[np.ndarray, "2 stages"],
    heating: Float[np.ndarray, "2 stages"],
    no_task: NoTask,
    level: float,
    relative_bias: float = 0.0,
) -> Information:
    """From paths whose stages lie between these `edges` of λ.

    Args:
        cooling, heating: Each chain's mean losses, in the order of rising λ.
        relative_bias: The share by which the sampler's step size may have changed the loss.
    """
    widths = widths_between(edges)
    near = edges[0] * np.geomspace(1e-4, 1, 60)[:-1]
    start = [no_task.free_energy(multiplier) for multiplier in (*near, edges[0])]
    levels = np.geomspace(max(no_task.mean_loss(edges[0] / 100), level), level, _LEVELS)

    def curve(losses: Losses) -> Float[np.ndarray, " levels"]:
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
