"""The density of the incoming weights, with the outgoing ones integrated out.

It is p(x) ∝ exp(-Σ β x² + Σ f(x)² / 4α), with f = λᵀ a(x) for the activations a(x) of `Problem`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Float32

from .blocks import Singles, activate, over_blocks, singles, slope
from .lift import Lift
from .problem import Problem

_NARROW = 64  # the largest outgoing × incoming for which `_narrow` is faster than `_wide`


class DualVector(NamedTuple):
    """A vector with one entry for each constraint: on E[w²], on E[x²], and on the responses.

    It holds the multipliers α, β and λ, or a step in them, or the gradient or moments that match
    them. Incoming weights that a symmetry exchanges form one group, and share one β.
    """

    alpha: Float[np.ndarray, " outgoing"]
    beta: Float[np.ndarray, " groups"]
    lam: Float[np.ndarray, "probes outgoing"]

    @classmethod
    def gaussian(cls, problem: Problem) -> Self:
        """The multipliers of independent standard normal weights."""
        groups = problem.membership.shape[1]
        return cls(np.full(problem.outgoing, 0.5), np.full(groups, 0.5), 0 * problem.targets)

    def plus(self, step: "DualVector", length: float = 1.0) -> "DualVector":
        return DualVector(*(own + length * other for own, other in zip(self, step, strict=True)))

    def dot(self, other: "DualVector") -> float:
        return float(sum(np.vdot(a, b) for a, b in zip(self, other, strict=True)))


class Particles(NamedTuple):
    """Samples of the incoming weights x, with the density evaluated at each.

    Attributes:
        log_density: The unnormalised log p(x), plus `lift`.
        gradient: The gradient of `log_density` in x.
        mean: The mean of w given x, which is f / 2α.
        lift: The log of the factor by which each particle is oversampled. See `Lift`.
    """

    x: Float32[np.ndarray, "particles incoming"]
    log_density: Float32[np.ndarray, " particles"]
    gradient: Float32[np.ndarray, "particles incoming"]
    mean: Float32[np.ndarray, "particles outgoing"]
    lift: Float32[np.ndarray, " particles"]

    @property
    def weights(self) -> Singles:
        """The normalised importance weights, which undo the lift."""
        weights = np.exp(self.lift.min() - self.lift)
        return weights / weights.sum()

    def take(self, rows: np.ndarray | slice) -> "Particles":
        return Particles(*(values[rows] for values in self))

    def where(self, accepted: np.ndarray, proposed: "Particles") -> "Particles":
        return Particles(
            *(
                np.where(accepted if old.ndim == 1 else accepted[:, None], new, old)
                for old, new in zip(self, proposed, strict=True)
            )
        )


@dataclass(frozen=True)
class Density:
    """The unnormalised density of the incoming weights at given multipliers."""

    problem: Problem
    multipliers: DualVector
    lift: Lift = field(default_factory=Lift)

    @cached_property
    def beta(self) -> Singles:
        return singles(self.problem.membership @ self.multipliers.beta)

    @cached_property
    def _readouts(self) -> list[tuple[Singles, Singles]]:
        """For each slab, λ (probes, outgoing) and λ_pr z_pb (probes, outgoing × columns)."""
        readouts, images = [], len(self.problem.orbits.signs)
        for slab in self.problem.slabs:
            lam = singles(self.multipliers.lam[slab.rows] * (slab.sign / images))
            pulls = lam[:, :, None] * slab.probes.T[:, None]
            readouts.append((lam, singles(pulls.reshape(len(lam), -1))))
        return readouts

    def _narrow(self, x: Singles, variance: Singles) -> tuple[Singles, Singles]:
        """Compute the mean of w and the gradient of Σ f²/4α in one pass, from each f's gradient."""
        problem, readouts, name = self.problem, self._readouts, self.problem.activation
        f = np.zeros((len(x), problem.outgoing), np.float32)
        gradients = np.zeros((*f.shape, problem.incoming), np.float32)

        def work(rows: slice) -> None:
            for slab, (lam, pulls) in zip(problem.slabs, readouts, strict=True):
                activity = drive = x[rows, slab.columns] @ slab.probes
                if name != "relu":
                    activity = activate(name, drive)
                    f[rows] += activity @ lam
                pull = slope(name, drive, activity) @ pulls
                gradients[rows, :, slab.columns] += pull.reshape(len(pull), problem.outgoing, -1)

        problem.over_slabs(work, len(x))
        if name == "relu":  # it is homogeneous, so f = x·∇f saves a pass over the activations
            f = np.einsum("irb,ib->ir", gradients, x)
        return f * variance, np.einsum("ir,irb->ib", f * variance, gradients)

    def _wide(self, x: Singles, variance: Singles) -> tuple[Singles, Singles]:
        """Compute the same as `_narrow` in two passes, which suits many outgoing weights."""
        problem, name, probes = self.problem, self.problem.activation, self.problem.all_probes
        lam = singles(problem.spread(self.multipliers.lam))
        mean, pull = np.empty((len(x), problem.outgoing), np.float32), np.empty(x.shape, np.float32)

        def work(rows: slice) -> None:
            drive = x[rows] @ probes
            activity = activate(name, drive)
            mean[rows] = activity @ lam * variance
            gains = slope(name, drive, activity)
            gains *= mean[rows] @ lam.T
            pull[rows] = gains @ probes.T

        over_blocks(work, len(x), problem.width)
        return mean, pull

    def at(self, x: Float32[np.ndarray, "particles incoming"]) -> Particles:
        """Evaluate the density at these points. It is zero outside the problem's radius."""
        problem, alpha = self.problem, self.multipliers.alpha
        narrow = problem.outgoing == 1 or problem.outgoing * problem.incoming <= _NARROW
        mean, pull = (self._narrow if narrow else self._wide)(x, singles(1 / (2 * alpha)))
        squares = np.square(x)
        lift, rise = self.lift.at(x)
        log_density = np.square(mean) @ singles(alpha) - squares @ self.beta + lift
        if np.isfinite(problem.radius):
            log_density[squares.sum(1) >= problem.radius**2] = -np.inf
        return Particles(x, log_density, pull + (rise[:, None] - 2 * self.beta) * x, mean, lift)

    def moments(self, particles: Particles) -> DualVector:
        """Estimate E[w²], E[x²] summed within groups, and E[w a(x)], with w integrated out."""
        problem, weights = self.problem, particles.weights
        return DualVector(
            weights @ np.square(particles.mean) + 0.5 / self.multipliers.alpha,
            weights @ np.square(particles.x) @ problem.membership,
            problem.total(particles.x, weights[:, None] * particles.mean),
        )


Multipliers = DualVector  # the name in older pickles
