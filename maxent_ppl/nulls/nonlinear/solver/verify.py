"""Measures the constraints and log Z of the final multipliers on new chains, with their errors."""

import math

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import expit

from maxent_ppl.support.types import Floats

from .averages import GROUPS, Averages, groups_of
from .blocks import Singles
from .density import Density, DualVector, Particles
from .fit import Noise, ParticleFit
from .moves import Kernel
from .problem import Problem, is_bounded
from .solution import Estimate, VerifiedDensity, new_chains, unlifted
from .tails import steepest_tail

_KEPT_NUMBERS = 2**19
MAX_DECORRELATION_SWEEPS = 50
_DECORRELATED = 0.2  # the autocorrelation below which a chain has forgotten its start
_DECORRELATION_PARTICLES = 2048
# Newton's steps are inexact even without noise, so the standard errors have floors.
_MISS_ERROR_FLOOR = 2e-3  # of the squared error, relative to itself
_VARIANCE_ERROR_FLOOR = 1e-4


def decorrelation_sweeps(fit: ParticleFit) -> int:
    """Count the sweeps until the particles' slowest statistic has decorrelated from its start.

    A result of `MAX_DECORRELATION_SWEEPS` means that it never did.
    """

    def statistics(particles: Particles) -> Floats:
        x = fit.problem.orbits.scramble(particles.x, fit.rng)  # as the sampler does at its end
        weights = np.hstack([x, fit.density.at(x).mean])
        values = np.column_stack(
            [weights, weights**2, particles.log_density - particles.lift]
        ).astype(float)
        values = (values - particles.weights @ values) * particles.weights[:, None]
        return values / (values.std(0) + 1e-30)

    moving = fit.particles.take(
        fit.rng.permutation(len(fit.particles.x))[:_DECORRELATION_PARTICLES]
    )
    start = statistics(moving)
    for sweeps in range(1, MAX_DECORRELATION_SWEEPS):
        moving, _, _ = fit.kernel.sweep(fit.density, moving, fit.rng)
        fit.tick(fit.aim)
        if np.mean(start * statistics(moving), axis=0).max() < _DECORRELATED:
            return sweeps
    return MAX_DECORRELATION_SWEEPS


def verified(
    fit: ParticleFit, noise: Noise, burn_in: int, fresh: Problem | None = None
) -> VerifiedDensity:
    """Measure the fit on new chains, and on `fresh` probes if any are given.

    The standard errors include the noise of the fit itself.
    """
    density, kernel, rng, count = fit.density, fit.kernel, fit.rng, len(fit.particles.x)
    problem = fresh or fit.problem
    probed, averages = Density(problem, density.multipliers), None
    particles, log_ratios, lifts = new_chains(density, kernel, burn_in, count, rng), [], []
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
            log_ratios.append(particles.log_density - kernel.mixture.log_prob(particles.x))
            lifts.append(particles.lift)
        fit.tick(fit.aim)
    assert averages is not None
    with_fit_noise = math.sqrt(1 + sweeps / noise.sweeps)
    misses, spread = averages.squared_misses(problem.targets)
    if fresh is not None:  # the stimuli are a sample too
        spread = np.hypot(spread, misses.std(0) * math.sqrt(len(misses)))
    log_partition = log_partition_of(density, kernel, np.array(log_ratios), np.array(lifts), rng)
    spread = np.hypot(with_fit_noise * spread, _MISS_ERROR_FLOOR * misses.sum(0))
    shares = problem.membership / problem.membership.sum(0)
    mean, variance = averages.mean, averages.variance
    unbounded = not is_bounded(problem.activation)
    return VerifiedDensity(
        density,
        kernel,
        sweeps=burn_in,
        draws=np.vstack(kept),
        log_partition=log_partition._replace(error=np.hypot(log_partition.error, noise.nats)),
        misses=Estimate(misses.sum(0) / problem.power, spread / problem.power + noise.error),
        incoming_squares=Estimate(
            shares @ mean.beta, with_fit_noise * shares @ np.sqrt(variance.beta)
        ),
        outgoing_squares=Estimate(
            mean.alpha, with_fit_noise * np.sqrt(variance.alpha) + _VARIANCE_ERROR_FLOOR
        ),
        steepest=steepest_tail(density, particles.x, rng) if unbounded else 0.0,
    )


