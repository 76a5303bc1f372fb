import numpy as np
import oracles
import pytest
import reference

import maxent_ppl as mp

MIXING = mp.Task([[1.0, 0.5], [-0.5, 1.0], [0.3, -0.8]])


@pytest.mark.parametrize("row", reference.POSTERIOR_LIMITS)
def test_reference_values(row):
    contexts, prior, temperature, *expected = row
    m = mp.posterior_limit(mp.input_selection(contexts), prior, temperature)
    found = [m.s, m.t, m.output_variance, m.input_variance[0], m.coupling[0, 0]]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("task", "gains", "prior"),
    [
        (mp.input_selection(1), "binary", 1.0),
        (mp.input_selection(10), "binary", 2.0),
        (mp.input_selection(2), "continuous", 4.0),
        (MIXING, "binary", 0.3),
        (MIXING, "continuous", 8.0),
        (MIXING, np.random.default_rng(0).random((100, 3)), 2.0),
        (mp.input_selection(2), np.full((10, 2), 0.5), 2.0),
    ],
)
def test_it_is_maximum_entropy_at_its_own_moments(task, gains, prior):
    limit = mp.posterior_limit(task, prior, 0.1, gains)
    assert oracles.constraint_error(limit) < 1e-7
    np.testing.assert_allclose(limit.coupling + 0.1 * limit.gamma.T, task.target, atol=1e-8)
    variances = {"output_variance": limit.output_variance, "input_variance": limit.input_variance}
    solved = mp.solve(limit.task, gains=gains, **variances)
    np.testing.assert_allclose(np.append(solved.alpha, solved.beta), 1 / (2 * prior), rtol=1e-7)
    assert solved.entropy == pytest.approx(limit.entropy, rel=1e-8)


def test_a_narrow_prior_with_continuous_gains_has_no_density():
    task = mp.input_selection(2)
    with pytest.raises(mp.NoSolutionError, match="Raise prior_variance") as caught:
        mp.posterior_limit(task, 1.0, 0.1, "continuous")
    assert mp.posterior_limit(task, caught.value.min_variance, 0.1, "continuous").residual < 1e-6
