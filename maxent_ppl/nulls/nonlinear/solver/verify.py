"""The finished multipliers, tried on new chains: the constraints, log Z, and the error of each."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from maxent_ppl.support.types import Floats

from .averages import GROUPS, Averages, groups_of
from .blocks import Singles
from .density import Density, Multipliers, Particles
from .fit import Fit, Noise
from .moves import Kernel
from .problem import Problem, is_bounded
from .solution import Estimate, Solution, new_chains, unlifted
from .tails import steepest_tail

_KEPT_NUMBERS = 2**19
MOST_MEMORY = 50  # sweeps
# What Newton's inexact steps leave even without noise: of the squared error, and of a variance.
_LEAST_ERRORS = 2e-3, 1e-4


def memory_of(fit: Fit) -> int:
    """The sweeps after which the slowest of the particles' statistics has a correlation of 0.2.

    `MOST_MEMORY` means that they never got there.
    """

    def statistics(particles: Particles) -> Floats:
        x = fit.problem.orbits.scramble(particles.x, fit.rng)  # as the sampler does at its end
        weights = np.hstack([x, fit.density.at(x).mean])
        values = np.column_stack(
            [weights, weights**2, particles.log_density - particles.lift]
        ).astype(float)
        values = (values - particles.weights @ values) * particles.weights[:, None]
        return values / (values.std(0) + 1e-30)

    moving = fit.particles.take(fit.rng.permutation(len(fit.particles.x))[:2048])
    start = statistics(moving)
    for sweeps in range(1, MOST_MEMORY):
        moving, _, _ = fit.kernel.sweep(fit.density, moving, fit.rng)
        fit.tick(fit.aim)
        if np.mean(start * statistics(moving), axis=0).max() < 0.2:
            return sweeps
    return MOST_MEMORY


def verified(fit: Fit, noise: Noise, burn_in: int, fresh: Problem | None = None) -> Solution:
    """Measure the fit on chains that had no part in it, and on `fresh` probes if there are any.

    Errors include the noise of the fit itself.
    """
    density, kernel, rng, count = fit.density, fit.kernel, fit.rng, len(fit.particles.x)
    problem = fresh or fit.problem
    probed, averages = Density(problem, density.multipliers), None
    particles, odds, lifts = new_chains(density, kernel, burn_in, count, rng), [], []
    kept: list[Singles] = []
    sweeps = max(noise.sweeps // 2, 4)
    keep = min(max(_KEPT_NUMBERS // particles.x.size, 1), sweeps, 8)
    for sweep in range(sweeps):
        if sweep:
            particles, _, _ = kernel.sweep(density, particles, rng)
        latest = Averages.of(probed, particles)
        averages = latest if averages is None else averages + latest
        if sweep % (sweeps // keep) == 0 and len(kept) < keep:
            kept.append(unlifted(particles, rng).x)
        if sweep % max(sweeps // 8, 1) == 0:
            odds.append(particles.log_density - kernel.mixture.log_prob(particles.x))
            lifts.append(particles.lift)
        fit.tick(fit.aim)
    assert averages is not None
    both = math.sqrt(1 + sweeps / noise.sweeps)
    misses, spread = averages.squared_misses(problem.targets)
    if fresh is not None:  # the stimuli are a sample too
        spread = np.hypot(spread, misses.std(0) * math.sqrt(len(misses)))
    log_partition = log_partition_of(density, kernel, np.array(odds), np.array(lifts), rng)
    spread = np.hypot(both * spread, _LEAST_ERRORS[0] * misses.sum(0))
    shares = problem.membership / problem.membership.sum(0)
    mean, variance = averages.mean, averages.variance
    unbounded = not is_bounded(problem.activation)
    return Solution(
        density,
        kernel,
        burn_in,
        np.vstack(kept),
        log_partition._replace(error=np.hypot(log_partition.error, noise.nats)),
        Estimate(misses.sum(0) / problem.power, spread / problem.power + noise.error),
        Estimate(shares @ mean.beta, both * shares @ np.sqrt(variance.beta)),
        Estimate(mean.alpha, both * np.sqrt(variance.alpha) + _LEAST_ERRORS[1]),
        steepest_tail(density, particles.x, rng) if unbounded else 0.0,
    )


def log_partition_of(
    density: Density, kernel: Kernel, odds: Floats, lifts: Floats, rng: np.random.Generator
) -> Estimate:
    """log Z of (x, w) by bridge sampling (Meng and Wong, 1996) between the density and the mixture.

    Args:
        odds: log density - log mixture along chains of the density, (sweeps, chains).
        lifts: The lift in those densities.
    """
    x = kernel.mixture.sample(odds.size, rng)
    proposed = (density.at(x).log_density - kernel.mixture.log_prob(x)).astype(float)
    odds = odds.astype(float)

    def imbalance(log_z: float) -> float:
        return expit(proposed - log_z).mean() - expit(log_z - odds).mean()

    log_z = brentq(imbalance, odds.min() - 100, max(odds.max(), proposed.max()) + 1)
    up, down = expit(proposed - log_z), expit(log_z - odds).mean(0)
    weights = np.exp(-lifts, dtype=float).mean(0)
    relative = weights / weights.mean() - down / down.mean()
    by_group = np.array([relative[rows].mean() for rows in groups_of(len(down))])
    error = math.sqrt(up.var() / up.mean() ** 2 / len(up) + by_group.var(ddof=1) / GROUPS)
    outgoing = np.log(math.pi / density.multipliers.alpha).sum() / 2
    return Estimate(np.array(log_z + math.log(weights.mean()) + outgoing), np.array(error))


def entropy_of(multipliers: Multipliers, log_partition: float, moments: Multipliers) -> float:
    """log Z less the mean exponent, at these means of w², x² and w a(x)."""
    return log_partition + multipliers.dot(moments._replace(lam=-moments.lam))


def required_moments(fit: Fit) -> Multipliers:
    """With these, `entropy_of` is the dual, which errors in the multipliers hardly move."""
    problem, lam = fit.problem, fit.density.multipliers.lam
    lengths = np.linalg.norm(lam, axis=0) + 1e-300
    reached = problem.targets - np.sqrt(fit.aim * problem.power) * lam / lengths
    return Multipliers(np.ones(problem.outgoing), problem.membership.sum(0), reached)


def rough_information(fit: Fit) -> Estimate:
    """From the fit's own particles, with no averaging. Their noise biases it by under its error."""
    x, odds, _, _, lifts = fit.particles
    odds = odds - fit.kernel.mixture.log_prob(x)
    log_z = log_partition_of(fit.density, fit.kernel, odds[None], lifts[None], fit.rng)
    gaussian = (fit.problem.incoming + fit.problem.outgoing) * math.log(2 * math.pi * math.e) / 2
    entropy = entropy_of(fit.density.multipliers, float(log_z.value), required_moments(fit))
    return Estimate(np.array(gaussian - entropy), np.hypot(log_z.error, fit.dimension / len(x) / 2))


def probe_error(density: Density, tolerance: float, group: int = 1) -> float:
    """The entropy's standard error, were the probes a sample, in independent groups of this size.

    The dual's derivative in the weight of a probe is that probe's share of the squared error, less
    its share of what is allowed, times the constraint's multiplier.
    """
    problem, lam = density.problem, density.multipliers.lam
    lengths = np.linalg.norm(lam, axis=0) + 1e-300
    allowed = np.where(problem.targets.any(0), problem.targets**2, 1) / problem.power
    pulls = ((lam / lengths) ** 2 - allowed) @ (lengths * np.sqrt(tolerance * problem.power) / 2)
    return float(np.linalg.norm(pulls.reshape(-1, group).sum(1)))
