import numpy as np
import pytest
from scipy.stats import binom

from maxent_ppl.nulls.ensemble.convergence import Convergence
from maxent_ppl.nulls.ensemble.significance import p_values


def known(draws, error=0.0):
    """As if these draws had mixed, and their means had this error."""
    ones = np.ones(draws.shape[2])
    fields = {"mean": 0 * ones, "sd": ones, "r_hat": ones, "ess": 100 * ones, "mcse": 0 * ones}
    return Convergence(**fields, bias=error * ones)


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
        found += p_values(observed, chains[:, 50:], window, known(chains)).min() <= 0.05
    return found


@pytest.mark.parametrize("memory", [0.0, 0.9, 0.999])
def test_the_level_holds_however_poorly_the_chain_mixes(memory):
    assert binom.ppf(1e-3, 1000, 0.05) <= rejections(memory) <= binom.isf(1e-3, 1000, 0.05)


def test_a_plain_rank_among_slow_draws_would_not():
    assert rejections(0.97, exact=False, count=300) > binom.isf(1e-3, 300, 0.05)


def test_one_departure_among_ten_statistics_is_found():
    assert rejections(0.7, shift=7, count=100) >= 95


def test_without_a_window_statistics_that_have_not_mixed_get_no_p_value():
    rng, observed = np.random.default_rng(0), np.zeros(2)
    draws = chains_through(observed, np.array([0.99, 0]), rng)
    found = p_values(observed, draws, np.empty((0, 2)), Convergence.of(draws, two_step_sizes=False))
    assert np.isnan(found).tolist() == [True, False]


def test_the_error_of_the_means_keeps_biased_draws_from_rejecting_true_ones():
    rng, rejected = np.random.default_rng(0), {0.0: 0, 1.0: 0}
    for _ in range(400):
        observed, bias = rng.standard_normal((2, 10))
        draws = bias + rng.standard_normal((4, 100, 10))
        for error in rejected:
            rejected[error] += (
                p_values(observed, draws, draws[0, :0], known(draws, error)).min() <= 0.05
            )
    assert binom.ppf(1e-3, 400, 0.05) <= rejected[1.0] <= binom.isf(1e-3, 400, 0.05) < rejected[0.0]