def log_partition_of(
    density: Density,
    kernel: Kernel,
    log_ratios: Float[np.ndarray, "sweeps chains"],
    lifts: Float[np.ndarray, "sweeps chains"],
    rng: np.random.Generator,
) -> Estimate:
    """Estimate log Z of (x, w), by bridge sampling between the density and the kernel's mixture.

    See Meng and Wong (1996), "Simulating ratios of normalizing constants via a simple identity: a
    theoretical exploration", Statistica Sinica 6, 831-860.

    Args:
        log_ratios: The log of the density over the mixture, along chains that sample the density.
        lifts: The lift that is included in each of those log densities.
    """
    x = kernel.mixture.sample(log_ratios.size, rng)
    proposed = (density.at(x).log_density - kernel.mixture.log_prob(x)).astype(float)
    log_ratios = log_ratios.astype(float)

    def imbalance(log_z: float) -> float:
        return expit(proposed - log_z).mean() - expit(log_z - log_ratios).mean()

    log_z = brentq(imbalance, log_ratios.min() - 100, max(log_ratios.max(), proposed.max()) + 1)
    up, down = expit(proposed - log_z), expit(log_z - log_ratios).mean(0)
    weights = np.exp(-lifts, dtype=float).mean(0)
    relative = weights / weights.mean() - down / down.mean()
    by_group = np.array([relative[rows].mean() for rows in groups_of(len(down))])
    error = math.sqrt(up.var() / up.mean() ** 2 / len(up) + by_group.var(ddof=1) / GROUPS)
    outgoing = np.log(math.pi / density.multipliers.alpha).sum() / 2
    return Estimate(np.array(log_z + math.log(weights.mean()) + outgoing), np.array(error))


def entropy_of(multipliers: DualVector, log_partition: float, moments: DualVector) -> float:
    """Compute the entropy: log Z minus the mean exponent, at these means of w², x² and w a(x)."""
    return log_partition + multipliers.dot(moments._replace(lam=-moments.lam))


def required_moments(fit: ParticleFit) -> DualVector:
    """The moments that the constraints require.

    At these, `entropy_of` equals the dual, which is insensitive to small errors in the multipliers.
    """
    problem, lam = fit.problem, fit.density.multipliers.lam
    lengths = np.linalg.norm(lam, axis=0) + 1e-300
    reached = problem.targets - np.sqrt(fit.aim * problem.power) * lam / lengths
    return DualVector(np.ones(problem.outgoing), problem.membership.sum(0), reached)


def rough_information(fit: ParticleFit) -> Estimate:
    """Estimate the information quickly, from the fit's own particles and without averaging.

    Their noise biases the estimate, but by less than its standard error.
    """
    x, log_ratios, _, _, lifts = fit.particles
    log_ratios = log_ratios - fit.kernel.mixture.log_prob(x)
    log_z = log_partition_of(fit.density, fit.kernel, log_ratios[None], lifts[None], fit.rng)
    gaussian = (fit.problem.incoming + fit.problem.outgoing) * math.log(2 * math.pi * math.e) / 2
    entropy = entropy_of(fit.density.multipliers, float(log_z.value), required_moments(fit))
    return Estimate(np.array(gaussian - entropy), np.hypot(log_z.error, fit.dimension / len(x) / 2))


def probe_error(density: Density, tolerance: float, group: int = 1) -> float:
    """Estimate the entropy's standard error, treating the probes as a random sample.

    The dual's derivative in the weight of a probe is the constraint's multiplier, times the probe's
    share of the squared error minus its share of the error allowed.

    Args:
        group: The number of consecutive probes that form one independent unit of the sample.
    """
    problem, lam = density.problem, density.multipliers.lam
    lengths = np.linalg.norm(lam, axis=0) + 1e-300
    allowed = np.where(problem.targets.any(0), problem.targets**2, 1) / problem.power
    pulls = ((lam / lengths) ** 2 - allowed) @ (lengths * np.sqrt(tolerance * problem.power) / 2)
    return float(np.linalg.norm(pulls.reshape(-1, group).sum(1)))
