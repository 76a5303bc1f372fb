"""What other seeds would have given, without solving again.

A task's stimuli are a sample. Each pulls on the multipliers with its residual, so flipping those
pulls at random, and taking one Newton step, imitates a fit to another sample.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from maxent_ppl.support import seeds

from .blocks import Singles, singles
from .density import Multipliers
from .lift import Lift
from .newton import Curvature, features_of
from .solution import Solution

_RERUNS = 32
_CURVATURE_NEURONS = 4096
_MOST_REPEATS = 8  # kept draws from one chain


def reruns(
    solution: Solution, tolerance: float, probes_a_stimulus: int
) -> Iterator[tuple[Singles, Singles]]:
    """For each imitated run, some incoming weights and the means of their outgoing ones."""
    rng, density = seeds.generator(0, "reruns"), replace(solution.density, lift=Lift())
    problem, (alpha, _, lam) = density.problem, density.multipliers
    ridge = np.sqrt(tolerance * problem.power) / (np.linalg.norm(lam, axis=0) + 1e-12)
    kept = density.at(solution.draws)
    some = kept.take(rng.permutation(len(kept.x))[:_CURVATURE_NEURONS])
    curvature = Curvature(density, some, features_of(density, some, ridge, rng))
    flips = rng.choice([-1, 1], (_RERUNS, len(lam) // probes_a_stimulus, 1))
    none = Multipliers(*(0 * field for field in density.multipliers))
    steps = [
        curvature.solve(none._replace(lam=signs * ridge * lam), ridge, False)
        for signs in flips.repeat(probes_a_stimulus, axis=1)
    ]
    drives = np.hsplit(problem.project(kept.x, np.hstack([one.lam for one in steps])), _RERUNS)
    # The kept draws repeat their chains, and the multipliers add half as much noise again.
    count = int(len(kept.x) / (1.5 * min(1 + solution.sweeps / 6, _MOST_REPEATS)))
    for step, drive in zip(steps, drives, strict=True):
        shift = (drive - 2 * step.alpha * kept.mean) / (2 * alpha)
        change = np.sum(kept.mean * (drive - step.alpha * kept.mean), axis=1)
        change -= np.square(kept.x) @ (problem.membership @ step.beta)
        chances = (1 + change - change.mean()).clip(0)  # to first order, like the step itself
        rows = rng.choice(len(chances), count, p=chances / chances.sum())
        yield kept.x[rows], singles(kept.mean + shift)[rows]
