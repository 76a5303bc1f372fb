"""Follows a task's solution as the variance changes, with its derivatives, in NumPy's float64.

The derivatives come from the implicit function theorem: the Jacobian of the solved equations turns
a change of the variance into the change of the multipliers that keeps them solved.

Here the *bound* is `min_variance`. The package `gains` defines G and the gap.
"""

import bisect
import math
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, TypeAlias  # noqa: TID251

import numpy as np

from maxent_ppl.support.errors import ConvergenceError
from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import Task

from .gains.general import GeneralLaw
from .gains.measures import measure_of
from .gains.symmetric import SymmetricLaw
from .gains.vertices import patterns, vertex_gaps
from .solver.dual import Dual
from .solver.symmetric import Curve, TiltedGains

_NEWTON_STEPS = 60
_LONGEST_STEP = 2.0
_SOLVED = 1e-14  # the largest residual of a solution
_SOLVED_IF_STALLED = 1e-8  # a residual that is accepted once rounding keeps it from halving


#: A float, a NumPy array or a tracer, since the same tuple passes from the solver into JAX.
Numeric: TypeAlias = Any


class ScaledMultipliers(NamedTuple):
    """The multipliers at a variance σ², in forms that stay of order 1 as σ² grows.

    The same fields also hold their derivatives, and the Chebyshev coefficients of either.

    Attributes:
        log_alpha: log 2ασ².
        log_beta: log 2βσ². Its shape is (inputs,), or one number for a symmetric target.
        G: G σ² / bound. Its shape is (inputs, contexts), or two eigenvalues for a symmetric target.
        log_gaps: The log gap at every binary pattern of gains. For a symmetric target it is two
            numbers: the log gap with `anchor` gains on, and its rise with one more.
        log_normaliser: As in `Achieved`.
        anchor: Q peaks between two counts of gains that are on. This is the lower count.
    """

    log_alpha: Numeric
    log_beta: Numeric
    G: Numeric
    log_gaps: Numeric
    log_normaliser: Numeric
    anchor: Numeric = 0.0


class SolutionPath(Protocol):
    def solve(self, variances: Floats) -> list[tuple[ScaledMultipliers, ScaledMultipliers]]:
        """Solve at nearby, decreasing variances. Returns each solution and its slope in log σ²."""


class SymmetricPath:
    """The path for a symmetric target, by Newton's method in the level and tilt of `Curve`.

    Each solve starts from the nearest solution so far, which makes it faster than `Curve.find`.
    """

    def __init__(self, task: Task, gains: str, bound: float) -> None:
        self.curve, self.gains, self.bound = Curve(task, gains), gains, bound
        # For each solution so far, in order: log(σ² - bound), (level, tilt), and their slopes in
        # it.
        self.visited: list[tuple[float, Floats, Floats]] = []

    def solve(self, variances: Floats) -> list[tuple[ScaledMultipliers, ScaledMultipliers]]:
        found = [self._find(variance) for variance in variances]
        K, p, q = found[-1][0].form[:3]
        anchor = min(math.floor(K * p / (2 * (p - q))), K - 1) if p > q else K - 1
        return [self._describe(v, *at, anchor) for v, at in zip(variances, found, strict=True)]

    def _find(self, variance: float) -> tuple[TiltedGains, Floats]:
        """Solve at one variance. Returns the point, and the slopes of its level and tilt."""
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
            if size < _SOLVED or previous / 2 < size < _SOLVED_IF_STALLED:
                slopes = np.linalg.solve(jacobian, [1.0, 0.0])
                self.visited.insert(index, (place, x, slopes * (1 - self.bound / variance)))
                return point, slopes
            x, previous = x - _shortened(np.linalg.solve(jacobian, miss)), size
        raise ConvergenceError("The smallest gap is lost in rounding.")

    def _equations(self, x: Floats, variance: float) -> tuple[TiltedGains, Floats, Floats]:
        """Compute the residuals in the weight scale and eigenvalue ratio, and their Jacobian."""
        point = self.curve.evaluate(*x)
        log_variance, first = self.curve.log_weight_scale(point)
        imbalance, second = 0.0, np.array([0.0, 1.0])
        if math.isfinite(x[1]):  # a zero eigenvalue fixes the tilt
            imbalance = (
                x[1] / 2 + np.diff(np.log(point.moments / self.curve.weighted_eigenvalues))[0]
            )
            second = second / 2 + np.diff(point.d_moments.T / point.moments)[:, 0]
        return (
            point,
            np.array([log_variance - math.log(variance), imbalance]),
            np.array([first, second]),
        )

    def _describe(
        self, variance: float, point: TiltedGains, slopes: Floats, anchor: int
    ) -> tuple[ScaledMultipliers, ScaledMultipliers]:
        """Convert a point to `ScaledMultipliers` and their slopes in log σ²."""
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
            ScaledMultipliers(
                log_alpha=math.log1p(mu),
                log_beta=math.log1p(mu / K),
                G=G,
                log_gaps=log_gaps,
                log_normaliser=log_normaliser,
                anchor=anchor,
            ),
            ScaledMultipliers(
                log_alpha=d_mu / (1 + mu),
                log_beta=d_mu / (K + mu),
                G=G * (d_log / 2 + 1),
                log_gaps=d_log_gaps,
                log_normaliser=work / 2,
            ),
        )


class GeneralPath:
    """The path for any target. Each solve starts from the last one, moved along its tangent."""

    def __init__(self, task: Task, gains: str, bound: float) -> None:
        self.dual = Dual(measure_of(gains, task.contexts), task.target / (bound or 1.0))
        self.gains, self.bound = gains, bound
        self.point, self.strength = self.dual.origin(), 0.0
        self.tangent = np.zeros_like(self.point.x)

    def solve(self, variances: Floats) -> list[tuple[ScaledMultipliers, ScaledMultipliers]]:
        return [self._solve(self.bound / variance) for variance in variances]

    def _solve(self, strength: float) -> tuple[ScaledMultipliers, ScaledMultipliers]:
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
            ScaledMultipliers(
                log_alpha=np.log(2 * alpha),
                log_beta=np.log(2 * beta),
                G=G / unit,
                log_gaps=np.log(gaps),
                log_normaliser=achieved.log_normaliser,
            ),
            ScaledMultipliers(
                log_alpha=d_alpha,
                log_beta=d_beta,
                G=(d_G + G) / unit,
                log_gaps=d_gaps / gaps,
                log_normaliser=(achieved.coupling.T * d_G).sum(),
            ),
        )


def _shortened(step: Floats) -> Floats:
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1)
