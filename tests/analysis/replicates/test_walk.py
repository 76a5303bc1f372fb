"""The walk against laws that are known without it."""

import math

import numpy as np
import pytest
from scipy import stats

from maxent_ppl.analysis.replicates.features import ActivityFeatures
from maxent_ppl.analysis.replicates.walk import KacWalk
from maxent_ppl.nulls.nonlinear.solver.problem import Problem

CHAINS = 6000


def features_of(probes, activation):
    probes = np.array(probes, float)
    problem = Problem(probes, np.ones((len(probes), 1)), activation, math.inf)
    return ActivityFeatures(problem, np.eye(len(probes)), True)


def exact_layers(features, multipliers, covariance, neurons, rng):
    """Independent neurons by importance resampling, with w | x normal about the features."""
    x = rng.standard_normal((40 * CHAINS * neurons // 4, features.problem.incoming), np.float32)
    mean = features(x) @ multipliers
    odds = np.exp(np.sum(mean * (mean @ np.linalg.inv(covariance)), axis=1) / 2)
    rows = rng.choice(len(x), (CHAINS, neurons), p=odds / odds.sum())
    return x[rows], mean[rows] + rng.multivariate_normal(0 * mean[0], covariance, rows.shape)


@pytest.mark.parametrize(
    ("activation", "tied", "covariance"),
    [("tanh", 0, [[0.5, 0], [0, 0.7]]), ("rectified-tanh", 2, [[0.5, 0.3], [0.3, 0.7]])],
)
def test_it_leaves_any_maximum_entropy_law_as_it_is(activation, tied, covariance):
    """With seven neurons, an exponent that was wrong by 1 would show."""
    rng, features = np.random.default_rng(0), features_of([[2, 0.5], [-1, 1.5]], activation)
    x, w = exact_layers(features, np.array([[0.8, 0.3], [-0.4, 0.6]]), covariance, 7, rng)
    ends = KacWalk.starting(features, x, w, tied).walked(12, rng)
    drawn = ends.outgoing(rng)

    def measures(x, w):
        values = features(x).astype(float)
        gram = values.mT @ values + 1e-3 * np.eye(2)
        fitted = values @ np.linalg.solve(gram, values.mT @ w)
        parts = [np.abs(x), np.abs(w), values**2, fitted**2, x * w, w[..., :1] * w[..., 1:] * x**2]
        return np.column_stack([np.linalg.slogdet(gram)[1], np.concatenate(parts, -1).mean(1)])

    assert np.mean(np.abs(ends.x) != np.abs(x)) > 0.7
    changes = measures(ends.x, drawn) - measures(x, w)
    z = changes.mean(0) / changes.std(0) * np.sqrt(CHAINS)
    assert np.abs(z).max() < stats.norm.isf(0.001 / len(z))


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_it_keeps_the_function_the_variances_and_the_largest_neuron(activation):
    rng = np.random.default_rng(1)
    features = features_of(rng.normal(size=(6, 3)), activation)
    x, w = rng.standard_normal((4, 61, 3), np.float32), rng.normal(size=(4, 61, 3))
    ends = KacWalk.starting(features, x, w, tied=2).walked(4, rng)
    drawn, kept = ends.outgoing(rng), np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]], bool)
    np.testing.assert_allclose(features(ends.x).mT @ drawn, features(x).mT @ w, atol=1e-3)
    for new, old in ((ends.x, x), (drawn, w)):
        change = new.mT @ new - old.mT @ old
        assert np.abs(change[:, kept]).max() < 1e-3 < np.abs(change[:, ~kept]).min()
    assert np.square(ends.x).sum(2).max() == np.square(x).sum(2).max()
