"""The solver's result in standard units: a density, its MCMC kernel, and what was measured."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float32

from maxent_ppl.support.types import Floats

from .density import Density, Particles
from .moves import Kernel

_MAX_CHAINS = 2**15  # at a time
_RIM = 0.9  # a neuron beyond this fraction of the radius counts as close to the bound


class Estimate(NamedTuple):
    """A Monte Carlo estimate, and its standard error."""

    value: Floats
    error: Floats


@dataclass(frozen=True)
class VerifiedDensity:
    """A density with its MCMC kernel, and what new chains measured of it.

    Attributes:
        sweeps: The number of sweeps after which a chain has forgotten its start.
        draws: Incoming weights from those chains, several from each.
        misses: The relative squared error of the responses, for each outgoing weight.
        incoming_squares, outgoing_squares: E[x²] and E[w²], which should be 1.
        steepest: The result of `tails.steepest_tail`, or 0 for a bounded activation.
    """

    density: Density
    kernel: Kernel
    sweeps: int
    draws: Float32[np.ndarray, "neurons incoming"]
    log_partition: Estimate
    misses: Estimate
    incoming_squares: Estimate
    outgoing_squares: Estimate
    steepest: float

    @property
    def rim_share(self) -> float:
        """The fraction of the neurons that lie in the outermost tenth of the radius."""
        lengths = np.linalg.norm(self.draws, axis=1)
        return float(np.mean(lengths > _RIM * self.density.problem.radius))

    def sample(self, count: int, rng: np.random.Generator) -> Particles:
        """Draw `count` particles, each from the end of its own chain."""
        parts: list[Particles] = []
        while (left := count - sum(len(part.x) for part in parts)) > 0:
            chains = min(left + left // 4 + 16, _MAX_CHAINS)
            ends = new_chains(self.density, self.kernel, self.sweeps, chains, rng)
            parts.append(unlifted(ends, rng).take(slice(left)))
        return Particles(*map(np.concatenate, zip(*parts, strict=True)))


def new_chains(
    density: Density, kernel: Kernel, sweeps: int, count: int, rng: np.random.Generator
) -> Particles:
    """Start `count` chains from the kernel's mixture, run them, and return where they end."""
    particles = kernel.start(density, count, rng)
    for _ in range(sweeps):
        particles, _, _ = kernel.sweep(density, particles, rng)
    if len(density.problem.orbits.signs) == 1:
        return particles
    return density.at(density.problem.orbits.scramble(particles.x, rng))


def unlifted(particles: Particles, rng: np.random.Generator) -> Particles:
    """Convert draws of the lifted density to draws of the density itself, by rejection."""
    return particles.take(rng.standard_exponential(len(particles.x)) >= particles.lift)


Solution = VerifiedDensity  # the name in older pickles
