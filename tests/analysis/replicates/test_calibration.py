"""A part of the study in tests/calibration.py, with the same networks."""

import numpy as np
import pytest
from calibration import BATCH, Case, layers_of, p_values, truth_of
from scipy import stats

pytestmark = pytest.mark.slow


def named(case):
    return " ".join(map(str, case))


@pytest.mark.parametrize(
    "case",
    [
        Case("explain", "parabola", 50),
        Case("explain", "ReLU curve", 400),
        Case("explain", "three contexts", 60),
        Case("compare", "ReLU selection", 500),
        Case("compare", "strong ReLU", 200, "pinned"),
    ],
    ids=named,
)
def test_false_alarms(case):
    found = np.concatenate([p_values(case, BATCH, seed) for seed in (0, BATCH)])
    assert 0.01 <= np.mean(found <= 0.05) <= 0.11


@pytest.mark.parametrize(
    "case",
    [
        Case("explain", "parabola", 3000, "w1"),
        Case("explain", "two curves", 3000, "x1"),
        Case("compare", "ReLU selection", 3000, "w1"),
        Case("compare", "ReLU selection", 3000, "x1"),
    ],
    ids=named,
)
def test_two_clusters_are_found(case):
    assert np.mean(p_values(case, 10, public=False) <= 0.05) >= 0.9


def test_the_planted_outgoing_weights_differ_in_shape_alone():
    maxent = truth_of("parabola").maxent
    (layer,) = layers_of(Case("explain", "parabola", 20_000, "w1"), 1, 0)
    rest = (layer.outgoing - maxent.outgoing_mean(layer.incoming))[:, 0] * np.sqrt(2 * maxent.alpha)
    assert (rest.mean(), rest.var()) == pytest.approx((0, 1), abs=0.025)
    assert stats.norm.entropy() - stats.differential_entropy(rest) == pytest.approx(0.47, abs=0.03)
