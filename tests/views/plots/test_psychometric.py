import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import binomtest

import maxent_ppl as mp
from maxent_ppl.views.plots.psychometric import plot_psychometric


@pytest.fixture(scope="module")
def rnn():
    return mp.maxent_rnn(256, contexts=3)


def test_draws_the_table_on_the_given_axes(rnn):
    given = plt.subplots(1, 3)[1]
    axes = plot_psychometric(rnn, trials=150, seed=2, axes=given)
    assert list(axes) == list(given)
    for (context, index), curve in rnn.psychometric(trials=150, seed=2).groupby(
        ["context", "input"]
    ):
        line = axes[context].containers[index].lines[0]
        np.testing.assert_allclose(line.get_xydata(), curve[["mean", "positive"]])
        assert line.get_linestyle() == ("-" if context == index else "--")
        bars = np.array(axes[context].containers[index].lines[2][0].get_segments())[..., 1]
        tests = map(binomtest, (curve.positive * curve.trials).round().astype(int), curve.trials)
        np.testing.assert_allclose(
            bars, [t.proportion_ci(0.95, "wilson") for t in tests], atol=1e-9
        )


def test_makes_its_own_axes(rnn):
    assert plot_psychometric(rnn, trials=2).shape == (3,)


def test_bad_input_leaves_no_figure(rnn):
    with pytest.raises(mp.InputError, match="RankOneRNN"):
        plot_psychometric(rnn.linearize())
    with pytest.raises(mp.InputError, match="trials"):
        plot_psychometric(rnn, trials=0)
    assert not plt.get_fignums()
