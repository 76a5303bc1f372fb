import numpy as np
import pytest

import maxent_ppl as mp


def test_the_identity_is_input_selection():
    assert mp.Task(np.eye(3)) == mp.input_selection(3) != mp.input_selection(2)
    assert len({mp.Task(np.eye(3)), mp.input_selection(3)}) == 1
    assert mp.Task(np.diag([1, 1, 1 + 1e-9])).symmetry is None


def test_it_keeps_its_own_copy():
    target = np.array([[1.0, 2.0, 3.0]])
    task = mp.Task(target)
    target[0, 0] = 9
    assert task.target.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("contexts", [0, -1, 2.5, "2", True, None, 10**7])
def test_bad_contexts(contexts):
    with pytest.raises(mp.InputError, match="contexts"):
        mp.input_selection(contexts)


@pytest.mark.parametrize("target", [[], [1, 2], [[1], [2, 3]], [[np.nan]], [["a"]], [[1j]], None])
def test_bad_targets(target):
    with pytest.raises(mp.InputError, match="target"):
        mp.Task(target)
