"""Searches for probability mass far from the origin, which the particles might never reach."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .blocks import Singles, singles
from .density import Density, Particles
from .mixture import Mixture
from .moves import Kernel, adapted

_STARTS = 48  # random starts of the gradient ascent
_ASCENT_STEPS = 50
_STEP_GROWTH = 1.3  # after a step that goes uphill
_STEP_SHRINKAGE = 0.4  # after one that does not
_MAX_MODES = 3
_MODE_SEPARATION = 0.3  # two modes are distinct if they are this fraction of their length apart
_DEPTH = 12  # a mode is ignored if it lies more nats than this below a typical particle
_LOCAL_CHAINS = 128  # short chains that estimate the shape of a mode
_LOCAL_STEPS = 16  # in each, of which the first half are warmup

#: Maps points to feasible points, the objective there, and a direction of ascent.
_Objective = Callable[[Singles], tuple[Singles, Singles, Singles]]


def steepest_tail(density: Density, x: Singles, rng: np.random.Generator) -> float:
    """Find the largest q = (Σ f²/4α) / (Σ βx²) along any ray, for an unbounded activation.

    Far out, log p grows as (q - 1) Σ βx². If q > 1, only the bound keeps p normalisable.
    """
    # Far out, softplus behaves as ReLU, for which q depends on the direction alone.
    far = Density(replace(density.problem, activation="relu", radius=np.inf), density.multipliers)

    def objective(rays: Singles) -> tuple[Singles, Singles, Singles]:
        rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
        at = far.at(rays)
        q = 1 + at.log_density / (np.square(rays) @ far.beta)
        return (
            rays,
            q,
            (at.gradient / (2 * far.beta) + (1 - q[:, None]) * rays) / (q[:, None] + 1e-9),
        )

    return float(_ascend(objective, _starts(x, rng))[1].max())


def distant_modes(
    density: Density, kernel: Kernel, particles: Particles, rng: np.random.Generator
) -> Mixture | None:
    """Fit Gaussians to the highest modes of the density that lie beyond the bulk of the particles.

    As part of the proposal, they let particles jump to those modes at the right rate.
    """
    plain, radius = Density(density.problem, density.multipliers), density.problem.radius

    def objective(x: Singles) -> tuple[Singles, Singles, Singles]:
        x = x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True) / (0.98 * radius), 1)
        at = plain.at(x)
        return x, at.log_density, at.gradient / (4 * plain.beta)

    ends, heights = _ascend(objective, _starts(particles.x, rng))
    bulk = particles.take(particles.lift == 0)
    worth = np.linalg.norm(ends, axis=1) > np.linalg.norm(bulk.x, axis=1).max(initial=0)
    worth &= heights > np.median(particles.log_density - particles.lift) - _DEPTH
    peaks: list[Singles] = []
    for end in ends[worth][np.argsort(-heights[worth])]:
        apart = (
            np.linalg.norm(end - peak) > _MODE_SEPARATION * np.linalg.norm(end) for peak in peaks
        )
        if len(peaks) < _MAX_MODES and all(apart):
            peaks.append(end)
    found = None
    for count, peak in enumerate(peaks, 1):
        own = _local_gaussian(plain, kernel, peak, rng)
        found = own if found is None else found.blended(own, 1 / count)
    return found


def _starts(x: Singles, rng: np.random.Generator) -> Singles:
    """Choose starts: the largest particles, and random points 3 to 30 standard deviations out."""
    largest = x[np.argsort(np.square(x).sum(1))[-_STARTS // 2 :]]
    scales = np.geomspace(3, 30, _STARTS)[:, None]
    return np.vstack([largest, singles(scales * rng.standard_normal((_STARTS, x.shape[1])))])


def _ascend(objective: _Objective, starts: Singles) -> tuple[Singles, Singles]:
    """Run gradient ascent from each start, and return the final points and their objective."""
    points, heights, uphill = objective(starts)
    length = np.ones((len(points), 1), np.float32)
    for _ in range(_ASCENT_STEPS):
        tried = objective(points + length * uphill)
        better = tried[1] > heights
        points[better], heights[better], uphill[better] = (value[better] for value in tried)
        length *= singles(np.where(better, _STEP_GROWTH, _STEP_SHRINKAGE))[:, None]
    return points, heights


def _local_gaussian(
    density: Density, kernel: Kernel, peak: Singles, rng: np.random.Generator
) -> Mixture:
    """Fit one Gaussian to short chains that start at a mode."""
    chains = density.at(np.tile(peak, (_LOCAL_CHAINS, 1)))
    local = replace(kernel, step=kernel.step / 2)
    visited = []
    for _ in range(_LOCAL_STEPS):
        chains, accepted = local.hmc_step(density, chains, rng)
        local = replace(local, step=adapted(local.step, accepted))
        visited.append(chains.x)
    late = np.vstack(visited[_LOCAL_STEPS // 2 :]).astype(float)
    spread = np.atleast_2d(np.cov(late.T)) + 1e-3 * kernel.covariance
    return Mixture(np.ones(1), late.mean(0)[None], spread[None])
