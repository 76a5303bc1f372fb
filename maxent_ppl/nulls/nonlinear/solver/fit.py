"""The search for the multipliers: Newton steps, which a population of particles follows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from maxent_ppl.support.errors import ConvergenceError
from maxent_ppl.support.types import Floats

from .averages import Averages
from .blocks import singles
from .density import Density, Multipliers
from .newton import Curvature, features_of, log_sum_exp, shortened
from .problem import Problem
from .swarm import Swarm

MOST_ROUNDS = 120
_MOST_EPOCHS = 12
_TIGHTENING = 0.4  # of the error, from one round to the next
_MOST_ALPHA = 2e3  # w is then a function of x to within 2%
_LEAST_BETA = 1e-5  # steps halve it for as long as a weight's variance is too small
# What averaging aims for: a share of the tolerance, a squared error of each variance, and nats.
_NOISE_GOALS = (0.01, 0.003**2, 0.001)


class Noise(NamedTuple):
    """What finitely many particles leave in the multipliers.

    Attributes:
        error: The relative squared error that it adds, (outgoing,).
        nats: How far it leaves the dual above its minimum.
        sweeps: The number of sweeps that were averaged.
    """

    error: Floats
    nats: float
    sweeps: int


class Fit(Swarm):
    """The state of a search, which can be taken on to a smaller tolerance or more probes.

    Args:
        ridge: If given, the goal is this ridge in place of a tolerance, with α and β fixed.
        tick: Called after every sweep, with the relative error that is being aimed at.
    """

    def __init__(
        self,
        problem: Problem,
        particles: int,
        rng: np.random.Generator,
        tick: Callable[[float], object] = lambda aim: None,
        ridge: float | None = None,
    ) -> None:
        super().__init__(problem, particles, rng)
        self.tick, self.fixed_ridge = tick, ridge
        self.features = features_of(self.density, self.particles, np.array([np.inf]), rng)
        self.ridge = np.full(problem.outgoing, max(self.features.values[0], ridge or 1e-9))
        self.dimension = 0.0  # the effective number of multipliers
        self.aim, self._rounds, self._best = 1.0, 0, 1.0

    @property
    def errors(self) -> Floats:
        """The relative squared errors at which the multipliers aim: those of the residual τλ."""
        return np.sum((self.ridge * self.density.multipliers.lam) ** 2, axis=0) / self.problem.power

    def approach(self, tolerance: float, most_rounds: int = MOST_ROUNDS) -> None:
        """Tighten the aim to `tolerance`, and step until only noise is left to correct."""
        self.aim = max(self.aim * _TIGHTENING, tolerance)
        for _ in range(most_rounds):
            if self._rounds % 2 == 0:
                self._refresh_features()
            self._rounds += 1
            averages = Averages.of(self.density, self.particles)
            curvature = Curvature(self.density, self.particles, self.features)
            step, decrement = self._newton(curvature, averages.mean)
            self.dimension = curvature.dimension(self.ridge)
            quiet = decrement < 0.05 + 4 * self.dimension / len(self.particles.x)
            done = quiet and self._arrives(step, tolerance) and self._has_variances(averages)
            # Where the step is mostly noise, half of it does as much good and less harm.
            length = self._take(step, decrement, 0.5 if quiet and decrement > 0.1 else 1.0, True)
            if done or self._rounds % 3 == 0:
                self.scout()
            self.adapt()
            self._check_reach(averages, tolerance)
            if done:
                return
            if (length >= 0.5 or quiet) and (self.errors <= 2 * self.aim).all():
                self.aim = max(self.aim * _TIGHTENING, tolerance)
        raise self._out_of_reach(tolerance)

    def polish(self, most_sweeps: int) -> Noise:
        """Step on gradients averaged over ever more sweeps, until their noise is small enough.

        A step is final only if it is as short as noise explains: after a longer one, rare neurons
        may still be growing in number.
        """
        sweeps, explained, groups = 2, 0.0, self.problem.membership.sum(0)
        self._refresh_features()
        for _ in range(_MOST_EPOCHS):
            averages = self._averaged(sweeps)
            curvature = Curvature(self.density, self.particles, self.features)
            step, decrement = self._newton(curvature, averages.mean)
            noise = averages.noise._replace(lam=-averages.noise.lam)
            nats = -noise.dot(curvature.solve(noise, self.ridge, bool(self.fixed_ridge))) / 2
            least = curvature.dimension(self.ridge) / (2 * sweeps * len(self.particles.x))
            steady = explained and decrement / 2 < 3 * (max(nats, least) + explained)
            explained, variance = max(nats, least), averages.variance
            error = variance.lam.sum(0) / self.problem.power
            spread = max(variance.alpha.max(), (variance.beta / groups**2).max())
            found = (error / self.errors.clip(self.aim)).max(), spread, nats
            wanted = min(sweeps * np.divide(found, _NOISE_GOALS).max(), most_sweeps)
            whole = self._take(step, decrement, 1.0, not steady) > 0.6
            if steady and whole and sweeps >= wanted:
                return Noise(error, nats, sweeps)
            if not steady:
                self.scout()
                self.adapt()
            sweeps = int(
                min(max(1.3 * wanted, sweeps, 4), (4 if whole else 1) * sweeps, most_sweeps)
            )
        raise ConvergenceError(
            "The multipliers keep drifting: the particles move too slowly between the "
            "distribution's modes. Raise tolerance or particles, or lower bound."
        )

    def _averaged(self, sweeps: int) -> Averages:
        self.sweep()  # lets the particles forget the resampling, and the mixture's fit to them
        averages = Averages.of(self.density, self.particles)
        for _ in range(sweeps - 1):
            self.sweep()
            averages += Averages.of(self.density, self.particles)
        return averages

    def add_probes(self, problem: Problem) -> None:
        """Go on with a problem whose first probes are the present ones."""
        lam, old = np.zeros_like(problem.targets), self.density.multipliers
        lam[: len(old.lam)] = old.lam
        self.ridge = self.ridge * len(lam) / len(old.lam)
        self.density = Density(problem, old._replace(lam=lam), self.density.lift)
        self.features = features_of(self.density, self.particles, self.ridge, self.rng)

    def overfit(self, fresh: Problem) -> float:
        """By how much the relative error on `fresh` probes exceeds that on the fitted ones.

        A Newton step first fits the particles' noise, which would otherwise swamp the difference.
        """
        curvature = Curvature(self.density, self.particles, self.features)
        step, decrement = self._newton(curvature, self.density.moments(self.particles))
        length, change = shortened(self.density, self.particles, step, decrement)
        after = Density(self.problem, self.density.multipliers.plus(step, length))
        x, change = self.particles.x, change - self.particles.lift
        outgoing = singles(after.at(x).mean * np.exp(change - log_sum_exp(change))[:, None])
        known, new = (
            np.sum((one.total(x, outgoing) - one.targets) ** 2, axis=0) / one.power
            for one in (self.problem, fresh)
        )
        return float((new - known).max())

    def sweep(self) -> float:
        self.tick(self.aim)
        return super().sweep()

    def _newton(self, curvature: Curvature, moments: Multipliers) -> tuple[Multipliers, float]:
        """The step toward the aim, and the rate at which the dual falls along it."""
        if self.fixed_ridge:
            self.ridge = np.maximum(self.ridge * _TIGHTENING, self.fixed_ridge)
            step = curvature.solve(curvature.gradient(moments, self.ridge), self.ridge, True)
        else:
            step, self.ridge = curvature.step_to(moments, self.ridge, self.aim)
        return step, -curvature.gradient(moments, self.ridge).dot(step)

    def _has_variances(self, averages: Averages) -> bool:
        """Too many rare neurons cost almost no entropy, so the decrement does not show them."""
        mean, variance = averages.mean, averages.variance
        misses = np.append(mean.alpha - 1, mean.beta - self.problem.membership.sum(0))
        allowed = 0.02 + 3 * np.sqrt(np.append(variance.alpha, variance.beta))
        return bool(self.fixed_ridge or (np.abs(misses) < allowed).all())

    def _arrives(self, step: Multipliers, tolerance: float) -> bool:
        if self.fixed_ridge:
            return bool((self.ridge == self.fixed_ridge).all())
        residual = self.ridge * (self.density.multipliers.lam + step.lam)
        return bool((np.sum(residual**2, axis=0) < 1.1 * tolerance * self.problem.power).all())

    def _take(self, step: Multipliers, decrement: float, length: float, relift: bool) -> float:
        length, change = shortened(self.density, self.particles, step, decrement, length)
        self.follow(self.density.multipliers.plus(step, length), change, relift)
        return length

    def _refresh_features(self) -> None:
        self.features = features_of(
            self.density, self.particles, self.ridge, self.rng, self.features
        )

    def _check_reach(self, averages: Averages, tolerance: float) -> None:
        """Stop if the multipliers are running away."""
        problem, (alpha, beta, lam) = self.problem, self.density.multipliers
        misses, _ = averages.squared_misses(problem.targets)
        measured = np.maximum(misses.sum(0) / problem.power, self.errors)
        self._best = min(self._best, measured.max())
        if self.fixed_ridge:
            return
        # Any distribution that meets the constraints has a mean exponent of at least this.
        needed = np.vdot(lam, problem.targets) - alpha.sum() - beta @ problem.membership.sum(0)
        needed -= np.sqrt(tolerance * problem.power) @ np.linalg.norm(lam, axis=0)
        shortfall = needed - (self.particles.log_density - self.particles.lift).max()
        if beta.min() < _LEAST_BETA and np.isfinite(problem.radius):
            raise ConvergenceError(
                f"Within the bound of {problem.radius:.3g} standard deviations, this function "
                "leaves an incoming weight no room for its variance. Raise bound or tolerance."
            )
        if shortfall > 10 + problem.incoming or alpha.max() > _MOST_ALPHA:
            raise self._out_of_reach(tolerance)

    def _out_of_reach(self, tolerance: float) -> ConvergenceError:
        if self.fixed_ridge:
            return ConvergenceError(
                "The particles did not settle on the posterior. Raise temperature or "
                "prior_variance."
            )
        bound = ", the bound" if np.isfinite(self.problem.radius) else ""
        found = "the multipliers did not settle"
        if self._best > tolerance:
            found = f"the relative squared error fell to {self._best:.2g}, not {tolerance:.3g}"
        return ConvergenceError(
            f"The target seems out of reach at these variances: {found}. Raise the variances"
            f"{bound} or the tolerance. Check that equal probes have equal targets, and that the "
            "activation can give such responses: tanh and erf give only odd ones unless a probe "
            "has a constant entry."
        )
