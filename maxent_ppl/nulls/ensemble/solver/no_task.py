"""Networks with no task, λ = 0, and what weighting them says about small λ."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from maxent_ppl.support import seeds
from maxent_ppl.support.errors import InputError

from ..potential import Potential
from ..spheres import Spheres
from ..walls import uniform_points
from .runner import Runner

KEPT = 200  # the points that are kept, of however many are scored
_FEW_AT_ONCE, _PARTS = 10, 4
_MOST_AMONG_WALLS, _WEIGHTS_AMONG_WALLS = 2000, 500_000  # networks; and weights in all of them
_EFFECTIVE = 1 / 8  # the share of the draws that weighting must leave in effect


@jax.jit
def _points(spheres: Spheres, keys: PRNGKeyArray) -> Float[Array, "networks rows width"]:
    return jax.lax.map(lambda key: spheres.normalised(spheres.normal(key)), keys)


@jax.jit
def _losses(potential: Potential, keys: PRNGKeyArray) -> Float[Array, " networks"]:
    return jax.lax.map(potential.loss, _points(potential.spheres, keys))


_loss = jax.jit(Potential.loss)


@dataclass(frozen=True)
class NoTask:
    """Networks at λ = 0: the losses of all, and the z of the first."""

    losses: Float[np.ndarray, " networks"]
    points: Float[np.ndarray, "kept rows width"]

    def __post_init__(self) -> None:
        if np.isfinite(self.losses).sum() < min(8, len(self.losses)):
            raise InputError(
                "Nearly every random network with these scales overflows, so its loss is not "
                "finite. Freeze the weights that keep it stable, or use shorter trials."
            )

    @classmethod
    def drawn(cls, potential: Potential, count: int, seed: int, runner: Runner) -> Self:
        """Independent draws. Only their losses are stored, since a key gives its point again."""
        if potential.spheres.walls is not None:
            return cls._among_walls(potential, count, seed, runner)
        at_once = _FEW_AT_ONCE if count <= _FEW_AT_ONCE * KEPT else KEPT
        batches = math.ceil(count / at_once)
        keys = jax.random.split(seeds.jax_key(seed, "no task"), (batches, at_once))

        def losses_of(part: np.ndarray) -> np.ndarray:
            return np.concatenate([np.asarray(_losses(potential, keys[i]), float) for i in part])

        trials = potential.objective.trial_weights.size
        parts = np.array_split(np.arange(batches), _PARTS)
        work = {
            f"no-task-{count}-{trials}-{i}": partial(losses_of, part)
            for i, part in enumerate(parts)
        }
        losses = runner.compute("Drawing with no task", work, despite_budget=True)
        points = _points(potential.spheres, keys.reshape(-1)[:KEPT])
        return cls(np.concatenate(losses), np.asarray(points))

    @classmethod
    def _among_walls(cls, potential: Potential, count: int, seed: int, runner: Runner) -> Self:
        """These points come from a chain, so fewer of them can be afforded."""
        spheres = potential.spheres
        affordable = np.clip(_WEIGHTS_AMONG_WALLS // spheres.slots.size, KEPT, _MOST_AMONG_WALLS)
        count = min(count, int(affordable))
        draw = {
            f"no-task-points-{count}": lambda: np.asarray(
                uniform_points(spheres, seeds.jax_key(seed, "no task"), count)
            )
        }
        [points] = runner.compute("Drawing with no task", draw, despite_budget=True)

        def losses_of(part: np.ndarray) -> np.ndarray:
            return np.array([_loss(potential, point) for point in part], float)

        trials = potential.objective.trial_weights.size
        work = {
            f"no-task-{count}-{trials}-{i}": partial(losses_of, part)
            for i, part in enumerate(np.array_split(points, _PARTS))
        }
        losses = runner.compute("Drawing with no task", work, despite_budget=True)
        return cls(np.concatenate(losses), points[:KEPT])

    @property
    def _finite(self) -> Float[np.ndarray, " finite"]:
        return self.losses[np.isfinite(self.losses)]

    @property
    def typical_loss(self) -> float:
        return float(np.quantile(self._finite, 0.1))

    def reaches(self, level: float) -> bool:
        return bool(self.losses.mean() <= level)

    def _weights(self, multiplier: float) -> Float[np.ndarray, " finite"]:
        return softmax(-multiplier * self._finite)

    def mean_loss(self, multiplier: float) -> float:
        return float(self._weights(multiplier) @ self._finite)

    def free_energy(self, multiplier: float) -> float:
        return float(np.log(len(self.losses)) - logsumexp(-multiplier * self._finite))

    def variance(self, multiplier: float) -> float:
        """That of `free_energy`."""
        return float(np.sum(self._weights(multiplier) ** 2) - 1 / len(self.losses))

    def _solve(self, falling: Callable[[float], float]) -> float:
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

    def starts(
        self, multiplier: float, rng: np.random.Generator
    ) -> Float[np.ndarray, "2 rows width"]:
        """Two of `points`, drawn by their weights."""
        scores = -multiplier * self.losses[: len(self.points)] + rng.gumbel(size=len(self.points))
        return self.points[np.argsort(-scores)[:2]]
