"""Each chance is set against the score of a blind network that is written out by hand."""

import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.files.roles.remedies import does_task

COUNT, STEPS = 200, np.arange(20)


def windows(starts, width=5):
    return (starts[:, None] <= STEPS) & (starts[:, None] + width > STEPS)


def delayed(answers, starts, cue=True):
    """A brief stimulus, a fixation input that ends as the answer is due, and the labels."""
    inputs = np.zeros((COUNT, len(STEPS), 2))
    inputs[..., 0] = cue * (starts[:, None] > STEPS)
    inputs[:, 1, 1] = answers
    return inputs, windows(starts) * answers[:, None]


@pytest.mark.parametrize("responses", [1, 2])
@pytest.mark.parametrize("latest", [10, 15])
def test_trials_that_withhold_the_response(responses, latest):
    rng = np.random.default_rng(0)
    answers, starts = (
        rng.integers(responses + 1, size=COUNT),
        rng.integers(10, latest + 1, size=COUNT),
    )
    inputs, labels = delayed(answers, starts)
    trials = mp.Trials(inputs, labels=labels, time_first=False)
    blind = [np.eye(responses + 1)[guess * windows(starts)] for guess in range(1, responses + 1)]
    assert trials.chance == pytest.approx(max(map(trials.score, blind)))
    assert not does_task(trials.score(blind[0]), trials)


def test_a_response_whose_time_is_the_task():
    starts = np.random.default_rng(0).integers(5, 16, size=COUNT)
    inputs, labels = delayed(np.ones(COUNT, int), starts, cue=False)
    inputs[:, 1, 1] = starts
    trials = mp.Trials(inputs, labels=labels, time_first=False)
    spans = [(a <= STEPS) & (b > STEPS) for a in range(20) for b in range(a + 1, 21)]
    best = max(trials.score(np.eye(2)[np.tile(span, (COUNT, 1)).astype(int)]) for span in spans)
    assert trials.chance == pytest.approx(best)


def test_labels_that_follow_from_the_step():
    labels = np.tile(STEPS % 4, (COUNT, 1))
    labels[:, 10:] = np.arange(COUNT)[:, None] % 4
    trials = mp.Trials(np.zeros((COUNT, 20, 1)), labels=labels, time_first=False)
    assert trials.chance == pytest.approx(0.5 + 0.5 / 4)


def test_targets_with_a_time_course_that_all_trials_share():
    course, own = np.sin(STEPS)[:, None], 0.3 * np.random.default_rng(0).normal(size=(COUNT, 1, 1))
    trials = mp.Trials(own + 0 * course, course + own, time_first=False)
    blind = trials.score(course + own.mean() + 0 * own)
    assert trials.chance == pytest.approx(blind)
    assert not does_task(blind, trials)
    pattern = mp.Trials(trials.inputs, course + 0 * own, time_first=False)
    assert does_task(0.01, pattern)


@pytest.mark.parametrize("start", [4, 10, 15])
def test_fixation_is_found_however_short_it_is(start):
    labels = (start <= STEPS) * (1 + np.arange(COUNT)[:, None] % 8)
    trials = mp.Trials(np.zeros((COUNT, 20, 1)), labels=labels, time_first=False)
    assert (trials.fixation, trials.chance) == (0, 1 / 8)
    assert trials.score(np.eye(9)[0 * labels]) == 0


def test_a_running_parity_has_no_fixation():
    bits = np.random.default_rng(0).integers(2, size=(COUNT, 20)) * (STEPS > 0)
    assert mp.Trials(bits[..., None], labels=bits.cumsum(1) % 2, time_first=False).fixation is None


def test_targets_that_are_all_zero_have_no_relative_error():
    inputs = np.random.default_rng(0).normal(size=(8, 2))
    trials, layer = mp.Trials(inputs, np.zeros(8)), mp.Layer(np.ones((10, 2)), np.ones((10, 1)))
    assert trials.loss(np.ones(8)) == 1
    for call in (
        layer.score,
        lambda t: mp.sample_ensemble(layer, t),
        lambda t: mp.explain(layer, t),
    ):
        with pytest.raises(mp.InputError, match="all 0"):
            call(trials)
