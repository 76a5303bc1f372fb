"""Particles that follow a changing density, and the kernel that they keep fitted to it."""

from dataclasses import replace

import numpy as np

from maxent_ppl.support.types import Floats

from .density import Density, Multipliers
from .mixture import Mixture
from .moves import Kernel, adapted, resample
from .newton import log_sum_exp
from .problem import Problem
from .proposal import proposal_from, refitted_bulk
from .tails import outposts


class Swarm:
    """It starts from the Gaussian. No attribute changes in place, so a shallow copy is a snapshot.

    Attributes:
        watched_radius: If the density grows a peak beyond this, it is confined to it from then on.
    """

    def __init__(self, problem: Problem, particles: int, rng: np.random.Generator) -> None:
        self.rng = rng
        self.density, size = Density(problem, Multipliers.gaussian(problem)), problem.incoming
        self.kernel = Kernel(Mixture.centred(np.ones(size)), np.eye(size), 1.5 * size**-0.15)
        self.particles = self.kernel.start(self.density, particles, rng)
        self._bulk = self.kernel.mixture
        self._outposts: Mixture | None = None
        self.furthest_peak, self.watched_radius = 0.0, np.inf

    @property
    def problem(self) -> Problem:
        return self.density.problem

    def sweep(self) -> float:
        """Move the particles, and return the share that accepted the Langevin steps."""
        self.particles, _, accepted = self.kernel.sweep(self.density, self.particles, self.rng)
        return accepted

    def follow(self, multipliers: Multipliers, change: Floats, relift: bool) -> None:
        """Resample for new multipliers, which add `change` to each particle's log density."""
        x, lift, log_weights = self.particles.x, self.density.lift, change - self.particles.lift
        if relift:
            weights = np.exp(log_weights - log_sum_exp(log_weights))
            lift = lift.refitted(x, weights, self.problem.radius)
        self.density = Density(self.problem, multipliers, lift)
        self.particles = self.density.at(x[resample(log_weights + lift.at(x)[0], self.rng)])

    def adapt(self) -> None:
        """Fit the kernel to the particles, and move them."""
        bulk = refitted_bulk(
            self._bulk, self.density, self.particles, self.kernel.mixture, self.rng
        )
        mixture = proposal_from(bulk, self.density, self._outposts)
        self._bulk, self.kernel = bulk, Kernel(mixture, bulk.pooled_covariance, self.kernel.step)
        self.kernel = replace(self.kernel, step=adapted(self.kernel.step, self.sweep()))

    def scout(self) -> None:
        """Look for peaks beyond the particles, which the next kernel will then propose."""
        self._outposts = outposts(self.density, self.kernel, self.particles, self.rng)
        if self._outposts is not None:
            self.furthest_peak = max(
                self.furthest_peak, *np.linalg.norm(self._outposts.means, axis=1)
            )
            if self.furthest_peak > self.watched_radius:
                self._confine(self.watched_radius)

    def _confine(self, radius: float) -> None:
        self.watched_radius, self._outposts = np.inf, None
        self.density = replace(self.density, problem=replace(self.problem, radius=radius))
        inside = np.isfinite(self.density.at(self.particles.x).log_density)
        kept = resample(np.where(inside, 0, -np.inf), self.rng)
        self.particles = self.density.at(self.particles.x[kept])
