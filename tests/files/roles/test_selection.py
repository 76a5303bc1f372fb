import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maxent_ppl as mp
from maxent_ppl.files.roles.selection import select

W = np.arange(12.0).reshape(3, 4)
ARRAYS = {
    "W": W,
    "s": np.array([2.0]),
    "I1": W[0],
    "I2": W[1],
    "w [mV], raw": W[2],
    "model.0.bias": -W[0],
    "area": np.array(["V1"]),
    "ab": W,
    "AB": -W,
}
quick = settings(max_examples=200, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        (" w[ : , 2:4 ] ", [W[:, 2:4]]),
        ("W[-1][::2]", [W[-1, ::2]]),
        ("I2, i1", [W[1], W[0]]),
        ("I1..I2,W[2]", list(W)),
        ("-0.5*W*s", [-W]),
        ("I1 + model.0.bias * 1e+1", [-9 * W[0]]),
        ("w [mV], raw,I1", [W[2], W[0]]),
        ("AB", [-W]),
        ("I2*W", [W * W[1]]),
        ("W*W[:, 1]", [W * W[:, [1]]]),
        ("W[:, 1:]*W[0:1, 1:], W*AB", [W[:, 1:] * W[0, 1:], -W * W]),
        ("W.T[1], 4*W[:2].T", [W[:, 1], 4 * W[:2].T]),
    ],
)
def test_selections(selection, expected):
    parts = select(ARRAYS, selection, "--gains")
    assert [part.values.tolist() for part in parts] == [array.tolist() for array in expected]


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ("W[2:4]", r"2:4 is out of range for 'W', of shape \(3, 4\)"),
        ("W[3]", "out of range"),
        ("W[-4:]", "out of range"),
        ("W[1:1]", "picks nothing"),
        ("W[::0]", "picks nothing"),
        ("W[0,0,0]", "too few axes"),
        ("W[0", "not closed"),
        ("W[0.5]", "not an index"),
        ("W[0] I1", "not understood"),
        ("W*I1[1:3]", "multiplies by one number"),
        ("W[:, 1:]*I1[1:]", "fits just one axis"),
        ("W*W.T", "same shape"),
        ("V.T", "no array named 'V'"),
        ("W+I1", "differ"),
        ("I1,", "name is missing"),
        ("I1..I3", "no array named 'I3'"),
        ("bias", "Did you mean 'model.0.bias'"),
        ("Ab", "'ab' or 'AB'"),
        ("area", "holds text"),
        ("W*1e300*1e300", "infinite"),
        ("print(W)", "no array named"),
        (W, "must be a string"),
    ],
)
def test_refusals(selection, message):
    with pytest.raises(mp.InputError, match=message):
        select(ARRAYS, selection, "--gains")


@quick
@given(*[st.none() | st.integers(-4, 4)] * 2, st.sampled_from([None, 1, 2, -1]))
def test_slices_in_range_mean_what_they_do_in_numpy(start, stop, step):
    selection = f"W[:, {start}:{stop}:{step}]".replace("None", "")
    if (expected := W[:, start:stop:step]).size:
        np.testing.assert_array_equal(select(ARRAYS, selection, "--m")[0].values, expected)
    else:
        with pytest.raises(mp.InputError, match="picks nothing"):
            select(ARRAYS, selection, "--m")


@settings(quick, max_examples=500)
@given(st.lists(st.sampled_from([*ARRAYS, *"[]:,*+-. 019e", "W[", ".."])).map("".join) | st.text())
def test_any_selection_gives_numbers_or_an_error_that_names_the_option(selection):
    try:
        parts, message = select(ARRAYS, selection, "--gains"), ""
    except mp.InputError as error:
        parts, message = [], str(error)
    assert all(np.isfinite(part.values).all() for part in parts)
    assert parts or "--gains" in message
