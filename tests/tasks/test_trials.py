import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import maxent_ppl as mp

NAN = np.nan


def trials_of(targets, steps=None):
    targets = np.asarray(targets, float)
    steps = targets.shape[1] if targets.ndim == 3 else steps
    return mp.Trials(np.zeros((len(targets), *([steps] if steps else []), 2)), targets)


@pytest.mark.parametrize(
    ("targets", "outputs", "accuracy"),
    [
        ([1, -1, 1, -1], [1e-30, -5, -0.1, 0], 0.5),  # a tie is wrong
        ([1, -1, 1, -1], [np.inf, NAN, 1, -1], 0.5),
        ([1, 0, -1] * 2, [0.6, 0.4, -0.4, 0.4, -0.6, -0.6], 0.5),
        (np.eye(3), [[9, 8, 0], [-2, -1, -3], [0, 0.2, 0.1]], 2 / 3),
        ([1, -1, NAN], [1, 1, 7], 0.5),
        ([[1, NAN], [-1, NAN]], [[1, 99], [-1, NAN]], 1),
    ],
)
def test_the_answer_is_the_nearest_target(targets, outputs, accuracy):
    trials = trials_of(targets)
    assert trials.measure == "accuracy"
    assert trials.score(outputs) == pytest.approx(accuracy)


def test_only_scored_steps_count():
    outputs = np.array([[9, 9, -1], [9, -3, 1]])[..., None]
    assert trials_of([-1, 1], steps=3).score(outputs) == 1
    assert trials_of(np.array([[NAN, 1, 1], [NAN, -1, -1]])[..., None]).score(outputs) == 1


@pytest.mark.parametrize(
    "targets",
    [
        np.linspace(0, 1, 5),
        np.ones(6),
        np.tile(np.sin(np.arange(9.0))[:, None], (4, 1, 1)),
        np.random.default_rng(0).choice([-1, 1], (99, 40, 3)),
    ],
)
def test_other_targets_are_scored_by_their_error(targets):
    trials = trials_of(targets)
    assert trials.measure == "relative_error"
    assert trials.score(1.5 * trials.targets) == pytest.approx(0.25)
    assert trials.score(NAN * trials.targets) == np.inf


def test_chance():
    assert trials_of([1, 1, 1, -1]).chance == 0.75
    assert trials_of([1, 2, 6]).chance == pytest.approx(14 / 41)


@pytest.mark.parametrize("targets", [[1, 1, -1, -1], [0.1, 0.2, 0.3, 0.4]])
def test_a_part_is_scored_like_the_whole_even_after_saving(targets, tmp_path):
    whole = trials_of(targets)
    assert whole.chance > 0
    part = mp.load(mp.save(whole[:2], tmp_path / "trials.nc"))
    assert (len(part), part.measure) == (2, whole.measure)
    assert part == whole[[0, 1]] == whole[np.arange(4) < 2] == pickle.loads(pickle.dumps(part))
    assert part.chance == whole[:2].chance != whole.chance
    assert len(whole[-1]) == 1


def test_trials_keep_their_own_locked_arrays():
    inputs = np.zeros((2, 1))
    trials = mp.Trials(inputs, np.ma.masked_equal([1, 9], 9))
    inputs += 1
    assert not trials.inputs.any()
    assert_array_equal(trials.targets, [[1], [NAN]])
    assert not any(a.flags.writeable for a in (trials.inputs, trials.targets, trials[0].inputs))


def test_a_decision_task_gives_stimuli_then_cues():
    task = mp.DecisionTask(target=[[1, 1, 0], [0, 0, 1]], means=[-1, 1])
    trials, drawn = task.trials(20, 2, 3, seed=4), task.draw(20, 2, 3, seed=4)
    assert_array_equal(trials.inputs[..., :3], drawn.stimuli)
    assert_array_equal(trials.inputs[:, 5, 3:], np.eye(2)[drawn.context])
    assert trials.inputs[..., 3:].sum() == 20 * 62
    assert_array_equal(np.nan_to_num(trials.targets[:, 0]), np.sign(drawn.evidence))
    assert np.isnan(trials.targets).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mp.Trials([1, 2]), r"inputs has shape \(2,\)"),
        (lambda: mp.Trials([[NAN]]), "NaN"),
        (lambda: mp.Trials(np.zeros((3, 5, 1)), np.zeros((5, 3, 1))), "trials first"),
        (lambda: mp.Trials([[1]], [np.inf]), "infinite"),
        (lambda: mp.Trials([[1]], ["left"]), "real numbers"),
        (lambda: mp.Trials([[1]], [NAN]), "Every target"),
        (lambda: mp.Trials([[1]]).score([1]), "no targets"),
        (lambda: trials_of([1, -1]).score(np.zeros((2, 3))), "one target for each output"),
        (lambda: trials_of([1, -1])[2:], "at least one"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()


def test_axes_that_look_swapped_are_noticed():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(30, 40, 2))
    targets = inputs.cumsum(1)
    assert len(mp.Trials(inputs, targets)) == 30
    swapped = inputs.swapaxes(0, 1), targets.swapaxes(0, 1)
    with pytest.warns(mp.MaxEntWarning, match="40 trials of 30 steps.*time_first=True"):
        mp.Trials(*swapped)
    assert len(mp.Trials(*swapped, time_first=False)) == 40
    labels = np.where(np.arange(40)[:, None] % 10 == 9, rng.integers(1, 3, (40, 30)), 0)
    with pytest.warns(mp.MaxEntWarning, match="look swapped"):  # as NeuroGym gives them
        mp.Trials(swapped[0], labels=labels)
    ordered = inputs + np.linspace(-9, 9, 30)[:, None, None]  # by condition, and so slow too
    assert len(mp.Trials(ordered, ordered.mean(1, keepdims=True) + 0 * inputs)) == 30
