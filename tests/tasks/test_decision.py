import numpy as np
import pytest

import maxent_ppl as mp


def test_trials_have_the_published_structure():
    trials = mp.DecisionTask().draw(600, 3, 3)
    assert np.bincount(trials.context).tolist() == [200, 200, 200]
    assert np.unique(trials.means).tolist() == [-0.4, -0.2, -0.1, 0.1, 0.2, 0.4]
    np.testing.assert_array_equal(trials.evidence, trials.means[np.arange(600), trials.context])
    on = (np.arange(68) >= 22) & (np.arange(68) <= 61)
    noise = trials.stimuli - on[:, None] * trials.means[:, None]
    np.testing.assert_allclose(noise.std((0, 2)), 0.1, rtol=4.5 / np.sqrt(2 * 1800))


def test_evidence_that_cancels_is_exactly_zero():
    trials = mp.DecisionTask(target=[[1, 1, 1]], means=[0.1, 0.2, -0.3]).draw(200, 1, 3)
    cancels = np.round(10 * trials.means).sum(1) == 0
    assert cancels.any()
    np.testing.assert_array_equal(trials.evidence == 0, cancels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 30}, "cue must be"),
        ({"stimulus": (9, 9)}, "stimulus must be"),
        ({"cue": (0.5, 9)}, "whole numbers"),
        ({"means": []}, "means"),
        ({"neuron_noise": -1}, "neuron_noise"),
        ({"stimulus_noise": np.nan}, "stimulus_noise"),
        ({"step_size": 20}, "time constant"),
        ({"target": [1, 2]}, "target"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(mp.InputError, match=message):
        mp.DecisionTask(**options)


def test_impossible_draws_are_refused():
    with pytest.raises(mp.InputError, match=r"target of shape \(2, 3\)"):
        mp.DecisionTask().draw(10, 2, 3)
    with pytest.raises(mp.InputError, match="memory"):
        mp.DecisionTask().draw(10**13, 2, 2)
