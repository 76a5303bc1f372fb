"""A network's neurons beside neurons of the fit, on equal terms.

The fit meets the network's function only to within its tolerance. What is left over belongs to the
function, and must not count as structure beyond it. So the statistics T that make up the function
and the variances are matched by reweighting the fit's neurons.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from maxent_ppl.networks.layer import Layer
from maxent_ppl.nulls.nonlinear.distribution import NonlinearMaxEnt
from maxent_ppl.nulls.nonlinear.solver.blocks import Singles, singles
from maxent_ppl.nulls.nonlinear.solver.linear_algebra import leading_features
from maxent_ppl.support.checks import Floats

from .statistics import neuron_statistics

_MOST_NEURONS = 8192  # of the network
_NEURONS_A_STATISTIC = 12  # of the fit
_MOST_STATISTICS = 1024
_NEWTON_STEPS = 5
_FLOOR = 1e-3  # of the ridge
_KEPT_SHARE = 0.25


class Neurons(NamedTuple):
    """In standard units.

    Attributes:
        weights: x and then w, (neurons, weights).
        surprises: (w - E[w | x]) / its deviation, which the fit makes standard normal.
        function: T, whitened under the fit, (neurons, statistics).
        statistics: Those of `neuron_statistics`, (neurons, statistics).
        shares: How much each neuron counts; 1 on average.
    """

    weights: Singles
    surprises: Singles
    function: Singles
    statistics: Singles
    shares: Floats

    def take(self, rows: np.ndarray | slice) -> "Neurons":
        return Neurons(*(field[rows] for field in self))


def reference_size(maxent: NonlinearMaxEnt, neurons: int) -> int:
    """How many neurons to draw from the fit: several times the network's, and more if cheap."""
    solution = maxent.solution
    cost = solution.sweeps * (1 + solution.kernel.leapfrogs) * solution.density.problem.width
    return max(4 * min(neurons, _MOST_NEURONS), int(np.clip(2e8 / cost, 4096, 16384)))


def side_by_side(
    maxent: NonlinearMaxEnt,
    own: Layer,
    drawn: Layer,
    rng: np.random.Generator,
    names: Sequence[str],
) -> tuple[Neurons, Neurons]:
    """The network's neurons in random order, and those drawn from the fit."""
    density, goal = maxent.solution.density, maxent.goal
    problem, rows = density.problem, rng.permutation(own.neurons)[:_MOST_NEURONS]
    kept = slice(4 * _MOST_NEURONS)
    x = singles(np.vstack([own.incoming[rows], drawn.incoming[kept]]) / goal.incoming_scale)
    w = singles(np.vstack([own.outgoing[rows], drawn.outgoing[kept]]) / goal.outgoing_scale)
    surprises = (w - density.at(x).mean) * singles(np.sqrt(2 * density.multipliers.alpha))

    # The fit is loose where the features' second moments fall below its ridge. Go well past that.
    lengths = np.linalg.norm(density.multipliers.lam, axis=0) + 1e-300
    floors = _FLOOR * np.sqrt(maxent.tolerance * problem.power) / lengths
    some = x[len(rows) :][:2048]
    features = leading_features(
        lambda basis: problem.total(some, problem.project(some, basis)) / len(some),
        len(problem.probes),
        floors.min(),
        rng,
    )
    importance = (features.values[:, None] / floors).ravel()
    most = min(drawn.neurons // _NEURONS_A_STATISTIC, _MOST_STATISTICS, max(sum(importance > 1), 1))
    feature, output = np.divmod(np.argsort(-importance)[:most], problem.outgoing)
    activity = problem.project(x, features.directions[:, : feature.max() + 1])
    function = np.hstack([x**2, w**2, activity[:, feature] * w[:, output]])
    function = _whitened(function, len(rows))
    # Tilted toward the network's own T, the drawn neurons follow the fit at a tighter tolerance.
    (observed, expected), even = np.vsplit(function, [len(rows)]), np.ones(len(x) - len(rows))
    shares = tilted(even, expected @ tilt_toward(observed, expected, even))
    shares = np.append(np.ones(len(rows)), shares)
    weights = np.hstack([x, w])
    statistics = neuron_statistics(weights, surprises, names)
    both = Neurons(weights, surprises, function, statistics, shares)
    return both.take(slice(len(rows))), both.take(slice(len(rows), None))


def _whitened(values: Singles, first_drawn: int) -> Singles:
    values = values - values[first_drawn:].mean(0)
    values /= values[first_drawn:].std(0) + 1e-30
    drawn = values[first_drawn:]
    covariance = (drawn.T @ drawn / len(drawn)).astype(float) + 1e-4 * np.eye(values.shape[1])
    factor = singles(np.linalg.cholesky(covariance))
    return scipy.linalg.solve_triangular(factor, values.T, lower=True).T


def tilt_toward(own: Singles, drawn: Singles, shares: Floats) -> Singles:
    """δ such that `shares` times exp(δ·drawn) give the mean of `own`, by Newton's method.

    It goes only as far as the drawn neurons can follow. Both must have deviations near 1.
    """
    target, tilt, weights = own.mean(0, dtype=float), np.zeros(own.shape[1]), shares
    ridge = own.shape[1] / len(own)  # with few neurons, their mean is mostly noise
    for _ in range(_NEWTON_STEPS):
        parts = singles(weights / weights.sum())
        scaled = (drawn - (mean := parts @ drawn)) * np.sqrt(parts)[:, None]
        curvature = scaled.T @ scaled + (ridge + 1e-3) * np.eye(len(tilt))
        step = np.linalg.solve(curvature, target - mean - ridge * tilt)
        for length in 0.7 ** np.arange(12):
            tried = tilted(shares, drawn @ singles(tilt + length * step))
            if np.mean(tried**2) <= 1 / _KEPT_SHARE:
                tilt, weights = tilt + length * step, tried
                break
        if length < 0.3:
            break
    return singles(tilt)


def tilted(shares: Floats, exponents: Floats) -> Floats:
    weights = shares * np.exp(exponents - exponents.max(), dtype=float)
    return weights / weights.mean()
