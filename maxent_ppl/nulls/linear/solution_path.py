"""The solutions of one task as the variance changes, and their slopes, in NumPy's float64.

The slopes come from the implicit function theorem: the Jacobian of the equations that were solved
turns a change of the variance into the change of the multipliers that keeps them solved.
"""

import bisect
import math
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np

from maxent_ppl.support.errors import ConvergenceError
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import Task

from .gains.general import GeneralLaw
from .gains.measures import measure_of
from .gains.symmetric import SymmetricLaw
from .gains.vertices import patterns, vertex_gaps
from .solver.dual import Dual
from .solver.symmetric import Curve, Point

_NEWTON_STEPS = 60
_LONGEST_STEP = 2.0


class Solution(NamedTuple):
    """The multipliers at a variance σ², in forms that stay of order 1 as it grows.

    Attributes:
        log_alpha: log 2ασ².
        log_beta: log 2βσ²: (inputs,), or one number under symmetry.
        G: G σ² / bound: (inputs, contexts), or its two eigenvalues.
        log_gaps: At every vertex. Under symmetry, at `anchor` ones, and its rise to the next count.
        log_normaliser: As in `Achieved`.
        anchor: The lower of the two counts of ones between which Q peaks.
    """

    log_alpha: Any
    log_beta: Any
    G: Any
    log_gaps: Any
    log_normaliser: Any
    anchor: Any = 0.0


class Path(Protocol):
    def solve(self, variances: Floats) -> list[tuple[Solution, Solution]]:
        """The solution and its slope in log σ² at each of a falling run of nearby variances."""


class SymmetricPath:
    """Newton's method in the level and tilt of `Curve`, from the nearest solution so far.

    It is faster than `Curve.find`, since each solve starts next to its answer.
    """

    def __init__(self, task: Task, gains: str, bound: float) -> None:
        self.curve, self.gains, self.bound = Curve(task, gains), gains, bound
        # (log(σ² - bound), level and tilt, their slopes in it), sorted
        self.visited: list[tuple[float, Floats, Floats]] = []

    def solve(self, variances: Floats) -> list[tuple[Solution, Solution]]:
        found = [self._find(variance) for variance in variances]
        K, p, q = found[-1][0].form[:3]
        anchor = min(math.floor(K * p / (2 * (p - q))), K - 1) if p > q else K - 1
        return [self._describe(v, *at, anchor) for v, at in zip(variances, found, strict=True)]

    def _find(self, variance: float) -> tuple[Point, Floats]:
        """The point, and the slopes of its level and tilt."""
        place = math.log(variance - self.bound)
        index = bisect.bisect_left(self.visited, place, key=itemgetter(0))
        if index < len(self.visited):
            above, x, slopes = self.visited[index]
            x = x + _shortened(slopes * (place - above))
        else:
            point, _ = self.curve.find(variance, self.curve.log_weight_scale)
            gap = point.form.smallest_gap
            x = np.array([math.log(max(1 - gap, 1e-16) / gap), self.curve.tilt])
        previous = math.inf
        for _ in range(_NEWTON_STEPS):
            point, miss, jacobian = self._equations(x, variance)
            size = np.abs(miss).max()
            if size < 1e-14 or previous / 2 < size < 1e-8:  # or as small as rounding allows
                slopes = np.linalg.solve(jacobian, [1.0, 0.0])
                self.visited.insert(index, (place, x, slopes * (1 - self.bound / variance)))
                return point, slopes
            x, previous = x - _shortened(np.linalg.solve(jacobian, miss)), size
        raise ConvergenceError("The smallest gap is lost in rounding.")

    def _equations(self, x: Floats, variance: float) -> tuple[Point, Floats, Floats]:
        """The misses of the weight scale and of the eigenvalues' ratio, and their Jacobian."""
        point = self.curve.evaluate(*x)
        log_variance, first = self.curve.log_weight_scale(point)
        imbalance, second = 0.0, np.array([0.0, 1.0])
        if math.isfinite(x[1]):  # a zero eigenvalue fixes the tilt
            imbalance = x[1] / 2 + np.diff(np.log(point.moments / self.curve.demand))[0]
            second = second / 2 + np.diff(point.d_moments.T / point.moments)[:, 0]
        return (
            point,
            np.array([log_variance - math.log(variance), imbalance]),
            np.array([first, second]),
        )

    def _describe(
        self, variance: float, point: Point, slopes: Floats, anchor: int
    ) -> tuple[Solution, Solution]:
        K, form, mu = self.curve.contexts, point.form, point.excess
        d_log = point.d_log @ slopes  # of p and q
        work = (point.coefficients * point.moments) @ d_log
        d_mu = work + point.coefficients @ point.d_moments @ slopes
        eigenvalues = np.copysign(np.sqrt(point.coefficients), self.curve.eigenvalues)
        G = eigenvalues * variance / self.bound

        # A gap is linear in p, q and the smallest gap, so the form of their slopes gives its slope.
        d_p, d_q = point.coefficients * d_log
        d_smallest = -form.smallest_gap * (1 - form.smallest_gap) * slopes[0]
        d_form = form._replace(p=d_p, q=d_q, smallest_gap=d_smallest)
        counts = np.array([anchor, anchor + 1.0])
        gaps = form.vertex_gap(counts)
        d_log_gaps = d_form.vertex_gap(counts) / gaps
        step = -form.slope(counts.sum()) / gaps[0]
        rise = np.log1p(step) if step > -0.5 else np.log(gaps[1] / gaps[0])

        law = SymmetricLaw(self.gains, form, *eigenvalues)
        log_normaliser = law.achieved(refined=True).log_normaliser
        log_gaps = np.array([np.log(gaps[0]), rise])
        d_log_gaps[1] -= d_log_gaps[0]
        return (
            Solution(math.log1p(mu), math.log1p(mu / K), G, log_gaps, log_normaliser, anchor),
            Solution(d_mu / (1 + mu), d_mu / (K + mu), G * (d_log / 2 + 1), d_log_gaps, work / 2),
        )


