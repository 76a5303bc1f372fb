"""The constraints in standard units, for given responses or for a task."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.activations import ACTIVATIONS
from ..support.checks import Floats
from .blocks import Singles, activate, over_blocks, singles


class Orbits(NamedTuple):
    """Symmetries of a task, which its solution shares. Using them divides the noise by their count.

    Attributes:
        mirrored: This many leading incoming weights may change sign along with the outgoing one.
        shifts: The incoming weights are two rows of this length, which may be rolled together.
    """

    mirrored: int = 0
    shifts: int = 1

    @property
    def signs(self) -> Floats:
        """What each symmetry does to the outgoing weight."""
        return np.repeat([1.0, -1.0] if self.mirrored else [1.0], self.shifts)

    def apply(self, index: int, vectors: Floats) -> Floats:
        flipped, shift = divmod(index, self.shifts)
        if shift:
            vectors = np.roll(vectors.reshape(-1, 2, self.shifts), shift, -1).reshape(vectors.shape)
        if flipped:
            vectors = np.hstack([-vectors[:, : self.mirrored], vectors[:, self.mirrored :]])
        return vectors

    def expand(self, probes: Floats) -> Floats:
        return np.vstack([self.apply(index, probes) for index in range(len(self.signs))])

    def scramble(self, particles: Singles, rng: np.random.Generator) -> Singles:
        """Each particle under a random symmetry."""
        chosen, result = rng.integers(len(self.signs), size=len(particles)), particles.copy()
        for index in range(1, len(self.signs)):
            result[chosen == index] = self.apply(index, particles[chosen == index])
        return result

    def groups(self, incoming: int) -> NDArray[np.intp]:
        """For each incoming weight, the multiplier β that it shares with others."""
        return np.arange(incoming) // self.shifts


@dataclass(frozen=True)
class Problem:
    """E[x²] = E[w²] = 1 and E[w a(x)] ≈ `targets`, where a(x) is φ(x·z) averaged over orbits.

    Attributes:
        probes: One z from each orbit, (probes, incoming).
        targets: (probes, outgoing).
        radius: The largest |x|.
    """

    probes: Floats
    targets: Floats
    activation: str
    radius: float
    orbits: Orbits = Orbits()

    @property
    def incoming(self) -> int:
        return self.probes.shape[1]

    @property
    def outgoing(self) -> int:
        return self.targets.shape[1]

    @cached_property
    def power(self) -> Floats:
        """What each outgoing weight's squared error is relative to."""
        power = np.sum(self.targets**2, axis=0)
        return np.where(power > 0, power, len(self.targets))

    @cached_property
    def all_probes(self) -> Singles:
        """(incoming, orbit × probes)."""
        return singles(self.orbits.expand(self.probes).T)

    @cached_property
    def membership(self) -> Floats:
        """(incoming, groups): which weights share a multiplier."""
        groups = self.orbits.groups(self.incoming)
        return np.eye(groups[-1] + 1)[groups]

    def spread(self, multipliers: Floats) -> Floats:
        """The multipliers of `all_probes`, from those of the orbits."""
        signs = self.orbits.signs
        return np.kron(signs[:, None] / len(signs), multipliers)

    def activity(self, x: Singles) -> Singles:
        """a(x) for one block of particles, (particles, probes)."""
        activity, signs = activate(self.activation, x @ self.all_probes), self.orbits.signs
        if len(signs) == 1:
            return activity
        return singles(signs / len(signs)) @ activity.reshape(len(x), len(signs), -1)

    def project(self, x: Singles, directions: Floats) -> Singles:
        """a(x) @ directions, (particles, directions)."""
        matrix = singles(directions)
        parts = over_blocks(lambda rows: self.activity(x[rows]) @ matrix, len(x), self.width)
        return np.vstack(parts)

    def total(self, x: Singles, weights: Singles) -> Floats:
        """a(x)ᵀ @ weights, (probes, columns)."""
        result = np.zeros((len(self.probes), weights.shape[1]))
        # In batches, so that the blocks' results never outgrow the activations themselves.
        step = max(2**27 // (self.width * weights.shape[1]), 4096)
        for start in range(0, len(x), step):
            result += self._total(x[start : start + step], weights[start : start + step])
        return result

    def _total(self, x: Singles, weights: Singles) -> Floats:
        def work(rows: slice) -> Singles:
            return self.activity(x[rows]).T @ weights[rows]

        return np.sum(over_blocks(work, len(x), self.width), axis=0, dtype=float)

    @property
    def width(self) -> int:
        return self.all_probes.shape[1]


def is_bounded(activation: str) -> bool:
    return math.isfinite(ACTIVATIONS[activation].bound)


def usual_radius(incoming: int) -> float:
    """Twelve standard deviations of |x|² above its mean under the Gaussian."""
    return math.sqrt(incoming + 12 * math.sqrt(2 * incoming))
