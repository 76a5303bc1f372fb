"""Estimates what other seeds would have given, without solving again.

A task's stimuli are a random sample, and each contributes its residual to the gradient of the dual.
Flipping the signs of those contributions at random, as in a wild bootstrap, and taking one Newton
step imitates a fit to another sample.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from maxent_ppl.support import seeds

from .blocks import Singles, singles
from .density import DualVector
from .lift import Lift
from .newton import Curvature, features_of
from .solution import VerifiedDensity

_RERUNS = 32
_CURVATURE_NEURONS = 4096
_MAX_DRAWS_PER_CHAIN = 8


def reruns(
    solution: VerifiedDensity, tolerance: float, probes_per_stimulus: int
) -> Iterator[tuple[Singles, Singles]]:
    """For each imitated run, yield incoming weights and the means of their outgoing weights."""
    rng, density = seeds.generator(0, "reruns"), replace(solution.density, lift=Lift())
    problem, (alpha, _, lam) = density.problem, density.multipliers
    ridge = np.sqrt(tolerance * problem.power) / (np.linalg.norm(lam, axis=0) + 1e-12)
    kept = density.at(solution.draws)
    some = kept.take(rng.permutation(len(kept.x))[:_CURVATURE_NEURONS])
    curvature = Curvature(density, some, features_of(density, some, ridge, rng))
    flips = rng.choice([-1, 1], (_RERUNS, len(lam) // probes_per_stimulus, 1))
    zeros = DualVector(*(0 * field for field in density.multipliers))
    steps = [
        curvature.solve(zeros._replace(lam=signs * ridge * lam), ridge, lambda_only=False)
        for signs in flips.repeat(probes_per_stimulus, axis=1)
    ]
    drives = np.hsplit(problem.project(kept.x, np.hstack([one.lam for one in steps])), _RERUNS)
    # The effective sample size: each chain gave several correlated draws, and the noise in the
    # multipliers adds another half to the variance.
    count = int(len(kept.x) / (1.5 * min(1 + solution.sweeps / 6, _MAX_DRAWS_PER_CHAIN)))
    for step, drive in zip(steps, drives, strict=True):
        shift = (drive - 2 * step.alpha * kept.mean) / (2 * alpha)
        change = np.sum(kept.mean * (drive - step.alpha * kept.mean), axis=1)
        change -= np.square(kept.x) @ (problem.membership @ step.beta)
        chances = (1 + change - change.mean()).clip(0)  # to first order, like the step itself
        rows = rng.choice(len(chances), count, p=chances / chances.sum())
        yield kept.x[rows], singles(kept.mean + shift)[rows]
