import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.analysis.explanation.split import Split
from maxent_ppl.tasks.repeats import distinct_inputs


def test_inputs_are_the_same_only_at_the_same_length():
    trials = mp.Trials([[0.0, 1.0], [-0.0, 1.0], [0.0, 1.0, 0.0], [0.0, 1.0 + 1e-12]])
    assert distinct_inputs(trials).tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize(("distinct", "repeats"), [(5, 16), (300, 4)])
def test_explain_keeps_repeats_on_one_side(distinct, repeats):
    inputs = np.repeat(np.random.default_rng(0).normal(size=(distinct, 1)), repeats, axis=0)
    split = Split.of(mp.Trials(inputs, inputs), seed=0)
    fitted, held_out = (set(part.inputs.flat) for part in (split.fitted, split.held_out))
    assert not fitted & held_out
    assert len(fitted) + len(held_out) == distinct


def test_explain_refuses_too_few_distinct_inputs():
    inputs = np.repeat([[1.0], [2.0]], 50, axis=0)
    with pytest.raises(mp.InputError, match="100 trials with 2 distinct"):
        Split.of(mp.Trials(inputs, inputs), seed=0)
