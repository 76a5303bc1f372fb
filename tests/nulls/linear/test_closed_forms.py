import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.nulls.linear.closed_forms import (
    large_k_covariance,
    large_k_multipliers,
    two_contexts,
)


def multipliers(maxent):
    return np.array([maxent.alpha, maxent.beta[0], maxent.s, maxent.t])


@pytest.mark.parametrize(("output", "inputs"), [(1.37, 1.37), (2, 2), (9, 0.5), (1e6, 1e6)])
def test_single_equation(output, inputs):
    variances = {"output_variance": output, "input_variance": inputs}
    solved = mp.solve(mp.input_selection(2), **variances)
    np.testing.assert_allclose(two_contexts(**variances), multipliers(solved), rtol=1e-9)


def test_single_equation_below_the_bound():
    with pytest.raises(mp.NoSolutionError, match="1.366025"):
        two_contexts(1.36)


@pytest.mark.parametrize("gains", ["binary", "continuous"])
def test_large_k_multipliers_are_approached(gains):
    errors = []
    for K in (10, 100, 1000):
        variance = 3.0 if gains == "binary" else np.sqrt(40 * K)
        solved = multipliers(mp.solve(mp.input_selection(K), variance, gains))
        errors.append(np.abs(large_k_multipliers(K, variance, gains) / solved - 1).max())
    assert errors[2] < errors[1] / 3 < errors[0] / 9
    assert errors[2] < 0.005


@pytest.mark.parametrize(("gains", "variance"), [("binary", 3.0), ("continuous", 200.0)])
def test_large_k_covariance_holds_on_average_over_the_other_gains(gains, variance):
    moments = mp.solve(mp.input_selection(1000), variance, gains).population_moments()
    for pattern, covariance in zip(moments.grouping.patterns, moments.covariance, strict=True):
        # Off the diagonal it is linear in each gain, so a half's mean gain stands for the half.
        own = np.array(pattern) if gains == "binary" else 0.25 + np.array(pattern) / 2
        np.testing.assert_allclose(covariance, large_k_covariance(own, variance, gains), rtol=0.01)


def test_large_k_covariance_does_not_hold_pattern_by_pattern():
    maxent = mp.solve(mp.input_selection(1000), 3.0)
    assert maxent.covariance(np.arange(1000) % 2)[0, 0] / 3 == pytest.approx(1.43, abs=0.005)
