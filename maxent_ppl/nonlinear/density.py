"""p(x) ∝ exp(-Σ β x² + Σ f(x)² / 4α), with f = λᵀ a(x): the outgoing weights integrated out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..support.checks import Floats
from .blocks import Singles, activate, over_blocks, singles, slope
from .lift import Lift
from .problem import Problem

_PROBES_A_BLOCK = 512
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
        return Particles(*(field[rows] for field in self))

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
    lift: Lift = Lift()

    @cached_property
    def beta(self) -> Singles:
        return singles(self.problem.membership @ self.multipliers.beta)

    @cached_property
    def _readout(self) -> Singles:
        return singles(self.problem.spread(self.multipliers.lam))

    @cached_property
    def _pulls(self) -> Singles | None:
        """λ_pr z_pb, (probes, outgoing × incoming), if that is narrow."""
        probes = self.problem.all_probes.T
        if self.problem.outgoing * self.problem.incoming > _NARROW and self.problem.outgoing > 1:
            return None
        return singles((self._readout[:, :, None] * probes[:, None]).reshape(len(probes), -1))

    def at(self, x: Singles) -> Particles:
        problem, readout, pulls = self.problem, self._readout, self._pulls
        name, probes, alpha = problem.activation, problem.all_probes, self.multipliers.alpha
        variance = singles(1 / (2 * alpha))
        mean = np.zeros((len(x), problem.outgoing), np.float32)
        pull = np.zeros((len(x), (probes.T if pulls is None else pulls).shape[1]), np.float32)

        def narrow(rows: slice) -> None:
            assert pulls is not None
            for start in range(0, problem.width, _PROBES_A_BLOCK):
                part = slice(start, start + _PROBES_A_BLOCK)
                drive = x[rows] @ probes[:, part]
                activity = activate(name, drive)
                mean[rows] += activity @ readout[part]
                pull[rows] += slope(name, drive, activity) @ pulls[part]

        def wide(rows: slice) -> None:
            drive = x[rows] @ probes
            activity = activate(name, drive)
            mean[rows] = activity @ readout
            gains = slope(name, drive, activity)
            gains *= (mean[rows] * variance) @ readout.T
            pull[rows] = gains @ probes.T

        if pulls is None:
            over_blocks(wide, len(x), problem.width)
        else:
            over_blocks(narrow, len(x), min(problem.width, _PROBES_A_BLOCK))
        mean *= variance
        if pulls is not None:
            pull = np.einsum("ir,irb->ib", mean, pull.reshape(len(x), problem.outgoing, -1))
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