class GeneralPath:
    """Each solve starts from the one before, moved along its slope."""

    def __init__(self, task: Task, gains: str, bound: float) -> None:
        self.dual = Dual(measure_of(gains, task.contexts), task.target / (bound or 1.0))
        self.gains, self.bound = gains, bound
        self.point, self.strength = self.dual.origin(), 0.0
        self.tangent = np.zeros_like(self.point.x)

    def solve(self, variances: Floats) -> list[tuple[Solution, Solution]]:
        return [self._solve(self.bound / variance) for variance in variances]

    def _solve(self, strength: float) -> tuple[Solution, Solution]:
        dual = self.dual
        guess = self.point.x + (strength - self.strength) * self.tangent
        start = dual.at(guess, self.point.smallest_gap / 10) or self.point
        if (found := dual.minimise(start, strength, _NEWTON_STEPS)) is None:
            raise ConvergenceError("The smallest gap is lost in rounding.")
        (self.point, hessian), self.strength = found, strength
        self.tangent = dual.newton_step(hessian, -dual.pull)

        G, (alpha, beta, _) = self.point.G, dual.unpack(self.point.x)
        d_alpha, d_beta, d_gamma = dual.unpack(-strength * self.tangent)
        d_alpha, d_beta = d_alpha / alpha, d_beta / beta
        d_G = d_gamma / np.sqrt(4 * alpha * beta)[:, None] - G * (d_alpha + d_beta)[:, None] / 2
        vertices, gaps = patterns(G.shape[1]), vertex_gaps(G)
        d_gaps = -2 * ((vertices @ G.T) * (vertices @ d_G.T)).sum(1)
        achieved = GeneralLaw(self.gains, G).achieved(refined=True)
        unit = strength or 1.0
        return (
            Solution(
                np.log(2 * alpha), np.log(2 * beta), G / unit, np.log(gaps), achieved.log_normaliser
            ),
            Solution(
                d_alpha, d_beta, (d_G + G) / unit, d_gaps / gaps, (achieved.coupling.T * d_G).sum()
            ),
        )


def _shortened(step: Floats) -> Floats:
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1)
