import numpy as np
import pytest
from scipy.stats import binom

from maxent_ppl.nulls.ensemble.significance import p_values, window_around

DRAWS = np.array([np.arange(50, 100), np.arange(150, 200)])


def chains_through(start, memory, rng):
    """Two stretches of a stationary Gaussian chain, which is reversible."""
    states, state = np.empty((2, 100, len(start))), np.tile(start, (2, 1))
    for step in range(100):
        state = memory * state + np.sqrt(1 - memory**2) * rng.standard_normal(state.shape)
        states[:, step] = state
    return states.reshape(200, -1)


def rejections(memory, shift=0.0, exact=True, count=1000):
    rng, found = np.random.default_rng(0), 0
    for _ in range(count):
        observed = rng.standard_normal(10) + shift * (np.arange(10) == 3)
        values = chains_through(observed, memory, rng)
        window = window_around(100, rng) if exact else DRAWS.ravel()
        found += p_values(observed, values, DRAWS, window).min() <= 0.05
    return found


@pytest.mark.parametrize("memory", [0.0, 0.9, 0.999])
def test_the_level_holds_however_poorly_the_chain_mixes(memory):
    assert binom.ppf(1e-3, 1000, 0.05) <= rejections(memory) <= binom.isf(1e-3, 1000, 0.05)


def test_a_plain_rank_among_slow_draws_would_not():
    assert rejections(0.97, exact=False, count=300) > binom.isf(1e-3, 300, 0.05)


def test_one_departure_among_ten_statistics_is_found():
    assert rejections(0.7, shift=7, count=100) >= 95


def test_without_a_window_slow_chains_give_no_p_value():
    rng, observed, none = np.random.default_rng(0), np.zeros(3), np.arange(0)
    assert np.isnan(p_values(observed, chains_through(observed, 0.99, rng), DRAWS, none)).all()
    assert np.isfinite(p_values(observed, chains_through(observed, 0, rng), DRAWS, none)).all()
