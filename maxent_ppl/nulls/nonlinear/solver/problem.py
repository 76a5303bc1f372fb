"""The constraints in standard units, for given responses or for a task."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Float32
from numpy.typing import NDArray

from maxent_ppl.support.activations import ACTIVATIONS
from maxent_ppl.support.types import Floats

from .blocks import Singles, activate, over_blocks, singles

_SLAB = 512  # probes
_FEW_COLUMNS = 7  # with more, BLAS uses its fast kernel only on blocks of half the size


class Orbits(NamedTuple):
    """The symmetries of a task, which its solution shares. Averaging over them reduces the noise.

    The *orbit* of a probe or a neuron is the set of its *images* under these symmetries.

    Attributes:
        mirrored: The number of leading incoming weights that may change sign together with the
            outgoing weight.
        shifts: The number of contexts, if they are interchangeable, and otherwise 1. The incoming
            weights then form two rows of this length, which may be shifted cyclically together.
    """

    mirrored: int = 0
    shifts: int = 1

    @property
    def signs(self) -> Floats:
        """The sign by which each symmetry multiplies the outgoing weight."""
        return np.repeat([1.0, -1.0] if self.mirrored else [1.0], self.shifts)

    def apply(self, index: int, vectors: Floats) -> Floats:
        """Apply the symmetry with this index to each row."""
        flipped, shift = divmod(index, self.shifts)
        if shift:
            vectors = np.roll(vectors.reshape(-1, 2, self.shifts), shift, -1).reshape(vectors.shape)
        if flipped:
            vectors = np.hstack([-vectors[:, : self.mirrored], vectors[:, self.mirrored :]])
        return vectors

    def expand(self, probes: Floats) -> Floats:
        """Stack the images of the probes under all the symmetries."""
        return np.vstack([self.apply(index, probes) for index in range(len(self.signs))])

    def scramble(self, particles: Singles, rng: np.random.Generator) -> Singles:
        """Apply a random symmetry to each particle."""
        chosen, result = rng.integers(len(self.signs), size=len(particles)), particles.copy()
        for index in range(1, len(self.signs)):
            result[chosen == index] = self.apply(index, particles[chosen == index])
        return result

    def groups(self, incoming: int) -> NDArray[np.intp]:
        """For each incoming weight, the index of its β. Symmetric weights share one."""
        return np.arange(incoming) // self.shifts


NO_SYMMETRY = Orbits()


class Slab(NamedTuple):
    """A block of probes under one symmetry, without the columns that are 0 throughout it.

    For a task, that leaves out every cue but one, which makes the products cheaper.

    Attributes:
        sign: The sign by which the symmetry multiplies the outgoing weight.
        rows: Which probes are in the block.
        columns: Which incoming weights they use.
    """

    sign: float
    rows: slice
    columns: NDArray[np.intp] | slice
    probes: Float32[np.ndarray, "columns rows"]


@dataclass(frozen=True)
class Problem:
    """The constraints E[x²] = E[w²] = 1 and E[w a(x)] ≈ `targets`.

    The activations a(x) are φ(x·z), averaged over the orbit of each probe z.

    Attributes:
        probes: One probe from each orbit.
        radius: The largest |x| that is allowed.
    """

    probes: Float[np.ndarray, "probes incoming"]
    targets: Float[np.ndarray, "probes outgoing"]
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
    def power(self) -> Float[np.ndarray, " outgoing"]:
        """The denominator of each relative squared error.

        Usually it is the squared targets' sum.
        """
        power = np.sum(self.targets**2, axis=0)
        return np.where(power > 0, power, len(self.targets))

    @cached_property
    def all_probes(self) -> Float32[np.ndarray, "incoming all_probes"]:
        """The images of all the probes, as columns."""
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
        """Run `work`, which loops over the `slabs`, on blocks of particles of a suitable size."""
        columns, width = self.slabs[0].probes.shape
        over_blocks(work, particles, width * (1 + (columns > _FEW_COLUMNS)), len(self.slabs))

    @cached_property
    def membership(self) -> Float[np.ndarray, "incoming groups"]:
        """A one-hot matrix that assigns each incoming weight to the group that shares its β."""
        groups = self.orbits.groups(self.incoming)
        return np.eye(groups[-1] + 1)[groups]

    def spread(self, multipliers: Floats) -> Floats:
        """Convert λ from one row for each orbit to one row for each of `all_probes`."""
        signs = self.orbits.signs
        return np.kron(signs[:, None] / len(signs), multipliers)

    def activity(
        self, x: Float32[np.ndarray, "particles incoming"]
    ) -> Float32[np.ndarray, "particles probes"]:
        """Compute a(x) for one block of particles."""
        if (images := len(self.orbits.signs)) == 1:
            return activate(self.activation, x @ self.all_probes)
        total = np.zeros((len(x), len(self.probes)), np.float32)
        for sign, rows, columns, probes in self.slabs:
            own, activity = total[:, rows], activate(self.activation, x[:, columns] @ probes)
            (np.add if sign > 0 else np.subtract)(own, activity, out=own)
        return np.multiply(total, 1 / images, out=total)

    def project(
        self,
        x: Float32[np.ndarray, "particles incoming"],
        directions: Float[np.ndarray, "probes directions"],
    ) -> Float32[np.ndarray, "particles directions"]:
        """Compute a(x) @ directions, without holding all of a(x)."""
        matrix = singles(directions)
        return np.vstack(self._over_activity(lambda _, activity: activity @ matrix, x))

    def total(
        self,
        x: Float32[np.ndarray, "particles incoming"],
        weights: Float32[np.ndarray, "particles columns"],
    ) -> Float[np.ndarray, "probes columns"]:
        """Compute a(x)ᵀ @ weights, without holding all of a(x)."""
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
        """The number of probes, counting all their images."""
        return self.all_probes.shape[1]


def is_bounded(activation: str) -> bool:
    return math.isfinite(ACTIVATIONS[activation].bound)


def usual_radius(incoming: int) -> float:
    """The default bound on |x|, at which |x|² is 12 standard deviations above its Gaussian mean."""
    return math.sqrt(incoming + 12 * math.sqrt(2 * incoming))
