"""p(x) ∝ exp(-Σ β x² + Σ f(x)² / 4α), with f = λᵀ a(x): the outgoing weights integrated out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from maxent_ppl.support.types import Floats

from .blocks import Singles, activate, over_blocks, singles, slope
from .lift import Lift
from .problem import Problem

_NARROW = 64  # columns, up to which one product costs less than another pass over the activations


class Multipliers(NamedTuple):
    """α (outgoing,), β (groups,) and λ (probes, outgoing); or a step or a gradient in them."""

    alpha: Floats
    beta: Floats
    lam: Floats

    @classmethod
    def gaussian(cls, problem: Problem) -> Self:
        groups = problem.membership.shape[1]
        return cls(np.full(problem.outgoing, 0.5), np.full(groups, 0.5), 0 * problem.targets)

    def plus(self, step: "Multipliers", length: float = 1.0) -> "Multipliers":
        return Multipliers(*(own + length * other for own, other in zip(self, step, strict=True)))

    def dot(self, other: "Multipliers") -> float:
        return float(sum(np.vdot(a, b) for a, b in zip(self, other, strict=True)))


class Particles(NamedTuple):
    """Incoming weights x, and what the density says of them.

    Attributes:
        log_density: log p(x) + `lift`, with its `gradient`.
        mean: f / 2α, the mean of w given x.
    """

    x: Singles
    log_density: Singles
    gradient: Singles
    mean: Singles
    lift: Singles

    @property
    def weights(self) -> Singles:
        """They sum to 1, and undo the lift."""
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
    multipliers: Multipliers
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
        """The mean of w and the gradient of Σ f²/4α, by way of the gradient of each f."""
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
        """As `_narrow`, in two passes."""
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

    def at(self, x: Singles) -> Particles:
        problem, alpha = self.problem, self.multipliers.alpha
        narrow = problem.outgoing == 1 or problem.outgoing * problem.incoming <= _NARROW
        mean, pull = (self._narrow if narrow else self._wide)(x, singles(1 / (2 * alpha)))
        squares = np.square(x)
        lift, rise = self.lift.at(x)
        log_density = np.square(mean) @ singles(alpha) - squares @ self.beta + lift
        if np.isfinite(problem.radius):
            log_density[squares.sum(1) >= problem.radius**2] = -np.inf
        return Particles(x, log_density, pull + (rise[:, None] - 2 * self.beta) * x, mean, lift)

    def moments(self, particles: Particles) -> Multipliers:
        """Means of w², of x² summed within groups, and of w a(x), with w integrated out."""
        problem, weights = self.problem, particles.weights
        return Multipliers(
            weights @ np.square(particles.mean) + 0.5 / self.multipliers.alpha,
            weights @ np.square(particles.x) @ problem.membership,
            problem.total(particles.x, weights[:, None] * particles.mean),
        )
