"""The information, KL(p ‖ p at λ = 0), from the mean loss along a path in λ.

With F(λ) = -ln E₀[exp(-λL)] = ∫ E[L] dλ, the information at the level ℓ is the largest F(λ) - λℓ.
Networks with no task give F near λ = 0 by weighting, and chains give the rest. A chain lags behind
its path, so cooling overestimates F and heating underestimates it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from maxent_ppl.support import seeds
from maxent_ppl.support.errors import InputError

from ..mcmc import Walk
from ..potential import Potential

_KEPT = 200
_EFFECTIVE = 1 / 8  # the share of the draws that weighting must leave in effect
_LEVELS = 40
_BLOCKS = 10
_COLUMNS = ["level", "information", "by_heating", "by_cooling"]


@jax.jit
def _random_networks(potential: Potential, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
    def one(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = potential.spheres.normalised(potential.spheres.normal(key))
        return potential.loss(z), z

    return jax.lax.map(one, keys)


@dataclass(frozen=True)
class NoTask:
    """Networks at λ = 0: the losses of all, and the z of the first."""

    losses: NDArray[Any]
    points: NDArray[Any]

    def __post_init__(self) -> None:
        if np.isfinite(self.losses).sum() < min(8, len(self.losses)):
            raise InputError(
                "Nearly every random network with these scales overflows, so its loss is not "
                "finite. Freeze the weights that keep it stable, or use shorter trials."
            )

    @classmethod
    def drawn(cls, potential: Potential, count: int, seed: int) -> Self:
        at_once = 10 if count <= 10 * _KEPT else _KEPT
        keys = jax.random.split(seeds.jax_key(seed, "no task"), (count // at_once, at_once))
        losses, points = [], []
        for index in range(len(keys)):
            loss, z = _random_networks(potential, keys[index])
            losses.append(np.asarray(loss, float))
            if index * at_once < _KEPT:
                points.append(np.asarray(z))
        return cls(np.concatenate(losses), np.concatenate(points))

    @property
    def _finite(self) -> NDArray[Any]:
        return self.losses[np.isfinite(self.losses)]

    @property
    def typical_loss(self) -> float:
        return float(np.quantile(self._finite, 0.1))

    def reaches(self, level: float) -> bool:
        return bool(self.losses.mean() <= level)

    def _weights(self, multiplier: float) -> NDArray[Any]:
        return softmax(-multiplier * self._finite)

    def mean_loss(self, multiplier: float) -> float:
        return float(self._weights(multiplier) @ self._finite)

    def free_energy(self, multiplier: float) -> float:
        return float(np.log(len(self.losses)) - logsumexp(-multiplier * self._finite))

    def variance(self, multiplier: float) -> float:
        """That of `free_energy`."""
        return float(np.sum(self._weights(multiplier) ** 2) - 1 / len(self.losses))

    def _solve(self, falling: Any) -> float:
        """The λ at which a falling function of it is 0, or the nearest within reason."""
        low, high = np.log([1e-6 / self._finite.max(), 1e9 / max(self._finite.min(), 1e-30)])
        if falling(np.exp(low)) <= 0 or falling(np.exp(high)) >= 0:
            return float(np.exp(low))
        return float(np.exp(brentq(lambda log: falling(np.exp(log)), low, high)))

    def farthest_multiplier(self) -> float:
        """The largest λ that weighting can speak for."""
        wanted = max(_EFFECTIVE * len(self._finite), 2)
        return self._solve(lambda multiplier: 1 / np.sum(self._weights(multiplier) ** 2) - wanted)

    def multiplier_at(self, level: float) -> float | None:
        """The λ at which the mean loss is `level`, if weighting reaches that far."""
        if self.mean_loss(self.farthest_multiplier()) > level:
            return None
        return self._solve(lambda multiplier: self.mean_loss(multiplier) - level)

    def starts(self, multiplier: float, rng: np.random.Generator) -> NDArray[Any]:
        """Two of `points`, drawn by their weights."""
        scores = -multiplier * self.losses[: len(self.points)] + rng.gumbel(size=len(self.points))
        return self.points[np.argsort(-scores)[:2]]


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
    edges: NDArray[Any],
    cooled: Sequence[Walk],
    heated: Sequence[Walk],
    no_task: NoTask,
    level: float,
) -> Information:
    """Each stage of the walks is at the geometric middle of two `edges` of λ."""
    if not (reached := min(len(walk.stages) for walk in cooled)):
        return Information.unknown()
    whole = all(len(walk.stages) == len(edges) - 1 for walk in (*cooled, *heated))
    edges = edges[: reached + 1]
    widths = np.sqrt(edges[1:] * edges[:-1]) * np.diff(np.log(edges))
    cooling = np.array([walk.series("loss")[:reached] for walk in cooled])
    near = edges[0] * np.geomspace(1e-4, 1, 60)[:-1]
    start = [no_task.free_energy(multiplier) for multiplier in (*near, edges[0])]
    last = level if whole else max(level, cooling[:, -3:].mean())
    levels = np.geomspace(max(no_task.mean_loss(edges[0] / 100), last), last, _LEVELS)

    def curve(losses: NDArray[Any]) -> NDArray[Any]:
        energies = np.r_[start, start[-1] + np.cumsum(losses * widths)]
        return np.maximum((energies - np.outer(levels, np.r_[near, edges])).max(1), 0)

    def result(error: float, best: Any, lower: Any, upper: Any) -> Information:
        table = pd.DataFrame(dict(zip(_COLUMNS, (levels, best, lower, upper), strict=True)))
        return Information(float(table["information"].iloc[-1]), float(error), table)

    if not whole:
        return result(np.nan, np.nan, np.nan, curve(cooling.mean(0)))
    heating = np.array([walk.series("loss")[::-1] for walk in heated])
    lower, upper = curve(heating.mean(0)), curve(cooling.mean(0))
    if not upper[-1] <= 3 * lower[-1] + 10:  # cooling never found the task
        return result(np.inf, lower, lower, upper)
    noise = sum(_variance_of_mean(losses * widths) for losses in (cooling, heating)) / 4
    lag = (upper[-1] - lower[-1]) / 2
    error = np.sqrt(no_task.variance(edges[0]) + noise + lag**2)
    return result(error, curve((cooling + heating).mean(0) / 2), lower, upper)


def _variance_of_mean(terms: NDArray[Any]) -> float:
    """Of two chains' sums, from their difference: block by block, or as a whole if that is more."""
    halves = np.array([block.sum() / 2 for block in np.array_split(terms[0] - terms[1], _BLOCKS)])
    return float(max(np.sum(halves**2), halves.sum() ** 2))
