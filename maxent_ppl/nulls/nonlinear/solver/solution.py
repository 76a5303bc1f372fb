"""What the solver returns, in standard units: a density, its sampler, and its measurements."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from maxent_ppl.support.types import Floats

from .blocks import Singles
from .density import Density, Particles
from .moves import Kernel

_MOST_CHAINS = 2**15  # at a time
_RIM = 0.9  # of the radius


class Estimate(NamedTuple):
    """A Monte Carlo estimate, and its standard error."""

    value: Floats
    error: Floats


@dataclass(frozen=True)
class Solution:
    """A density with its sampler, and what new chains measured, all in standard units.

    Attributes:
        sweeps: Those after which a chain has forgotten its start in the kernel's mixture.
        draws: Incoming weights from those chains, several from each.
        misses: The relative squared error, (outgoing,).
        steepest: The largest q of `tails`; 0 for a bounded activation.
    """

    density: Density
    kernel: Kernel
    sweeps: int
    draws: Singles
    log_partition: Estimate
    misses: Estimate
    incoming_squares: Estimate
    outgoing_squares: Estimate
    steepest: float

    @property
    def rim_share(self) -> float:
        """Of the neurons, in the outermost tenth of the radius."""
        lengths = np.linalg.norm(self.draws, axis=1)
        return float(np.mean(lengths > _RIM * self.density.problem.radius))

    def sample(self, count: int, rng: np.random.Generator) -> Particles:
        """The ends of independent chains."""
        parts: list[Particles] = []
        while (left := count - sum(len(part.x) for part in parts)) > 0:
            chains = min(left + left // 4 + 16, _MOST_CHAINS)
            ends = new_chains(self.density, self.kernel, self.sweeps, chains, rng)
            parts.append(unlifted(ends, rng).take(slice(left)))
        return Particles(*map(np.concatenate, zip(*parts, strict=True)))


def new_chains(
    density: Density, kernel: Kernel, sweeps: int, count: int, rng: np.random.Generator
) -> Particles:
    particles = kernel.start(density, count, rng)
    for _ in range(sweeps):
        particles, _, _ = kernel.sweep(density, particles, rng)
    if len(density.problem.orbits.signs) == 1:
        return particles
    return density.at(density.problem.orbits.scramble(particles.x, rng))


def unlifted(particles: Particles, rng: np.random.Generator) -> Particles:
    """Rejection turns draws of the lifted density into draws of the density itself."""
    return particles.take(rng.standard_exponential(len(particles.x)) >= particles.lift)
