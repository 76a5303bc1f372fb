"""Newton's step on the dual, log Z + Σ α + Σ β - λ·y + Σ_r τ_r |λ_r|² / 2, for targets y.

The Hessian of log Z is the covariance of (-w², -x², w a(x)). At the minimum, the responses miss
their targets by τλ. A tolerance is therefore met by choosing the ridge τ of each outgoing weight so
that this residual has the allowed length.
"""

import numpy as np

from maxent_ppl.support.types import Floats

from .blocks import singles
from .density import Density, DualVector, Particles
from .linear_algebra import Eigenbasis, conjugate_gradients, leading_features

_MIN_ESS_FRACTION = 0.5  # of the particles, that a step's importance weights must leave effective
_BACKTRACKING = 0.8  # the factor by which the line search shortens a step
_MAX_BACKTRACKS = 100
_SUFFICIENT_DECREASE = 0.8  # curvature may undo at most this fraction of the first-order decrease
_EIGENVALUE_FLOOR = 0.2  # the Hessian is exact along eigenvalues above this fraction of the ridge
_RIDGE_RANGE = (1e-14, 1e14)


def features_of(
    density: Density,
    particles: Particles,
    ridge: Floats,
    rng: np.random.Generator,
    previous: Eigenbasis | None = None,
) -> Eigenbasis:
    """Find the directions in λ whose curvature is not small compared with the ridge."""
    problem, known = density.problem, 0 if previous is None else len(previous.values)
    some = particles.take(rng.permutation(len(particles.x))[: max(1024, 4 * known)])
    squares = (np.square(some.mean) + 0.5 / density.multipliers.alpha).mean(1, keepdims=True)
    weights = singles(squares * some.weights[:, None])
    return leading_features(
        lambda basis: problem.total(some.x, weights * problem.project(some.x, basis)),
        len(problem.probes),
        floor=_EIGENVALUE_FLOOR * ridge.min(),
        rng=rng,
        start=None if previous is None else previous.directions,
    )


class Curvature:
    """The Hessian, estimated from particles.

    It is exact along the features, and diagonal otherwise.
    """

    def __init__(self, density: Density, particles: Particles, features: Eigenbasis) -> None:
        problem = density.problem
        self.density, self.features = density, features
        self._activity = problem.project(particles.x, features.directions)
        self._mean, self._variance = particles.mean, singles(0.5 / density.multipliers.alpha)
        self._w2 = np.square(self._mean) + self._variance
        self._x2 = np.square(particles.x) @ singles(problem.membership)
        self._splits = np.cumsum([problem.outgoing, self._x2.shape[1]])
        self._weights = weights = particles.weights
        w2, x2 = (weights @ np.square(part - weights @ part) for part in (self._w2, self._x2))
        w2 += 4 * self._variance * (weights @ self._w2) - 2 * self._variance**2
        shared = np.square(self._activity).T @ (weights[:, None] * self._w2)
        self._diagonal = DualVector(w2, x2 + 1e-6, shared.astype(float))

    def _unpack(self, vector: Floats) -> DualVector:
        alpha, beta, lam = np.split(vector, self._splits)
        return DualVector(alpha, beta, lam.reshape(-1, len(alpha)))

    def _product(self, vector: Floats, ridge: Floats) -> Floats:
        alpha, beta, lam = map(singles, step := self._unpack(vector))
        mean, variance, drive = self._mean, self._variance, self._activity @ lam
        # The step changes the exponent by `shift` on average over w, and by `tilt` times w - mean.
        shift = np.einsum("ir,ir->i", drive, mean) - self._w2 @ alpha - self._x2 @ beta
        shift = self._weights * (shift - self._weights @ shift)
        tilt = self._weights[:, None] * variance * (drive - 2 * alpha * mean)
        return _pack(
            2 * variance**2 * alpha - shift @ self._w2 - 2 * np.einsum("ir,ir->r", tilt, mean),
            -shift @ self._x2,
            self._activity.T @ (shift[:, None] * mean + tilt) + ridge * step.lam,
        )

    def solve(
        self,
        gradient: DualVector,
        ridge: Floats,
        *,
        lambda_only: bool,
        start: DualVector | None = None,
    ) -> DualVector:
        """Compute the step -(H + τ)⁻¹ gradient. With `lambda_only`, α and β do not move."""
        directions, diagonal = self.features.directions, self._diagonal
        along = directions.T @ gradient.lam
        scale = 1 / _pack(diagonal.alpha, diagonal.beta, diagonal.lam + ridge)
        scale[: self._splits[-1]] *= not lambda_only
        found = conjugate_gradients(
            lambda vector: self._product(vector, ridge),
            lambda vector: scale * vector,
            -_pack(gradient.alpha, gradient.beta, along),
            None if start is None else _pack(start.alpha, start.beta, directions.T @ start.lam),
            accuracy=0.03 / _accuracy_factor(ridge, self.density.multipliers.lam).max(),
        )
        step = self._unpack(found)
        across = (directions @ along - gradient.lam) / (ridge + self.features.rest)
        return step._replace(lam=directions @ step.lam + across)

    def gradient(self, moments: DualVector, ridge: Floats) -> DualVector:
        problem = self.density.problem
        return DualVector(
            1 - moments.alpha,
            problem.membership.sum(0) - moments.beta,
            moments.lam - problem.targets + ridge * self.density.multipliers.lam,
        )

    def step_to(
        self, moments: DualVector, ridge: Floats, tolerance: float, tries: int = 3
    ) -> tuple[DualVector, Floats]:
        """Find the step that brings the relative error near `tolerance`, and the ridge for it."""
        allowed, step = np.sqrt(tolerance * self.density.problem.power), None
        flattest = min(0.15, 1 - tolerance**0.5)  # near 1, the error hardly depends on the ridge
        last_miss = change = np.zeros_like(ridge)
        for left in reversed(range(tries)):
            step = self.solve(self.gradient(moments, ridge), ridge, lambda_only=False, start=step)
            lam = self.density.multipliers.lam + step.lam
            length = np.linalg.norm(lam, axis=0) + 1e-300
            miss = np.log(allowed / (ridge * length))
            close = np.abs(miss) * _accuracy_factor(ridge, lam) < 0.02 * flattest
            if (close | (ridge >= _RIDGE_RANGE[1])).all():
                break
            # The slope of log(τ |λ|) in log τ, were the Hessian diagonal.
            shares = (self.features.directions.T @ lam / length) ** 2
            slopes = np.sum(shares * self._diagonal.lam / (self._diagonal.lam + ridge), axis=0)
            # Near the least error that can be reached, the slope of the last try is far smaller.
            seen = (last_miss - miss) / np.where(change, change, np.inf)
            flat = (seen > 0) & (seen < flattest) & (np.abs(miss) < 0.1)
            if left:
                usual = (miss / slopes.clip(flattest)).clip(-1, 5)
                change = np.where(flat, (miss / seen.clip(flattest / 10)).clip(-1, 1), usual)
                last_miss = miss
                ridge = (ridge * np.exp(change)).clip(*_RIDGE_RANGE)
        assert step is not None
        return step, ridge

    def dimension(self, ridge: Floats) -> float:
        """The effective number of multipliers."""
        return float(np.sum(self._diagonal.lam / (self._diagonal.lam + ridge)) + self._splits[-1])


