"""A network's neurons, and a reference sample from the fit that has exactly the same function.

The fit computes the network's function only to within its tolerance. The remainder belongs to the
function, and must not count as extra structure. So the fit's neurons get importance weights under
which the function's sufficient statistics, and the variances, have the network's own means.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.solver.blocks import singles
from maxent_ppl.nulls.nonlinear.solver.linear_algebra import leading_features

from .statistics import neuron_statistics

_MAX_NEURONS = 8192  # of the network
_MIN_DRAWN, _MAX_CHEAP_DRAWN = 4096, 16384  # neurons of the fit
_DRAWING_BUDGET = 2e8  # activations
_FEATURE_NEURONS = 2048  # from which the function's leading features are estimated
_DRAWN_PER_STATISTIC = 12
_MAX_STATISTICS = 1024
_FEATURE_FLOOR = 1e-3  # the weakest feature that is matched, as a fraction of the fit's ridge
_NEWTON_STEPS = 5
_STEP_LENGTHS = 0.7 ** np.arange(12)  # of a backtracking line search
_SHORTEST_USEFUL_STEP = 0.3
_MIN_EFFECTIVE_FRACTION = 0.25  # the effective sample size that reweighting must leave


class Neurons(NamedTuple):
    """A sample of neurons, with every weight in its standard deviations.

    Attributes:
        weights: The incoming weights x, and then the outgoing weights w.
        residuals: w - E[w | x], standardised. Under the fit they are standard normal.
        statistics: Those of `neuron_statistics`.
        importance: Each neuron's importance weight. Their mean is 1.
    """

    weights: Float[np.ndarray, "neurons weights"]
    residuals: Float[np.ndarray, "neurons outgoing"]
    statistics: Float[np.ndarray, "neurons statistics"]
    importance: Float[np.ndarray, " neurons"]

    def take(self, rows: slice) -> "Neurons":
        return Neurons(*(field[rows] for field in self))


def reference_size(maxent: NonlinearMaxEnt, neurons: int) -> int:
    """How many neurons to draw from the fit: several times the network's, and more if cheap."""
    solution = maxent.solution
    gradients = solution.sweeps * (1 + solution.kernel.num_leapfrog_steps)
    cost = gradients * solution.density.problem.width
    affordable = int(np.clip(_DRAWING_BUDGET / cost, _MIN_DRAWN, _MAX_CHEAP_DRAWN))
    return max(4 * min(neurons, _MAX_NEURONS), affordable)


def side_by_side(
    maxent: NonlinearMaxEnt,
    own: Layer,
    drawn: Layer,
    rng: np.random.Generator,
    names: Sequence[str],
) -> tuple[Neurons, Neurons]:
    """The network's neurons in random order, and those drawn from the fit."""
    density, goal = maxent.solution.density, maxent.goal
    problem, rows = density.problem, rng.permutation(own.neurons)[:_MAX_NEURONS]
    kept = slice(4 * _MAX_NEURONS)
    x = singles(np.vstack([own.incoming[rows], drawn.incoming[kept]]) / goal.incoming_scale)
    w = singles(np.vstack([own.outgoing[rows], drawn.outgoing[kept]]) / goal.outgoing_scale)
    residuals = (w - density.at(x).mean) * singles(np.sqrt(2 * density.multipliers.alpha))

    # The fit leaves free the features with second moments below its ridge. Match those too.
    lengths = np.linalg.norm(density.multipliers.lam, axis=0) + 1e-300
    floors = _FEATURE_FLOOR * np.sqrt(maxent.tolerance * problem.power) / lengths
    some = x[len(rows) :][:_FEATURE_NEURONS]
    features = leading_features(
        lambda basis: problem.total(some, problem.project(some, basis)) / len(some),
        len(problem.probes),
        floors.min(),
        rng,
    )
    strength = (features.values[:, None] / floors).ravel()
    most = min(drawn.neurons // _DRAWN_PER_STATISTIC, _MAX_STATISTICS, max(sum(strength > 1), 1))
    feature, output = np.divmod(np.argsort(-strength)[:most], problem.outgoing)
    activity = problem.project(x, features.directions[:, : feature.max() + 1])
    function = np.hstack([x**2, w**2, activity[:, feature] * w[:, output]])
    function = _whitened(function, len(rows))
    # Tilted to the network's own means, the drawn neurons follow the fit at a tighter tolerance.
    (observed, expected), even = np.vsplit(function, [len(rows)]), np.ones(len(x) - len(rows))
    importance = tilted(even, expected @ tilt_toward(observed, expected, even))
    importance = np.append(np.ones(len(rows)), importance)
    weights = np.hstack([x, w])
    statistics = neuron_statistics(weights, residuals, names)
    both = Neurons(weights, residuals, statistics, importance)
    return both.take(slice(len(rows))), both.take(slice(len(rows), None))


def _whitened(
    values: Float[np.ndarray, "neurons statistics"], first_drawn: int
) -> Float[np.ndarray, "neurons statistics"]:
    """Whiten all rows by the mean and covariance of those from `first_drawn` onward."""
    values = values - values[first_drawn:].mean(0)
    values /= values[first_drawn:].std(0) + 1e-30
    drawn = values[first_drawn:]
    covariance = (drawn.T @ drawn / len(drawn)).astype(float) + 1e-4 * np.eye(values.shape[1])
    factor = singles(np.linalg.cholesky(covariance))
    return scipy.linalg.solve_triangular(factor, values.T, lower=True).T


def tilt_toward(
    own: Float[np.ndarray, "own statistics"],
    drawn: Float[np.ndarray, "drawn statistics"],
    importance: Float[np.ndarray, " drawn"],
) -> Float[np.ndarray, " statistics"]:
    """The exponential tilt δ under which the `drawn` statistics have the means of `own`.

    The tilted weights are `importance` times exp(δ·drawn). Newton's method stops short if too few
    effective neurons would remain. The statistics must have standard deviations near 1.
    """
    target, tilt, weights = own.mean(0, dtype=float), np.zeros(own.shape[1]), importance
    ridge = own.shape[1] / len(own)  # with few neurons, their mean is mostly noise
    for _ in range(_NEWTON_STEPS):
        parts = singles(weights / weights.sum())
        scaled = (drawn - (mean := parts @ drawn)) * np.sqrt(parts)[:, None]
        curvature = scaled.T @ scaled + (ridge + 1e-3) * np.eye(len(tilt))
        step = np.linalg.solve(curvature, target - mean - ridge * tilt)
        for length in _STEP_LENGTHS:
            tried = tilted(importance, drawn @ singles(tilt + length * step))
            if np.mean(tried**2) <= 1 / _MIN_EFFECTIVE_FRACTION:
                tilt, weights = tilt + length * step, tried
                break
        if length < _SHORTEST_USEFUL_STEP:
            break
    return singles(tilt)


def tilted(
    importance: Float[np.ndarray, " neurons"], exponents: Float[np.ndarray, " neurons"]
) -> Float[np.ndarray, " neurons"]:
    weights = importance * np.exp(exponents - exponents.max(), dtype=float)
    return weights / weights.mean()
