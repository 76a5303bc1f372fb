"""The solver for symmetric targets.

Once α and β are eliminated, two unknowns remain. With the p and q of `Form`, they are the *tilt*,
log(q / p), and the *level*, logit(max Q). Any values of these give a normalisable density, and the
gap keeps its precision however small it is.

The search is nested. At each tilt, an inner search finds the level that gives the right weight
scale. An outer search finds the tilt that balances the target's two eigenvalues. In this order each
search has a single root, because it minimises the convex dual along a ray, and then over the rays.
The other order can have several, since the level need not be monotonic in the variance.

Rounding the multipliers to float64 would change a small gap by more than the residual allows. So
the smallest gap is computed in rational arithmetic, and every other gap is measured from it. The
multipliers are chosen among neighbouring floats so as to preserve it and its two neighbours.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxent_ppl.support.types import Floats
from maxent_ppl.tasks.task import Task

from ..gains.symmetric import Form, exact_form, peak_count
from ..gains.totals import uniform_totals
from ..parameters import Eigenvalues
from .roots import increasing_root, threshold

BOUNDARY = 50.0  # the level that stands for max Q = 1
_RESOLVED_GAP = 1e-6
_ULPS = 15  # how many floats away from its rounded value a multiplier may be moved
_SAFE_GAP = 1e-4  # above this, plain rounding of the multipliers is accurate enough


class TiltedGains(NamedTuple):
    """The gain distribution at one level and tilt.

    Attributes:
        moments: E[modes / gap] for the two modes of `Totals.modes`, (2,).
        d_moments: Their derivatives in the level and the tilt, (2, 2).
        d_log: The same derivatives of log p and log q, (2, 2).
    """

    form: Form
    moments: Float[np.ndarray, "2"]
    d_moments: Float[np.ndarray, "2 2"]
    d_log: Float[np.ndarray, "2 2"]

    @property
    def coefficients(self) -> Floats:
        return np.array([self.form.p, self.form.q])

    @property
    def excess(self) -> float:
        """E[Q / (1 - Q)], which is 2α σ_w² - 1."""
        return float(self.coefficients @ self.moments)


class Curve:
    """The solutions for a symmetric target, which form a curve with one point for each variance.

    At each point, the couplings are proportional to the target.

    Args:
        kind: ``"binary"`` or ``"continuous"`` gains.
        ridge: The posterior's penalty on γ, temperature / σ0⁴. It is 0 for maximum entropy.
    """

    def __init__(self, task: Task, kind: str, ridge: float = 0.0) -> None:
        assert task.symmetry is not None
        K = self.contexts = task.contexts
        self.eigenvalues = np.array(task.symmetry.eigenvalues(K))
        self.multiplicity = np.array([K - 1.0, 1.0])
        self.weighted_eigenvalues = self.multiplicity * np.abs(self.eigenvalues)
        self.ridge = ridge * self.multiplicity
        self.totals = uniform_totals(kind, K, K, False)
        self.modes = self.totals.modes(K)
        self._last_peak: tuple[int, Floats] | None = None
        # To first order in the target, √p and √q are proportional to these.
        self.first_order = self.weighted_eigenvalues / np.maximum(
            self.modes @ self.totals.weight + self.ridge, 1e-300
        )
        with np.errstate(divide="ignore"):  # a zero eigenvalue fixes the tilt at ±inf
            self.tilt = float(2 * (np.log(self.first_order[1]) - np.log(self.first_order[0])))

    def _deficits(self, peak: int) -> Floats:
        """How far each mode lies below its value at the peak; a gap is linear in these."""
        if self._last_peak is None or self._last_peak[0] != peak:
            units = (Form(self.contexts, p, 1 - p, peak, 0.0) for p in (1.0, 0.0))
            self._last_peak = peak, np.array([unit.gap(*self.totals[:3]) for unit in units])
        return self._last_peak[1]

    def evaluate(self, level: float, tilt: float) -> TiltedGains:
        K = self.contexts
        p, q = _logistic(-tilt), _logistic(tilt)
        n = peak_count(K, p, q)
        top = (p * n * (K - n) + q * n * n) / K
        scale, gap = _logistic(level) / top, _logistic(-level)
        form = Form(K, p * scale, q * scale, n, gap)
        share = q * n * n / K / top
        d_log = np.array([[gap, -share], [gap, 1 - share]])

        # Where two counts tie for the peak, rounding can put the other a little above it.
        inverse = 1 / (gap + np.maximum(np.array([form.p, form.q]) @ self._deficits(n), 0))
        density = self.totals.weight * np.sqrt(inverse)
        density /= density.sum()
        density *= inverse
        moments = self.modes @ density
        second = (self.modes * (density * inverse)) @ self.modes.T
        hessian = 1.5 * second - 0.5 * moments[:, None] * moments
        return TiltedGains(form, moments, (hessian * (form.p, form.q)) @ d_log, d_log)

    def find(
        self, variance: float, log_variance: Callable[[TiltedGains], tuple[float, Floats]]
    ) -> tuple[TiltedGains, float | None]:
        """Find the point at which `log_variance` gives this variance.

        Returns:
            The point and None. If the gap closes first, the point at the boundary and its variance.
        """
        first_order_max_Q = self.contexts * max(
            self.first_order[0] ** 2 / 4, self.first_order[1] ** 2
        )
        level = min(math.log(first_order_max_Q) - 2 * math.log(variance), 3.0)
        point: TiltedGains
        value, slopes, drift = 0.0, np.zeros(2), 0.0  # the last is d level / d tilt

        def shortfall(level: float) -> tuple[float, float]:
            nonlocal point, value, slopes
            point = self.evaluate(level, self.tilt)
            value, slopes = log_variance(point)
            return math.log(variance) - value, -slopes[0]

        def imbalance(tilt: float) -> tuple[float, float]:
            nonlocal level, drift
            level += min(max(drift * (tilt - self.tilt), -1), 1)
            self.tilt = tilt
            level = increasing_root(shortfall, level, BOUNDARY)
            drift = -slopes[1] / slopes[0] if level < BOUNDARY and slopes[0] < 0 else 0.0
            response = point.moments + self.ridge
            ratio = response / self.weighted_eigenvalues
            growth = point.d_moments @ (drift, 1.0) / response
            return tilt / 2 + math.log(ratio[1] / ratio[0]), 0.5 + growth[1] - growth[0]

        if math.isinf(self.tilt):
            level = increasing_root(shortfall, level, BOUNDARY)
        else:
            increasing_root(imbalance, self.tilt)
        return point, math.exp(value) if level == BOUNDARY else None

    def _overlap(self, point: TiltedGains) -> tuple[float, Floats]:
        """log Σ G Tᵀ, and its slopes in the level and the tilt."""
        terms = self.weighted_eigenvalues * np.sqrt(point.coefficients)
        return math.log(terms.sum()), terms @ point.d_log / (2 * terms.sum())

    def _excess(self, point: TiltedGains) -> tuple[float, Floats]:
        """E[Q / (1 - Q)] + ridge |G|², and its slopes in the level and the tilt."""
        terms = point.coefficients * (point.moments + self.ridge)
        return terms.sum(), terms @ point.d_log + point.coefficients @ point.d_moments

    def log_weight_scale(self, point: TiltedGains) -> tuple[float, Floats]:
        """log σ² at which this point is the maximum-entropy distribution, and its slopes."""
        overlap, d_overlap = self._overlap(point)
        mu, d_mu = self._excess(point)
        K = self.contexts
        value = overlap + (math.log1p(1 / mu) + math.log(1 / mu + 1 / K)) / 2
        return value, d_overlap - d_mu / mu * (1 / (1 + mu) + K / (K + mu)) / 2

    def log_prior_variance(self, point: TiltedGains) -> tuple[float, Floats]:
        """log σ0² at which this point is the posterior, and its slopes."""
        overlap, d_overlap = self._overlap(point)
        mu, d_mu = self._excess(point)
        return overlap - math.log(mu), d_overlap - d_mu / mu

    def boundary_variance(self) -> float:
        """The σ² at which max Q reaches 1."""
        return self.find(sys.float_info.min, self.log_weight_scale)[1] or 0.0

    def resolved_variance(self, above: float) -> float:
        """Find a σ², at least `above`, whose smallest gap is safe from rounding in float64."""

        def resolved(variance: float) -> bool:
            return self.find(variance, self.log_weight_scale)[0].form.smallest_gap > _RESOLVED_GAP

        return threshold(resolved, above, 1.001)

    def multipliers(
        self, form: Form, alpha: float, beta: float
    ) -> tuple[float, float, Eigenvalues]:
        """Convert a form to (α, β, γ), rounded so as to preserve its smallest gaps."""
        s, t = np.copysign(np.sqrt(4 * alpha * beta * np.array(form[1:3])), self.eigenvalues)
        alpha, beta, s, t = _round_to_gap(form, np.array([alpha, beta, s, t]))
        return alpha, beta, Eigenvalues(s if self.contexts > 1 else t, t)


def feasible_variance(task: Task) -> float:
    """The smallest σ² at which any gains in [0, 1] meet the constraints.

    This is min_q √(tr(Tᵀ E_q[D Dᵀ]⁻¹ T) / K) over distributions q of patterns. The best q mixes
    two neighbouring counts of ones, and on each such segment the minimum has a closed form.
    """
    assert task.symmetry is not None
    K = task.contexts
    weighted_eigenvalues = np.array([K - 1, 1]) * np.abs(task.symmetry.eigenvalues(K))
    if weighted_eigenvalues[0] == 0:
        return float(weighted_eigenvalues[1] / K)
    modes = uniform_totals("binary", K, K, False).modes(K)[:, 1:]
    start, change = modes[:, :-1], np.diff(modes)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Where the first mode falls as the second rises, the slopes of the two terms can cancel.
        a, b = weighted_eigenvalues[:, None] * np.sqrt(np.abs(change))
        mix = (b * start[0] - a * start[1]) / (a * change[1] - b * change[0])
        mix = np.where(change[0] < 0, np.clip(mix, 0, 1), 1)
        candidates = np.hstack([start, start + mix * change])
        return math.sqrt(np.nanmin((weighted_eigenvalues[:, None] ** 2 / candidates).sum(0)) / K)


def _round_to_gap(form: Form, multipliers: Floats) -> list[float]:
    """Choose among neighbouring floats the multipliers whose exact gaps are closest to the form's.

    Plain rounding moves a gap by 1e-16. At K = 10,000 that can be 1e-8 of the smallest, and near
    the smallest variance a count next to the peak has a gap as narrow.
    """
    if form.smallest_gap > _SAFE_GAP:
        return multipliers.tolist()
    K = form.contexts
    counts = np.clip(form.peak + np.array([0.0, -1, 1]), 0, K)
    gaps = np.maximum(form.vertex_gap(counts), form.smallest_gap)
    errors = exact_form(K, *multipliers).vertex_gap(counts) - gaps
    modes = np.array([form.p * counts * (K - counts), form.q * counts**2]) / K
    ulp = np.spacing(multipliers) * (multipliers != 0)
    relative = ulp / np.where(multipliers == 0, 1, multipliers)
    sensitivity = np.vstack([modes.sum(0), modes.sum(0), -2 * modes]) * relative[:, None]
    # Try every move of three multipliers. The fourth, to which the smallest gap is most sensitive,
    # is then set to correct that gap.
    last = int(np.abs(sensitivity[:, 0]).argmax())
    moves = np.insert(np.indices((2 * _ULPS + 1,) * 3).reshape(3, -1).T - _ULPS, last, 0, axis=1)
    moves[:, last] = np.round(-(errors[0] + moves @ sensitivity[:, 0]) / sensitivity[last, 0])
    misses = np.abs(errors + moves @ sensitivity) @ (1 / gaps)
    return (multipliers + ulp * moves[misses.argmin()]).tolist()


def _logistic(x: float) -> float:
    return 1 / (1 + math.exp(-x)) if x >= 0 else math.exp(x) / (1 + math.exp(x))