def _accuracy_factor(ridge: Floats, lam: Floats) -> Floats:
    """How much more accurate a step must be, where the entropy is sensitive to the residual.

    The entropy changes by τ |λ|² times the change in the log of the residual's length.
    """
    return (ridge * np.sum(lam**2, axis=0) / 5).clip(1, 20)


def _pack(alpha: Floats, beta: Floats, lam: Floats) -> Floats:
    return np.concatenate([alpha, beta, lam.ravel()], dtype=float)


def shortened(
    density: Density, particles: Particles, step: DualVector, decrement: float, length: float = 1.0
) -> tuple[float, Floats]:
    """Shorten a step until it lowers the dual and its importance weights keep enough particles.

    Args:
        decrement: The rate at which the dual falls at the start of the step.

    Returns:
        The fraction of the step to take, and the change that it makes to each particle's log
        density.
    """
    problem, (alpha, beta, _) = density.problem, density.multipliers
    for own, change in ((alpha, step.alpha), (beta, step.beta)):
        length = min(length, 0.5 / max((-change / own).max(), 1e-9))
    mean, log_weights = particles.mean.astype(float), np.log(particles.weights, dtype=float)
    extra = problem.project(particles.x, step.lam)
    squares = np.square(particles.x) @ (problem.membership @ step.beta)
    rate = particles.weights @ (np.sum(mean * (extra - step.alpha * mean), axis=1) - squares)
    for _ in range(_MAX_BACKTRACKS):
        after = np.square(2 * alpha * mean + length * extra) @ (
            0.25 / (alpha + length * step.alpha)
        )
        change = after - np.square(mean) @ alpha - length * squares
        first, second = (log_sum_exp(log_weights + power * change) for power in (1, 2))
        # Rare neurons can make log Z rise far faster than its Hessian predicts.
        downhill = first - length * rate <= _SUFFICIENT_DECREASE * length * decrement + 1e-5
        if downhill and 2 * first - second >= np.log(_MIN_ESS_FRACTION):
            break
        length *= _BACKTRACKING
    return length, change


def log_sum_exp(values: Floats) -> float:
    return float(values.max() + np.log(np.exp(values - values.max()).sum()))
