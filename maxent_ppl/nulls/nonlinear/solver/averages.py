"""Moments averaged over sweeps, kept apart for groups of chains so that their noise is known."""

from dataclasses import dataclass

import numpy as np

from maxent_ppl.support.types import Floats

from .density import Density, Multipliers, Particles

GROUPS = 32


def groups_of(count: int) -> list[slice]:
    return [slice(count * g // GROUPS, count * (g + 1) // GROUPS) for g in range(GROUPS)]


@dataclass(frozen=True)
class Averages:
    """`Density.moments` with a leading axis of independent groups, over this many sweeps."""

    groups: Multipliers
    sweeps: int = 1

    @classmethod
    def of(cls, density: Density, particles: Particles) -> "Averages":
        groups = groups_of(len(particles.x))
        each = [density.moments(particles.take(rows)) for rows in groups]
        # Weights that were normalised within each small group would bias the mean.
        weights = particles.weights
        shares = np.array([weights[rows].sum(dtype=float) for rows in groups])
        shares, fields = shares / shares.sum(), []
        for values in map(np.array, zip(*each, strict=True)):
            mean = np.tensordot(shares, values, 1)
            fields.append(mean + np.einsum("g,g...->g...", GROUPS * shares, values - mean))
        return cls(Multipliers(*fields))

    def __add__(self, other: "Averages") -> "Averages":
        sweeps = self.sweeps + other.sweeps
        change = other.groups.plus(self.groups, -1)
        return Averages(self.groups.plus(change, other.sweeps / sweeps), sweeps)

    @property
    def mean(self) -> Multipliers:
        return Multipliers(*(field.mean(0) for field in self.groups))

    @property
    def variance(self) -> Multipliers:
        """Of each entry of `mean`."""
        return Multipliers(*(field.var(0, ddof=1) / GROUPS for field in self.groups))

    @property
    def noise(self) -> Multipliers:
        """One draw of the error of `mean`."""
        signs = np.resize([1, -1], GROUPS) / GROUPS
        return Multipliers(*(np.tensordot(signs, field, 1) for field in self.groups))

    def squared_misses(self, targets: Floats) -> tuple[Floats, Floats]:
        """Unbiased (E[w a] - y)², (probes, outgoing), and the jackknife error of their sums."""
        misses = self.groups.lam - targets
        total, squares = misses.sum(0), np.square(misses).sum(0)
        without = np.sum((total - misses) ** 2 - squares + misses**2, axis=1)
        spread = without.std(0) / ((GROUPS - 1) * (GROUPS - 2)) * np.sqrt(GROUPS - 1)
        return (total**2 - squares) / (GROUPS * (GROUPS - 1)), spread
