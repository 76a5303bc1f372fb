"""The constraints in standard units, for given responses or for a task."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.types import Floats

from .blocks import Singles, activate, over_blocks, singles

_SLAB = 512  # probes
_FEW_COLUMNS = 7  # with more, BLAS keeps its quick kernel only for blocks of half the size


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


NO_SYMMETRY = Orbits()


class Slab(NamedTuple):
    """Some `rows` of the probes under one symmetry, without the entries that are 0 in them all.

    For a task, that leaves out every cue but one.

    Attributes:
        probes: (columns, rows).
    """

    sign: float
    rows: slice
    columns: NDArray[np.intp] | slice
    probes: Singles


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
    orbits: Orbits = NO_SYMMETRY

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
    def slabs(self) -> list[Slab]:
        slabs = []
        for index, sign in enumerate(self.orbits.signs):
            probes = self.orbits.apply(index, self.probes)
            for start in range(0, len(probes), _SLAB):
                used = probes[rows := slice(start, start + _SLAB)].any(0)
                columns = slice(None) if used.all() or not used.any() else np.flatnonzero(used)
                slabs.append(Slab(sign, rows, columns, singles(probes[rows, columns].T)))
        return slabs

    def over_slabs(self, work: Callable[[slice], None], particles: int) -> None:
        """`work` on blocks of particles, for which it goes through `slabs`."""
        columns, width = self.slabs[0].probes.shape
        over_blocks(work, particles, width * (1 + (columns > _FEW_COLUMNS)), len(self.slabs))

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
        if (images := len(self.orbits.signs)) == 1:
            return activate(self.activation, x @ self.all_probes)
        total = np.zeros((len(x), len(self.probes)), np.float32)
        for sign, rows, columns, probes in self.slabs:
            own, activity = total[:, rows], activate(self.activation, x[:, columns] @ probes)
            (np.add if sign > 0 else np.subtract)(own, activity, out=own)
        return np.multiply(total, 1 / images, out=total)

    def project(self, x: Singles, directions: Floats) -> Singles:
        """a(x) @ directions, (particles, directions)."""
        matrix = singles(directions)
        return np.vstack(self._over_activity(lambda _, activity: activity @ matrix, x))

    def total(self, x: Singles, weights: Singles) -> Floats:
        """a(x)ᵀ @ weights, (probes, columns)."""
        result = np.zeros((len(self.probes), weights.shape[1]))
        # In batches, so that the blocks' results never outgrow the activations themselves.
        step = max(2**27 // (self.width * weights.shape[1]), 4096)
        for start in range(0, len(x), step):
            result += self._total(x[start : start + step], weights[start : start + step])
        return result

    def _total(self, x: Singles, weights: Singles) -> Floats:
        parts = self._over_activity(lambda rows, activity: activity.T @ weights[rows], x)
        return np.sum(parts, axis=0, dtype=float)

    def _over_activity(
        self, work: Callable[[slice, Singles], Singles], x: Singles
    ) -> list[Singles]:
        images = len(self.orbits.signs)
        width = min(images, 2) * len(self.probes)
        return over_blocks(lambda rows: work(rows, self.activity(x[rows])), len(x), width, images)

    @property
    def width(self) -> int:
        return self.all_probes.shape[1]


def is_bounded(activation: str) -> bool:
    return math.isfinite(ACTIVATIONS[activation].bound)


def usual_radius(incoming: int) -> float:
    """Twelve standard deviations of |x|² above its mean under the Gaussian."""
    return math.sqrt(incoming + 12 * math.sqrt(2 * incoming))
