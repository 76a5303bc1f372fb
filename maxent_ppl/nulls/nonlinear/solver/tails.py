"""Mass far from the origin, which particles near it might not find by themselves."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .blocks import Singles, singles
from .density import Density, Particles
from .mixture import Mixture
from .moves import Kernel, adapted

_STARTS = 48
_PEAKS = 3
_SCOUTS = 128
_DEPTH = 12  # nats below a typical particle, at which a peak is still worth a visit

Measure = Callable[[Singles], tuple[Singles, Singles, Singles]]


def steepest_tail(density: Density, x: Singles, rng: np.random.Generator) -> float:
    """The largest q = Σ f²/4α ÷ Σ βx² along any ray, for an unbounded activation.

    Far out, log p grows as (q - 1) Σ βx². So where q > 1, only the bound keeps p proper.
    """
    # Softplus tends to ReLU, on which q depends on the direction alone.
    far = Density(replace(density.problem, activation="relu", radius=np.inf), density.multipliers)

    def measure(rays: Singles) -> tuple[Singles, Singles, Singles]:
        rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
        at = far.at(rays)
        q = 1 + at.log_density / (np.square(rays) @ far.beta)
        return (
            rays,
            q,
            (at.gradient / (2 * far.beta) + (1 - q[:, None]) * rays) / (q[:, None] + 1e-9),
        )

    return float(_climb(measure, _starts(x, rng))[1].max())


def outposts(
    density: Density, kernel: Kernel, particles: Particles, rng: np.random.Generator
) -> Mixture | None:
    """Gaussians around the highest peaks of the density that lie beyond the bulk.

    As part of the proposal, they let particles jump there as often as the density says.
    """
    plain, radius = Density(density.problem, density.multipliers), density.problem.radius

    def measure(x: Singles) -> tuple[Singles, Singles, Singles]:
        x = x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True) / (0.98 * radius), 1)
        at = plain.at(x)
        return x, at.log_density, at.gradient / (4 * plain.beta)

    ends, heights = _climb(measure, _starts(particles.x, rng))
    bulk = particles.take(particles.lift == 0)
    worth = np.linalg.norm(ends, axis=1) > np.linalg.norm(bulk.x, axis=1).max(initial=0)
    worth &= heights > np.median(particles.log_density - particles.lift) - _DEPTH
    peaks: list[Singles] = []
    for end in ends[worth][np.argsort(-heights[worth])]:
        apart = (np.linalg.norm(end - peak) > 0.3 * np.linalg.norm(end) for peak in peaks)
        if len(peaks) < _PEAKS and all(apart):
            peaks.append(end)
    found = None
    for count, peak in enumerate(peaks, 1):
        own = _surroundings(plain, kernel, peak, rng)
        found = own if found is None else found.blended(own, 1 / count)
    return found


def _starts(x: Singles, rng: np.random.Generator) -> Singles:
    """The largest particles, and random points from 3 to 30 standard deviations out."""
    largest = x[np.argsort(np.square(x).sum(1))[-_STARTS // 2 :]]
    scales = np.geomspace(3, 30, _STARTS)[:, None]
    return np.vstack([largest, singles(scales * rng.standard_normal((_STARTS, x.shape[1])))])


def _climb(measure: Measure, starts: Singles) -> tuple[Singles, Singles]:
    """Gradient ascent from each start. `measure` gives a feasible point, its height and slope."""
    points, heights, uphill = measure(starts)
    length = np.ones((len(points), 1), np.float32)
    for _ in range(50):
        tried = measure(points + length * uphill)
        better = tried[1] > heights
        points[better], heights[better], uphill[better] = (value[better] for value in tried)
        length *= singles(np.where(better, 1.3, 0.4))[:, None]
    return points, heights


def _surroundings(
    density: Density, kernel: Kernel, peak: Singles, rng: np.random.Generator
) -> Mixture:
    scouts, local = density.at(np.tile(peak, (_SCOUTS, 1))), replace(kernel, step=kernel.step / 2)
    visited = []
    for _ in range(16):
        scouts, accepted = local.glide(density, scouts, rng)
        local = replace(local, step=adapted(local.step, accepted))
        visited.append(scouts.x)
    late = np.vstack(visited[8:]).astype(float)
    spread = np.atleast_2d(np.cov(late.T)) + 1e-3 * kernel.covariance
    return Mixture(np.ones(1), late.mean(0)[None], spread[None])
