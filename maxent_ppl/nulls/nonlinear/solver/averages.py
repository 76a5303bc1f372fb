"""Moments averaged over sweeps, kept separately for groups of particles to give their errors."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .density import Density, DualVector, Particles

GROUPS = 32


def groups_of(count: int) -> list[slice]:
    return [slice(count * g // GROUPS, count * (g + 1) // GROUPS) for g in range(GROUPS)]


@dataclass(frozen=True)
class Averages:
    """The `Density.moments` of each of `GROUPS` independent groups, averaged over some sweeps.

    Attributes:
        groups: The moments, with a leading axis over the groups.
    """

    groups: DualVector
    sweeps: int = 1

    @classmethod
    def of(cls, density: Density, particles: Particles) -> "Averages":
        groups = groups_of(len(particles.x))
        each = [density.moments(particles.take(rows)) for rows in groups]
        # Weights normalised within each small group would bias the mean, so reweight the groups.
        weights = particles.weights
        shares = np.array([weights[rows].sum(dtype=float) for rows in groups])
        shares, fields = shares / shares.sum(), []
        for values in map(np.array, zip(*each, strict=True)):
            mean = np.tensordot(shares, values, 1)
            fields.append(mean + np.einsum("g,g...->g...", GROUPS * shares, values - mean))
        return cls(DualVector(*fields))

    def __add__(self, other: "Averages") -> "Averages":
        sweeps = self.sweeps + other.sweeps
        change = other.groups.plus(self.groups, -1)
        return Averages(self.groups.plus(change, other.sweeps / sweeps), sweeps)

    @property
    def mean(self) -> DualVector:
        return DualVector(*(field.mean(0) for field in self.groups))

    @property
    def variance(self) -> DualVector:
        """The Monte Carlo variance of each entry of `mean`."""
        return DualVector(*(field.var(0, ddof=1) / GROUPS for field in self.groups))

    @property
    def noise(self) -> DualVector:
        """A vector distributed like the error of `mean`: an alternating sum of the groups."""
        signs = np.resize([1, -1], GROUPS) / GROUPS
        return DualVector(*(np.tensordot(signs, field, 1) for field in self.groups))

    def squared_misses(
        self, targets: Float[np.ndarray, "probes outgoing"]
    ) -> tuple[Float[np.ndarray, "probes outgoing"], Float[np.ndarray, " outgoing"]]:
        """Estimate each response's squared error without bias, from products of different groups.

        Also returns the jackknife standard error of their sum over the probes.
        """
        misses = self.groups.lam - targets
        total, squares = misses.sum(0), np.square(misses).sum(0)
        without = np.sum((total - misses) ** 2 - squares + misses**2, axis=1)
        spread = without.std(0) / ((GROUPS - 1) * (GROUPS - 2)) * np.sqrt(GROUPS - 1)
        return (total**2 - squares) / (GROUPS * (GROUPS - 1)), spread
