"""Fits the multipliers by Newton steps, which a population of particles follows.

A tolerance on the responses is met through a ridge penalty τ on λ; `newton` explains how.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.errors import ConvergenceError
from maxent_ppl.support.types import Floats

from .averages import Averages
from .blocks import singles
from .density import Density, DualVector
from .newton import Curvature, features_of, log_sum_exp, shortened
from .problem import Problem
from .smc import ParticleSystem

MAX_ROUNDS = 120
_MAX_POLISHING_STEPS = 12
_TIGHTENING = 0.4  # the factor by which the error aimed at shrinks in one round
_MAX_ALPHA = 2e3  # beyond this, w is a function of x to within 2%, and the search is diverging
_MIN_BETA = 1e-5  # β is halved at each step for as long as a weight's variance stays too small
_EIGENBASIS_ROUNDS = 2  # between updates of the Hessian's eigenbasis
_TAIL_SEARCH_ROUNDS = 3  # between searches for distant modes
_DECREMENT_FLOOR = 0.05  # a Newton decrement below this is always negligible
_DECREMENT_NOISE = 4  # noise adds this many times the effective multipliers per particle to it
_DAMPED_DECREMENT = 0.1  # a step that is noise is halved if its decrement is above this
_VARIANCE_SLACK = 0.02  # by which a variance may miss during the approach, beyond its noise
_VARIANCE_ERRORS = 3  # the standard errors that count as that noise
_TOLERANCE_SLACK = 1.1  # the approach ends within this multiple of the tolerance
_FINAL_STEP_LENGTH = 0.6  # a step that is cut to this fraction or less cannot be the last
_RUNAWAY_NATS = 10  # see `_check_reach`; one more nat is allowed for each incoming weight
# Polishing averages until the noise is below these: in the squared error as a fraction of the
# tolerance, in each variance (squared), and in the dual (nats).
_NOISE_GOALS = (0.01, 0.003**2, 0.001)


def affordable_sweeps(problem: Problem) -> int:
    """How many sweeps a step may average over. It is fewer with more probes, which cost more."""
    return 2**15 // (problem.width + 512)


class Noise(NamedTuple):
    """The Monte Carlo error that is left in the fitted multipliers.

    Attributes:
        error: The relative squared error that it adds to the responses.
        nats: How far it leaves the dual above its minimum.
        sweeps: The number of sweeps that were averaged.
    """

    error: Float[np.ndarray, " outgoing"]
    nats: float
    sweeps: int


class ParticleFit(ParticleSystem):
    """The state of the Newton iteration. It can be continued to a lower tolerance or more probes.

    Args:
        particles: The number of particles.
        tick: Called after every sweep, with the relative error that is being aimed at.
        ridge: If given, α and β stay fixed, and the fit ends at this ridge and not at a tolerance.
            That gives the Bayesian posterior.

    Attributes:
        aim: The relative squared error at which the next step aims.
        features: The leading eigenvectors of the Hessian in λ.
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
        """The relative squared errors that these multipliers imply: those of the residual τλ."""
        return np.sum((self.ridge * self.density.multipliers.lam) ** 2, axis=0) / self.problem.power

    def approach(self, tolerance: float, most_rounds: int = MAX_ROUNDS) -> None:
        """Lower the aim in stages to `tolerance`, and step until only noise is left to correct."""
        self.aim = max(self.aim * _TIGHTENING, tolerance)
        for _ in range(most_rounds):
            if self._rounds % _EIGENBASIS_ROUNDS == 0:
                self._refresh_features()
            self._rounds += 1
            averages = Averages.of(self.density, self.particles)
            curvature = Curvature(self.density, self.particles, self.features)
            step, decrement = self._newton(curvature, averages.mean)
            self.dimension = curvature.dimension(self.ridge)
            noise = _DECREMENT_NOISE * self.dimension / len(self.particles.x)
            within_noise = decrement < _DECREMENT_FLOOR + noise
            done = within_noise and self._arrives(step, tolerance) and self._has_variances(averages)
            # Where the step is mostly noise, half of it does as much good and less harm.
            damped = within_noise and decrement > _DAMPED_DECREMENT
            length = self._take(step, decrement, length=0.5 if damped else 1.0, relift=True)
            if done or self._rounds % _TAIL_SEARCH_ROUNDS == 0:
                self.search_tails()
            self.adapt()
            self._check_reach(averages, tolerance)
            if done:
                return
            if (length >= 0.5 or within_noise) and (self.errors <= 2 * self.aim).all():
                self.aim = max(self.aim * _TIGHTENING, tolerance)
        raise self._out_of_reach(tolerance)

    def polish(self, most_sweeps: int) -> Noise:
        """Take steps on gradients averaged over ever more sweeps, until their noise is small.

        A step can be the last only if noise explains its length. After a longer one, rare neurons
        may still be growing in number.
        """
        sweeps, explained, groups = 2, 0.0, self.problem.membership.sum(0)
        self._refresh_features()
        for _ in range(_MAX_POLISHING_STEPS):
            averages = self._averaged(sweeps)
            curvature = Curvature(self.density, self.particles, self.features)
            step, decrement = self._newton(curvature, averages.mean)
            noise = averages.noise._replace(lam=-averages.noise.lam)
            noise_step = curvature.solve(noise, self.ridge, lambda_only=bool(self.fixed_ridge))
            nats = -noise.dot(noise_step) / 2
            least = curvature.dimension(self.ridge) / (2 * sweeps * len(self.particles.x))
            steady = explained and decrement / 2 < 3 * (max(nats, least) + explained)
            explained, variance = max(nats, least), averages.variance
            error = variance.lam.sum(0) / self.problem.power
            spread = max(variance.alpha.max(), (variance.beta / groups**2).max())
            found = (error / self.errors.clip(self.aim)).max(), spread, nats
            wanted = min(sweeps * np.divide(found, _NOISE_GOALS).max(), most_sweeps)
            length = self._take(step, decrement, length=1.0, relift=not steady)
            mostly_taken = length > _FINAL_STEP_LENGTH
            if steady and mostly_taken and sweeps >= wanted:
                return Noise(error, nats, sweeps)
            if not steady:
                self.search_tails()
                self.adapt()
            sweeps = int(
                min(max(1.3 * wanted, sweeps, 4), (4 if mostly_taken else 1) * sweeps, most_sweeps)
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
        """Continue with a larger problem, whose first probes are the present ones."""
        lam, old = np.zeros_like(problem.targets), self.density.multipliers
        lam[: len(old.lam)] = old.lam
        self.ridge = self.ridge * len(lam) / len(old.lam)
        self.density = Density(problem, old._replace(lam=lam), self.density.lift)
        self.features = features_of(self.density, self.particles, self.ridge, self.rng)

    def overfit(self, fresh: Problem) -> float:
        """Measure how much larger the relative error is on `fresh` probes than on the fitted ones.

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

    def _newton(self, curvature: Curvature, moments: DualVector) -> tuple[DualVector, float]:
        """Compute the Newton step toward the aim, and its decrement: the dual's rate of descent."""
        if self.fixed_ridge:
            self.ridge = np.maximum(self.ridge * _TIGHTENING, self.fixed_ridge)
            step = curvature.solve(
                curvature.gradient(moments, self.ridge), self.ridge, lambda_only=True
            )
        else:
            step, self.ridge = curvature.step_to(moments, self.ridge, self.aim)
        return step, -curvature.gradient(moments, self.ridge).dot(step)

    def _has_variances(self, averages: Averages) -> bool:
        """Check the variances directly.

        An excess of rare, large neurons costs almost no entropy, so the decrement can miss it.
        """
        mean, variance = averages.mean, averages.variance
        misses = np.append(mean.alpha - 1, mean.beta - self.problem.membership.sum(0))
        errors = np.sqrt(np.append(variance.alpha, variance.beta))
        allowed = _VARIANCE_SLACK + _VARIANCE_ERRORS * errors
        return bool(self.fixed_ridge or (np.abs(misses) < allowed).all())

    def _arrives(self, step: DualVector, tolerance: float) -> bool:
        if self.fixed_ridge:
            return bool((self.ridge == self.fixed_ridge).all())
        residual = self.ridge * (self.density.multipliers.lam + step.lam)
        allowed = _TOLERANCE_SLACK * tolerance * self.problem.power
        return bool((np.sum(residual**2, axis=0) < allowed).all())

    def _take(self, step: DualVector, decrement: float, length: float, relift: bool) -> float:
        length, change = shortened(self.density, self.particles, step, decrement, length)
        self.follow(self.density.multipliers.plus(step, length), change, relift=relift)
        return length

    def _refresh_features(self) -> None:
        self.features = features_of(
            self.density, self.particles, self.ridge, self.rng, self.features
        )

    def _check_reach(self, averages: Averages, tolerance: float) -> None:
        """Raise an error if the multipliers are diverging, as they do for an unreachable target."""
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
        if beta.min() < _MIN_BETA and np.isfinite(problem.radius):
            raise ConvergenceError(
                f"Within the bound of {problem.radius:.3g} standard deviations, this function "
                "leaves an incoming weight no room for its variance. Raise bound or tolerance."
            )
        if shortfall > _RUNAWAY_NATS + problem.incoming or alpha.max() > _MAX_ALPHA:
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
