"""The information beside that of shuffled weights, its errors, and one tolerance for all."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from explained import integrator, untrained

import maxent_ppl as mp
from maxent_ppl.analysis.explanation.baseline import baseline_table, shuffled

slow = pytest.mark.slow


@cache
def integrated(seed=0, tolerance=None):
    return mp.explain(*integrator(), seed, tolerance=tolerance, progress=False)


def test_a_shuffle_keeps_each_column_and_each_neurons_connection_to_itself():
    rnn, _ = untrained(30, seed=0)
    other = shuffled(rnn, np.random.default_rng(0))
    np.testing.assert_array_equal(other.recurrent.diagonal(), rnn.recurrent.diagonal())
    for name, old in rnn.weights.items():
        np.testing.assert_array_equal(np.sort(other.weights[name], axis=0), np.sort(old, axis=0))
        assert np.mean(other.weights[name] == old) < 0.2


def test_at_low_rank_a_shuffle_parts_the_factors():
    rnn, _ = integrator(neurons=2000)
    other = shuffled(rnn, np.random.default_rng(0))
    overlaps = [np.abs(one.m.T @ one.n).max() / one.neurons for one in (rnn, other)]
    assert other.rank == 2
    assert overlaps[0] > 0.9 > 0.15 > overlaps[1]


@pytest.mark.parametrize(
    ("offsets", "words", "ok"),
    [
        ([-0.5, -0.51, -0.49], "against only", True),
        ([-0.3, 0.1, -0.2, 0.05, -0.4], "agree within their errors, so nothing was shown", False),
        ([-0.08, -0.081, -0.079], "agree within their errors", False),  # they agree by luck
        ([0.6, 0.61, 0.59], "That is more, so nothing was shown", True),
        ([-0.3, np.nan, np.nan, np.nan], "no baseline from shuffled weights, so nothing", True),
    ],
)
def test_the_scatter_between_shuffles_decides(offsets, words, ok):
    explanation = integrated(tolerance=0.02)
    information = explanation.information + np.array(offsets)
    table = pd.DataFrame({"information": information, "error": 0.01, "failure": "It overflowed."})
    found = replace(explanation, baseline=table)
    assert words in found.sentences[1]
    assert (found.ok, found.exceeds_baseline) == (ok, words == "against only")


def test_shuffles_that_overflow_give_no_baseline():
    rnn, trials = untrained(30, seed=0, gain=1e4, activation="relu")
    table = baseline_table(rnn, 2, integrated(tolerance=0.02).maxent, trials, seed=0)
    assert table["information"].isna().all()
    assert table["failure"].str.contains("overflowed").all()


def test_a_tolerance_that_is_given_is_the_one_quoted():
    explanation = integrated(tolerance=0.02)
    assert explanation.maxent.tolerance == explanation.pinned_tolerance == 0.02
    assert explanation.information_error == explanation.error_at_tolerance < 0.02
    unmet = replace(explanation, settings={**explanation.settings, "tolerance": 0.001})
    assert "not the 0.001 that was asked for" in unmet.problems[-1]


@slow
@pytest.mark.parametrize(
    ("network", "rank"),
    [
        pytest.param({"neurons": 100, "gain": 0.9}, 4, marks=pytest.mark.calibration),
        pytest.param({"neurons": 200, "gain": 1.2}, 6, marks=pytest.mark.calibration),
        ({"neurons": 100, "rank": 2}, None),
        ({"neurons": 200, "rank": 0, "activation": "relu"}, None),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:A core of rank")  # no core imitates a random matrix well
def test_untrained_networks_agree_with_their_baselines(network, rank):
    explanation = mp.explain(
        *untrained(seed=0, **network), rank=rank, tolerance=0.03, progress=False
    )
    assert "agree within their errors, so nothing was shown" in explanation.sentences[1]
    assert not explanation.ok
    if rank:  # a core has much information, and the baseline must account for it
        assert explanation.baseline_information == pytest.approx(explanation.information, rel=0.4)


@slow
@pytest.mark.parametrize("tolerance", [None, 0.02])
@pytest.mark.calibration
def test_the_error_covers_the_scatter_between_seeds(tolerance):
    found = [integrated(seed, tolerance) for seed in range(5)]
    values, errors = np.transpose([(one.information, one.information_error) for one in found])
    print(f"Scatter {values.std(ddof=1):.3f}, error {errors.mean():.3f}")
    assert values.std(ddof=1) < 2.2 * errors.mean()  # by chance, once in 1,500
