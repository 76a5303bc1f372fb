"""Metropolis moves of many particles at once: Langevin steps within modes, jumps between them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from maxent_ppl.support.types import Floats

from .blocks import Singles, singles
from .density import Density, Particles
from .mixture import Mixture

ACCEPTANCE = 0.65
_STEP_RANGE = (0.35, 1.4)  # every particle draws its own step, as modes differ in width


@dataclass(frozen=True)
class Kernel:
    """One sweep is a jump to a draw from `mixture`, and then `leapfrogs` Langevin steps.

    Attributes:
        covariance: The shape of the Langevin steps, which `step` scales.
    """

    mixture: Mixture
    covariance: Floats
    step: float

    @property
    def leapfrogs(self) -> int:
        return min(max(round(1.5 / self.step), 1), 8)

    @cached_property
    def _factor(self) -> Singles:
        return singles(np.linalg.cholesky(self.covariance))

    def start(self, density: Density, count: int, rng: np.random.Generator) -> Particles:
        """Independent draws from the mixture, within the bound."""
        x = self.mixture.sample(count, rng)
        while (outside := np.square(x).sum(1) >= density.problem.radius**2).any():
            x[outside] = self.mixture.sample(outside.sum(), rng)
        return density.at(x)

    def sweep(
        self, density: Density, particles: Particles, rng: np.random.Generator
    ) -> tuple[Particles, float, float]:
        """The moved particles, and the shares that accepted the jump and the Langevin steps."""
        particles, jumped = self.jump(density, particles, rng)
        particles, glided = self.glide(density, particles, rng, self.leapfrogs)
        return particles, jumped, glided

    def jump(
        self, density: Density, particles: Particles, rng: np.random.Generator
    ) -> tuple[Particles, float]:
        proposed = density.at(self.mixture.sample(len(particles.x), rng))
        odds = self.mixture.log_prob(particles.x) - self.mixture.log_prob(proposed.x)
        return _metropolis(particles, proposed, odds, rng)

    def glide(
        self, density: Density, particles: Particles, rng: np.random.Generator, leapfrogs: int = 1
    ) -> tuple[Particles, float]:
        """Langevin steps that keep their momentum until one Metropolis test at the end."""
        factor, count = self._factor, len(particles.x)
        low, high = np.log(_STEP_RANGE)
        steps = singles(self.step * np.exp(rng.uniform(low, high, (count, 1))))
        initial = rng.standard_normal(particles.x.shape, np.float32)
        momentum, proposed = initial + steps / 2 * (particles.gradient @ factor), particles
        for left in reversed(range(leapfrogs)):
            # A path that blows up is rejected. Clipping it first keeps the arithmetic finite.
            proposed = density.at((proposed.x + steps * (momentum @ factor.T)).clip(-1e6, 1e6))
            momentum += (steps if left else steps / 2) * (proposed.gradient @ factor)
        odds = np.einsum("ib,ib->i", initial - momentum, initial + momentum) / 2
        return _metropolis(particles, proposed, odds, rng)


def adapted(step: float, accepted: float) -> float:
    return min(step * math.exp(1.5 * (accepted - ACCEPTANCE)), 3.0)


def _metropolis(
    current: Particles, proposed: Particles, odds: Singles, rng: np.random.Generator
) -> tuple[Particles, float]:
    threshold = -rng.standard_exponential(len(odds), np.float32)
    accepted = proposed.log_density - current.log_density + odds > threshold
    return current.where(accepted, proposed), float(accepted.mean())


def resample(log_weights: Floats, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: the rows to keep."""
    edges = np.cumsum(np.exp(log_weights - log_weights.max(), dtype=float))
    points = (np.arange(len(edges)) + rng.random()) * (edges[-1] / len(edges))
    return np.searchsorted(edges, points).clip(max=len(edges) - 1)
