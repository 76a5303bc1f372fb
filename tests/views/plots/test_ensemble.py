from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import maxent_ppl as mp

STEPS, FLAT = np.ones((2, 3, 1)), np.ones((2, 1))
LOGITS = np.log([[[1, 3], [1, 1], [4, 1]]] * 2)
NAN = np.nan


@pytest.mark.parametrize(
    ("trials", "outputs", "curve", "targets"),
    [
        (
            mp.Trials(STEPS, labels=[[1, -1, 0]] * 2),
            LOGITS,
            [0.75, NAN, 0.8],
            [[0, 1], [1, NAN], [2, 1]],
        ),
        (mp.Trials(STEPS, labels=[1, 0], lengths=[2, 3]), LOGITS, [0.75, 0.5], [[1, 1]]),
        (mp.Trials(FLAT, labels=[1, 0]), LOGITS[:, 0], [0.25, 0.75], [[0, 0], [1, 1]]),
        (mp.Trials(FLAT, labels=[1, 0]), np.log([[3], [3]]), [0.75, 0.25], [[0, 1], [1, 1]]),
        (mp.Trials(STEPS, [[0, 7]] * 2), np.exp(LOGITS), [3, 1, 1], [[2, 7]]),
        (
            mp.Trials(STEPS, 5 * STEPS, lengths=[2, 3]),
            np.exp(LOGITS)[..., 1:],
            [3, 1],
            [[0, 5], [1, 5]],
        ),
        (mp.Trials(FLAT, [5, 6]), 2 * FLAT, [2, 2], [[0, 5], [1, 6]]),
    ],
)
def test_outputs_stand_beside_what_was_asked(trials, outputs, curve, targets):
    kinds = {"original": outputs, "ensemble": 0 * outputs, "no task": np.inf + outputs}
    ensemble = SimpleNamespace(trials=trials, held_out=np.zeros(2, bool), outputs=kinds)
    lines = {line.get_label(): line for line in mp.plots.plot_outputs(ensemble)[0].lines}
    assert_allclose(lines["original"].get_ydata(), curve)
    assert_allclose(lines["target"].get_xydata(), targets)
