"""The convex dual of the maximum-entropy problem for any target, minimised by Newton's method.

The steps are damped by a backtracking line search, as in Boyd and Vandenberghe (2004), "Convex
Optimization", section 9.5.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.types import Floats

from ..gains.measures import Measure, density

_QUADRATIC = 1e-9  # below this Newton decrement, rounding hides the decrease of the objective
_MAX_HALVINGS = 20  # of a step, in the line search
_ARMIJO_DIVISOR = 10  # a step must lower the objective by its predicted decrease over this
_MAX_GAP_SHRINKAGE = 10  # the factor by which one step may narrow the smallest gap


class DualPoint(NamedTuple):
    """The multipliers (α, β, γ) as one vector `x`, and what was computed from them."""

    x: Float[np.ndarray, " multipliers"]
    G: Float[np.ndarray, "inputs contexts"]
    gaps: Float[np.ndarray, " points"]
    smallest_gap: float
    probability: Float[np.ndarray, " points"]
    log_partition: float


@dataclass(frozen=True, eq=False)
class Dual:
    """The objective log Z(α, β, γ) + α + Σβ - strength · Σ γ Tᵀ + ridge |γ|² / 2.

    It is written for unit variances. The argument `strength` of its methods scales the target, so
    that a solution can be followed from an easy task to the real one at strength 1.

    Attributes:
        measure: The base measure on the gains.
        target: T in units of the weights' standard deviations.
        free: Which of α and β may vary along with γ: ``"all"``, ``"none"``, or their ``"shares"``
            of a constant sum.
        ridge: The penalty on γ, which is nonzero only for the Bayesian posterior.
    """

    measure: Measure
    target: Float[np.ndarray, "contexts inputs"]
    free: str = "all"
    ridge: float = 0.0

    @property
    def scales(self) -> int:
        """The number of multipliers α and β, which come before γ in the vector."""
        return 1 + self.target.shape[1]

    @cached_property
    def pull(self) -> Floats:
        """The target as a vector that is aligned with the multipliers, with zeros for α and β."""
        return np.append(np.zeros(self.scales), self.target.T)

    def origin(self) -> DualPoint:
        """The solution for a target of zero: independent standard normal weights."""
        point = self.at(np.append(np.full(self.scales, 0.5), np.zeros(self.target.size)))
        assert point is not None
        return point

    def unpack(self, x: Floats) -> tuple[float, Floats, Floats]:
        return x[0], x[1 : self.scales], x[self.scales :].reshape(self.target.T.shape)

    def at(self, x: Floats, floor: float = 0.0) -> DualPoint | None:
        """Evaluate a point. Returns None outside the domain, or if a gap is at most `floor`."""
        if not x[: self.scales].min() > 0:
            return None
        alpha, beta, gamma = self.unpack(x)
        G = gamma / np.sqrt(4 * alpha * beta)[:, None]
        gaps, smallest = self.measure.gaps(G)
        if not smallest > floor:
            return None
        probability, log_normaliser = density(self.measure, gaps)
        log_partition = log_normaliser - np.log(x[: self.scales]).sum() / 2
        return DualPoint(x, G, gaps, smallest, probability, log_partition)

    def _linear(self, x: Floats, strength: float, ridge: float) -> Floats:
        return np.append(np.ones(self.scales), ridge * x[self.scales :]) - strength * self.pull

    def value(self, point: DualPoint, strength: float) -> float:
        linear = self._linear(point.x, strength, self.ridge / 2)
        return float(point.log_partition + linear @ point.x)

    def derivatives(self, point: DualPoint, strength: float) -> tuple[Floats, Floats]:
        """The gradient and Hessian, by the chain rule through G = γ / √(4αβ)."""
        G, n, scales = point.G, self.scales, point.x[: self.scales]
        inputs, contexts = G.shape
        moment = self.measure.second_moment(point.probability / point.gaps)
        first = (G @ moment).ravel()
        second = self.measure.curvature(point.probability / point.gaps**2, G)
        second = 2 * second if self.measure.fixed else 3 * second - np.outer(first, first)
        second += np.kron(np.eye(inputs), moment)

        # d log G / d(α, β) and dG / dγ
        touches = np.column_stack([np.ones(G.size), np.repeat(np.eye(inputs), contexts, axis=0)])
        log_slope = -touches / (2 * scales)
        unit = np.repeat((4 * scales[0] * scales[1:]) ** -0.5, contexts)
        slope, work = G.reshape(-1, 1) * log_slope, first * G.ravel()

        on_scales = first @ slope - 1 / (2 * scales)
        corner = slope.T @ second @ slope + (log_slope.T * work) @ log_slope
        side = unit[:, None] * (second @ slope + first[:, None] * log_slope)
        hessian = np.empty((len(point.x),) * 2)
        hessian[:n, :n] = corner - np.diag(on_scales / scales)
        hessian[n:, :n], hessian[:n, n:] = side, side.T
        hessian[n:, n:] = second * np.outer(unit, unit) + self.ridge * np.eye(G.size)
        gradient = np.append(on_scales, first * unit)
        return gradient + self._linear(point.x, strength, self.ridge), hessian

    def newton_step(self, hessian: Floats, gradient: Floats) -> Floats:
        """Compute -H⁻¹ g within the directions that are `free`."""
        n, step = self.scales, np.zeros_like(gradient)
        if self.free == "none":
            step[n:] = np.linalg.solve(hessian[n:, n:], -gradient[n:])
        elif self.free == "shares":
            total = np.append(np.ones(n), np.zeros(len(step) - n))
            bordered = np.block([[hessian, total[:, None]], [total, 0.0]])
            step = np.linalg.solve(bordered, np.append(-gradient, 0.0))[:-1]
        else:
            step = np.linalg.solve(hessian, -gradient)
        return step

    def minimise(
        self, point: DualPoint, strength: float, steps: int, floor: float = 0.0
    ) -> tuple[DualPoint, Floats] | None:
        """Run Newton's method from `point`, keeping every gap above `floor`.

        Returns:
            The minimum and its Hessian, or None if it is not found in this many `steps`.
        """
        previous = np.inf
        for _ in range(steps):
            gradient, hessian = self.derivatives(point, strength)
            try:
                step = self.newton_step(hessian, gradient)
            except np.linalg.LinAlgError:
                return None
            decrement = abs(float(step @ hessian @ step))
            work = abs(strength * float(self.pull @ point.x))
            settled = decrement < _QUADRATIC and decrement > previous / 4
            if settled or decrement <= 1e-28 * min(work, 1):
                return point, hessian
            moved = self._backtrack(point, strength, step, decrement, floor)
            if moved is None:
                return None
            point, length = moved
            previous = decrement if length == 1 else np.inf
        return None

    def _backtrack(
        self, point: DualPoint, strength: float, step: Floats, decrement: float, floor: float
    ) -> tuple[DualPoint, float] | None:
        value = self.value(point, strength)
        rounding = _QUADRATIC + 1e-14 * strength * abs(self.pull @ point.x)
        # A step that lands next to the boundary would take many more to leave it.
        floor = max(floor, point.smallest_gap / _MAX_GAP_SHRINKAGE)
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            trial = self.at(point.x + length * step, floor)
            required = value - length * decrement / _ARMIJO_DIVISOR + rounding
            if trial and self.value(trial, strength) <= required:
                return trial, length
        return None
