import numpy as np
import pytest
from scipy.stats import binom, norm

from maxent_ppl.nulls.ensemble.convergence import Convergence
from maxent_ppl.nulls.ensemble.p_values import overall_p_value, step_down_p_values


def known(draws, error=0.0):
    """As if these draws had mixed, and their means had this error."""
    ones = np.ones(draws.shape[2])
    fields = {"mean": 0 * ones, "sd": ones, "r_hat": ones, "ess": 100 * ones, "mcse": 0 * ones}
    return Convergence(**fields, bias=error * ones)


def overall(observed, draws, window, convergence):
    return overall_p_value(observed, draws, window, convergence, mixed=convergence.mixed)


def chains_through(start, memory, rng):
    """Two stretches of a stationary Gaussian chain, which is reversible."""
    states, state = np.empty((2, 100, len(start))), np.tile(start, (2, 1))
    for step in range(100):
        state = memory * state + np.sqrt(1 - memory**2) * rng.standard_normal(state.shape)
        states[:, step] = state
    return states


def rejections(memory, shift=0.0, exact=True, count=1000):
    rng, found = np.random.default_rng(0), 0
    for _ in range(count):
        observed = rng.standard_normal(10) + shift * (np.arange(10) == 3)
        chains, forward = chains_through(observed, memory, rng), rng.integers(101)
        window = np.vstack([chains[0, :forward], chains[1, : 100 - forward]])[: 100 * exact]
        found += overall(observed, chains[:, 50:], window, known(chains)) <= 0.05
    return found


@pytest.mark.parametrize("memory", [0.0, 0.9, 0.999])
def test_the_level_holds_however_poorly_the_chain_mixes(memory):
    assert binom.ppf(1e-3, 1000, 0.05) <= rejections(memory) <= binom.isf(1e-3, 1000, 0.05)


def test_a_plain_rank_among_slow_draws_would_not():
    assert rejections(0.97, exact=False, count=300) > binom.isf(1e-3, 300, 0.05)


def test_one_departure_among_ten_statistics_is_found():
    assert rejections(0.7, shift=7, count=100) >= 95


def test_without_a_window_statistics_that_have_not_mixed_are_left_out():
    draws = chains_through(np.zeros(2), np.array([0.99, 0]), np.random.default_rng(0))
    convergence, none = Convergence.of(draws, two_step_sizes=False), np.empty((0, 2))
    assert overall(np.array([50.0, 0]), draws, none, convergence) > 0.5
    assert overall(np.array([0, 50.0]), draws, none, convergence) < 0.01


def test_adjusted_p_values_are_sidaks_for_independent_gaussians():
    z = np.array([2.38, -2.37, 3.2, 0.5, *np.zeros(6)])
    draws = np.random.default_rng(0).standard_normal((100_000, 10))
    remaining = np.array([9, 8, 10, 7])
    expected = 1 - (1 - 2 * norm.sf(np.abs(z[:4]))) ** remaining
    expected[1] = expected[0]  # a smaller departure never gets a smaller p-value
    found = step_down_p_values(z, draws, np.zeros(10))
    np.testing.assert_allclose(found[:4], expected, atol=0.006)


def test_copies_of_a_statistic_cost_nothing():
    draws = np.random.default_rng(0).standard_normal((200, 1))
    once, tenfold = (
        step_down_p_values(np.full(copies, 2.2), np.tile(draws, copies), np.zeros(copies))
        for copies in (1, 10)
    )
    np.testing.assert_array_equal(tenfold, np.repeat(once, 10))


def test_adjusted_p_values_keep_their_level_for_skewed_and_discrete_statistics():
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(1000):
        values = np.hstack([rng.lognormal(size=(201, 8)), rng.poisson(0.02, (201, 2))])
        rejected += step_down_p_values(values[0], values[1:], np.zeros(10)).min() <= 0.05
    assert binom.ppf(1e-3, 1000, 0.04) <= rejected <= binom.isf(1e-3, 1000, 0.05)


def test_the_error_of_the_means_keeps_biased_draws_from_rejecting_true_ones():
    rng, rejected = np.random.default_rng(0), {0.0: 0, 1.0: 0}
    for _ in range(400):
        observed, bias = rng.standard_normal((2, 10))
        draws = bias + rng.standard_normal((4, 100, 10))
        for error in rejected:
            rejected[error] += overall(observed, draws, draws[0, :0], known(draws, error)) <= 0.05
    assert binom.ppf(1e-3, 400, 0.05) <= rejected[1.0] <= binom.isf(1e-3, 400, 0.05) < rejected[0.0]
