import numpy as np
import pandas as pd
import pytest

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.checks import level_miss
from maxent_ppl.nulls.ensemble.kernels import Measured
from maxent_ppl.nulls.ensemble.mcmc import Stage, Walk
from maxent_ppl.nulls.ensemble.performance import DRAWN, NO_TASK, ORIGINAL, shortfall


def walks_at(mean):
    return [
        Walk(None, None, stages=[Stage(None, Measured(x, *[0] * 6), x, None) for x in losses])
        for losses in np.random.default_rng(0).normal(mean, 0.01 * mean, (2, 100))
    ]


@pytest.mark.parametrize(
    ("mean", "least_loss", "remedy"),
    [
        (1.3, 1.0, "Run it again with a higher effort"),
        (2.4, 2.0, "give a higher level"),
        (2.4, 1.0, "Give a lower level"),
        (0.4, 2.0, "Give a lower level"),
    ],
)
def test_the_remedy_for_a_missed_level_depends_on_what_was_reached(mean, least_loss, remedy):
    assert remedy in level_miss(walks_at(mean), 1.0, least_loss)
    assert level_miss(walks_at(mean), mean, least_loss) is None


def test_the_trials_are_not_blamed_for_the_score_of_chains_that_missed_the_level():
    rows = {ORIGINAL: (1.0, 0.3), DRAWN: (0.85, 0.7), NO_TASK: (0.6, 1.0)}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["score", "loss"])
    table = table.assign(fitted_score=table["score"], fitted_loss=table["loss"], loss_error=0.02)
    trials = mp.Trials(np.eye(2), labels=[0, 1])
    assert "Give more trials" in shortfall(table, trials, True, 0.7, off_level=False)
    assert shortfall(table, trials, True, 0.7, off_level=True) is None
