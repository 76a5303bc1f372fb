import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import maxent_ppl as mp

INPUTS = np.arange(24.0).reshape(4, 3, 2)
TARGETS = np.where(INPUTS[..., :1] % 6 == 4, np.sign(INPUTS[..., :1] - 12), np.nan)


def test_arrays_with_their_own_names_keep_their_gaps(tmp_path):
    np.savez(tmp_path / "trials.npz", Inputs=INPUTS, targets=TARGETS.astype(np.float32))
    trials = mp.read_trials(tmp_path / "trials.npz")
    assert_array_equal(trials.inputs, INPUTS)
    assert_array_equal(trials.targets, TARGETS)
    assert (trials.measure, trials.settings["file"]) == ("accuracy", "trials.npz")
    assert mp.read_trials(mp.save(trials, tmp_path / "trials.nc")) == trials
    with pytest.raises(mp.InputError, match="need no options"):
        mp.read_trials(tmp_path / "trials.nc", inputs="inputs")


def test_chosen_arrays_are_joined_along_the_last_axis():
    arrays = {"u": INPUTS, "cue": -INPUTS[..., 0], "y": TARGETS}
    trials = mp.read_trials(arrays, inputs="u,cue", targets="y[:, -1]")
    assert_array_equal(trials.inputs, np.dstack([INPUTS, arrays["cue"]]))
    assert_array_equal(trials.targets, TARGETS[:, -1])
    assert mp.read_trials(arrays, inputs="u", targets="").targets is None
    assert mp.read_trials({"u": INPUTS}).targets is None


def test_a_table(tmp_path):
    pd.DataFrame({"u1": [1, 2], "u2": [3, 4], "y": [1, -1]}).to_csv(tmp_path / "t.csv", index=False)
    trials = mp.read_trials(tmp_path / "t.csv", inputs="u1..u2", targets="y")
    assert trials.inputs.tolist() == [[1, 3], [2, 4]]
    assert trials.targets.tolist() == [[1], [-1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"(?s)no array named 'inputs'.*u  \(4, 3, 2\)"),
        ({"inputs": "u"}, "no array named 'targets'"),
        ({"inputs": "y", "targets": ""}, "NaN"),
        ({"inputs": "u,u[0]", "targets": "y"}, "cannot be joined"),
        ({"inputs": "u", "targets": "y.T"}, "trials first"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mp.InputError, match=message):
        mp.read_trials({"u": INPUTS, "y": TARGETS}, **options)


FILLED, MASK = np.nan_to_num(TARGETS, nan=9), ~np.isnan(TARGETS)


def test_masked_entries_in_a_file_are_not_scored(tmp_path):
    np.savez(tmp_path / "trials.npz", inputs=INPUTS, targets=FILLED, mask=MASK)
    trials = mp.read_trials(tmp_path / "trials.npz")
    assert_array_equal(trials.targets, TARGETS)
    assert trials.loss(np.nan_to_num(TARGETS)) == 0
    assert_array_equal(mp.read_trials(tmp_path / "trials.npz", mask="").targets, FILLED)


def test_labels_lengths_and_the_order_of_the_axes():
    labels, lengths = np.arange(12).reshape(4, 3) % 3, [3, 1, 2, 3]
    expected = mp.Trials(INPUTS, labels=labels, lengths=lengths)
    swapped = {"inputs": INPUTS.swapaxes(0, 1), "y": labels.T, "lengths": lengths}
    lists = {
        name: [trial[:length] for trial, length in zip(values, lengths, strict=True)]
        for name, values in {"inputs": INPUTS, "labels": labels}.items()
    }
    for trials in (
        mp.read_trials(swapped, labels="y", time_first=True),
        mp.read_trials(swapped | {"batch_first": False}, labels="y"),
        mp.read_trials(lists),
    ):
        for name in ("inputs", "labels", "lengths"):
            assert_array_equal(getattr(trials, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("extra", "option"),
    [
        ({"output_mask": 5.0 * MASK}, "mask"),
        ({"m": MASK[..., 0]}, "mask"),
        ({"mask": np.eye(7)}, "mask"),
        ({"seq_len": [3, 1, 2, 3]}, "lengths"),
        ({"labels": [0, 1, 1, 0]}, "labels"),
    ],
)
def test_an_array_that_could_change_the_scoring_is_named(extra, option):
    arrays = {"inputs": INPUTS, "targets": FILLED, "coherence": [0.1, 0.2, 0.3, 0.4], **extra}
    with pytest.warns(mp.MaxEntWarning, match=f"{next(iter(extra))}.*{option}=''"):
        mp.read_trials(arrays)
    assert_array_equal(mp.read_trials(arrays, **{option: ""}).targets, FILLED)
