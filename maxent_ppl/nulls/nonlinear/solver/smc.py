"""Particles that follow a changing density, and the MCMC kernel that is adapted to them."""

import math
from dataclasses import replace

import numpy as np

from maxent_ppl.support.activations import ODD
from maxent_ppl.support.types import Floats

from .density import Density, DualVector, Particles
from .mixture import Mixture
from .moves import Kernel, adapted, resample
from .newton import log_sum_exp
from .problem import Problem
from .tails import distant_modes

_MAX_COMPONENTS = 32  # of the fitted mixture
_PARTICLES_PER_PARAMETER = 3  # the fewest with which a component is fitted
_NEW_COMPONENTS = 4  # at each refit, or up to twice as many while there is room

# The weights with which further parts are blended into the proposal.
_WIDENED_SHARE = 0.1  # a wider copy of the fitted mixture
_DISTANT_SHARE = 0.05  # the modes that `distant_modes` found
_GAUSSIAN_SHARE = 0.04  # the Gaussian exp(-Σ β x²)


class ParticleSystem:
    """A population of particles, which starts from the standard Gaussian.

    No attribute is changed in place, so a shallow copy is a snapshot.

    Attributes:
        furthest_peak: The distance from the origin of the furthest mode found so far.
        watched_radius: If a mode appears beyond this radius, the density is confined to it from
            then on.
    """

    def __init__(self, problem: Problem, particles: int, rng: np.random.Generator) -> None:
        self.rng = rng
        self.density, size = Density(problem, DualVector.gaussian(problem)), problem.incoming
        self.kernel = Kernel(Mixture.centred(np.ones(size)), np.eye(size), 1.5 * size**-0.15)
        self.particles = self.kernel.start(self.density, particles, rng)
        self._bulk = self.kernel.mixture
        self._distant_modes: Mixture | None = None
        self.furthest_peak, self.watched_radius = 0.0, np.inf

    @property
    def problem(self) -> Problem:
        return self.density.problem

    def sweep(self) -> float:
        """Move the particles, and return the acceptance rate of the HMC step."""
        self.particles, _, accepted = self.kernel.sweep(self.density, self.particles, self.rng)
        return accepted

    def follow(self, multipliers: DualVector, change: Floats, *, relift: bool) -> None:
        """Resample the particles for new multipliers.

        Args:
            change: What the new multipliers add to each particle's log density.
            relift: Whether to adjust the oversampling of the tails too.
        """
        x, lift, log_weights = self.particles.x, self.density.lift, change - self.particles.lift
        if relift:
            weights = np.exp(log_weights - log_sum_exp(log_weights))
            lift = lift.refitted(x, weights, self.problem.radius)
        self.density = Density(self.problem, multipliers, lift)
        self.particles = self.density.at(x[resample(log_weights + lift.at(x)[0], self.rng)])

    def adapt(self) -> None:
        """Fit the kernel to the particles, and move them."""
        bulk = _refitted_bulk(
            self._bulk, self.density, self.particles, self.kernel.mixture, self.rng
        )
        mixture = _proposal_from(bulk, self.density, self._distant_modes)
        self._bulk, self.kernel = bulk, Kernel(mixture, bulk.pooled_covariance, self.kernel.step)
        self.kernel = replace(self.kernel, step=adapted(self.kernel.step, self.sweep()))

    def search_tails(self) -> None:
        """Look for modes beyond the particles. The next kernel will propose jumps to them."""
        self._distant_modes = distant_modes(self.density, self.kernel, self.particles, self.rng)
        if self._distant_modes is not None:
            self.furthest_peak = max(
                self.furthest_peak, *np.linalg.norm(self._distant_modes.means, axis=1)
            )
            if self.furthest_peak > self.watched_radius:
                self._confine(self.watched_radius)

    def _confine(self, radius: float) -> None:
        self.watched_radius, self._distant_modes = np.inf, None
        self.density = replace(self.density, problem=replace(self.problem, radius=radius))
        inside = np.isfinite(self.density.at(self.particles.x).log_density)
        kept = resample(np.where(inside, 0, -np.inf), self.rng)
        self.particles = self.density.at(self.particles.x[kept])


def _refitted_bulk(
    bulk: Mixture,
    density: Density,
    particles: Particles,
    proposal: Mixture,
    rng: np.random.Generator,
) -> Mixture:
    """Refit `bulk`, the mixture that covers the particles.

    The fit favours the particles that `proposal` covers worst, since chains would stick there.
    """
    count, size = particles.x.shape
    log_ratio = particles.log_density - proposal.log_prob(particles.x)
    x = density.problem.orbits.scramble(particles.x, rng)
    log_ratio = (log_ratio - np.median(log_ratio)).clip(-4, 8)
    if density.problem.activation in ODD:  # modes come in pairs ±x, and one of each is enough
        flipped = bulk.log_prob(-x) - bulk.log_prob(x) > rng.logistic(size=count)
        x = np.where(flipped[:, None], -x, x)
    affordable = count // (_PARTICLES_PER_PARAMETER * size * (size + 3) // 2)
    most = min(max(affordable, 2), _MAX_COMPONENTS)
    new = max(min(_NEW_COMPONENTS, most // 4), min(most - len(bulk.weights), 2 * _NEW_COMPONENTS))
    seeds = x[np.argsort(-2 * log_ratio - rng.gumbel(size=count))[:new]]
    return bulk.refitted(x, np.exp(log_ratio * min(2.5 / size, 0.5)), seeds, most)


def _proposal_from(bulk: Mixture, density: Density, distant: Mixture | None) -> Mixture:
    """Add wider components to `bulk`, so that jumps can reach the tails."""
    widened = bulk.widened(1 + 3 / math.sqrt(density.problem.incoming))
    mixture = bulk.blended(widened, _WIDENED_SHARE)
    if distant is not None:
        mixture = mixture.blended(distant, _DISTANT_SHARE)
    if density.problem.activation in ODD:
        mixture = mixture.mirrored()
    # This Gaussian is the density itself wherever a bounded activation saturates.
    return mixture.blended(Mixture.centred(0.5 / density.beta.astype(float)), _GAUSSIAN_SHARE)
