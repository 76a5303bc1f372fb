"""MCMC moves for many particles at once: HMC within modes, and jumps between them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from .blocks import Singles, singles
from .density import Density, Particles
from .mixture import Mixture

ACCEPTANCE = 0.65  # the rate to which HMC adapts its step size
_ADAPTATION_RATE = 1.5  # the change of the log step size per unit of excess acceptance
_MAX_STEP_SIZE = 3.0
_TRAJECTORY_LENGTH = 1.5  # about a quarter period of a standard normal
_MAX_LEAPFROG_STEPS = 8
# Modes differ in width, so each particle scales the step size by its own log-uniform factor.
_STEP_RANGE = (0.35, 1.4)


@dataclass(frozen=True)
class Kernel:
    """The particles' MCMC kernel. One sweep is an independence jump, and then one HMC step.

    Attributes:
        mixture: The proposal for the jumps.
        covariance: The inverse mass matrix of HMC.
        step: The step size of HMC.
    """

    mixture: Mixture
    covariance: Float[np.ndarray, "incoming incoming"]
    step: float

    @property
    def num_leapfrog_steps(self) -> int:
        return min(max(round(_TRAJECTORY_LENGTH / self.step), 1), _MAX_LEAPFROG_STEPS)

    @cached_property
    def _factor(self) -> Singles:
        return singles(np.linalg.cholesky(self.covariance))

    def start(self, density: Density, count: int, rng: np.random.Generator) -> Particles:
        """Draw independent particles from the mixture, within the bound."""
        x = self.mixture.sample(count, rng)
        while (outside := np.square(x).sum(1) >= density.problem.radius**2).any():
            x[outside] = self.mixture.sample(outside.sum(), rng)
        return density.at(x)

    def sweep(
        self, density: Density, particles: Particles, rng: np.random.Generator
    ) -> tuple[Particles, float, float]:
        """Move the particles. Also returns the acceptance rates of the jump and of the HMC step."""
        particles, jump_accepted = self.jump(density, particles, rng)
        particles, hmc_accepted = self.hmc_step(density, particles, rng, self.num_leapfrog_steps)
        return particles, jump_accepted, hmc_accepted

    def jump(
        self, density: Density, particles: Particles, rng: np.random.Generator
    ) -> tuple[Particles, float]:
        proposed = density.at(self.mixture.sample(len(particles.x), rng))
        log_correction = self.mixture.log_prob(particles.x) - self.mixture.log_prob(proposed.x)
        return _metropolis(particles, proposed, log_correction, rng)

    def hmc_step(
        self,
        density: Density,
        particles: Particles,
        rng: np.random.Generator,
        num_leapfrog_steps: int = 1,
    ) -> tuple[Particles, float]:
        """Take one step of HMC. With a single leapfrog step, it is Metropolis-adjusted Langevin."""
        factor, count = self._factor, len(particles.x)
        low, high = np.log(_STEP_RANGE)
        steps = singles(self.step * np.exp(rng.uniform(low, high, (count, 1))))
        initial = rng.standard_normal(particles.x.shape, np.float32)
        momentum, proposed = initial + steps / 2 * (particles.gradient @ factor), particles
        for left in reversed(range(num_leapfrog_steps)):
            # A path that blows up is rejected. Clipping it first keeps the arithmetic finite.
            proposed = density.at((proposed.x + steps * (momentum @ factor.T)).clip(-1e6, 1e6))
            momentum += (steps if left else steps / 2) * (proposed.gradient @ factor)
        log_correction = np.einsum("ib,ib->i", initial - momentum, initial + momentum) / 2
        return _metropolis(particles, proposed, log_correction, rng)


def adapted(step: float, accepted: float) -> float:
    """Move the step size toward the one that has the target acceptance rate."""
    return min(step * math.exp(_ADAPTATION_RATE * (accepted - ACCEPTANCE)), _MAX_STEP_SIZE)


def _metropolis(
    current: Particles, proposed: Particles, log_correction: Singles, rng: np.random.Generator
) -> tuple[Particles, float]:
    threshold = -rng.standard_exponential(len(log_correction), np.float32)
    accepted = proposed.log_density - current.log_density + log_correction > threshold
    return current.where(accepted, proposed), float(accepted.mean())


def resample(
    log_weights: Float[np.ndarray, " particles"], rng: np.random.Generator
) -> Int[np.ndarray, " particles"]:
    """Choose the indices of the particles to keep, by systematic resampling."""
    edges = np.cumsum(np.exp(log_weights - log_weights.max(), dtype=float))
    points = (np.arange(len(edges)) + rng.random()) * (edges[-1] / len(edges))
    return np.searchsorted(edges, points).clip(max=len(edges) - 1)
