from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.checks import is_overheated, level_miss, lost_task, surely_misses
from maxent_ppl.nulls.ensemble.convergence import Convergence
from maxent_ppl.nulls.ensemble.performance import DRAWN, NO_TASK, ORIGINAL, shortfall
from maxent_ppl.nulls.ensemble.samplers.base import AdaptationState
from maxent_ppl.nulls.ensemble.samplers.chain import Stage
from maxent_ppl.nulls.ensemble.solver.drawing import Drawing


def chains_at(*means):
    rng = np.random.default_rng(0)
    return [
        [Stage(None, {"loss": x}, x, None) for x in rng.normal(m, 0.01 * m, 100)] for m in means
    ]


@pytest.mark.parametrize(
    ("multipliers", "losses", "overheated"),
    [
        ((130, 100), (1.0, 1.0), True),
        ((100, 100), (1.0, 0.74), True),  # the same, before the steering has caught up
        ((115, 100), (1.0, 1.0), False),
    ],
)
def test_a_step_that_heats_the_loss_much_is_noticed(multipliers, losses, overheated):
    rng = np.random.default_rng(0)

    def chain(multiplier, mean):
        adaptation = AdaptationState(multiplier, None, None, None, None, heat_capacity=100.0)
        return [Stage(adaptation, {"loss": x}, x, None) for x in rng.normal(mean, 0.05, 40)]

    chains = [chain(*pair) for pair in zip(multipliers, losses, strict=True) for _ in range(2)]
    assert is_overheated(chains, 1.0) == overheated


def test_an_unfinished_run_blames_only_chains_that_are_far_above_the_level():
    assert lost_task(chains_at(0.1, 1, 1, 3), 1.0) is None
    assert "2 lost the task" in lost_task(chains_at(1, 1, 40, 700), 1.0)


def test_costly_draws_are_discarded_only_for_a_miss_that_would_fail():
    rng = np.random.default_rng(0)

    def chains(mean):
        losses = rng.normal(mean, 0.12, (4, 100))
        return [[Stage(None, {"loss": x}, x, None) for x in chain] for chain in losses]

    assert surely_misses(chains(0.93), 1.0, cheap=True)
    assert not surely_misses(chains(0.93), 1.0, cheap=False)
    assert surely_misses(chains(0.85), 1.0, cheap=False)


@pytest.mark.parametrize(("num_held", "converged"), [(0, True), (5, False)])
def test_held_statistics_do_not_make_up_for_those_that_have_not_mixed(num_held, converged):
    values = np.random.default_rng(0).standard_normal((4, 100, 10))
    values[0, :, -2:] += 5
    drawing = SimpleNamespace(
        values=values,
        meter=SimpleNamespace(is_held=np.arange(10) < num_held),
        target=SimpleNamespace(is_fresh=False),
    )
    assert Drawing._diagnosed(drawing).converged == converged


def test_chains_on_opposite_sides_of_the_level_do_not_pass_together():
    assert "did not hold the level" in level_miss(chains_at(0.7, 1.3, 0.7, 1.3), 1.0)


@pytest.mark.parametrize("bias", [0.0, 0.4, 1.6])
def test_the_error_covers_a_bias_that_goes_as_the_step_size(bias):
    """Forty statistics whose true mean is 0, with this bias at the longer step."""
    values = np.random.default_rng(0).standard_normal((4, 100, 40))
    values += bias * np.array([1, 1, 0.5, 0.5])[:, None, None]
    found = Convergence.of(values, two_step_sizes=True)
    assert (np.abs(found.mean) < 3 * found.error).all()
    assert np.median(found.error) < 0.1 + bias
    assert found.too_biased == (bias > 1)
    assert found.typical_bias == pytest.approx(0.75 * bias, abs=0.1)


@pytest.mark.parametrize(
    ("bias", "share_mixed", "shortened"),
    [(0.6, 0.5, False), (0.6, 1.0, True), (1.2, 0.5, True), (0.4, 1.0, False)],
)
def test_draws_that_have_not_mixed_are_discarded_only_for_a_plain_bias(
    bias, share_mixed, shortened
):
    ones = np.ones(10)
    ess = np.where(np.arange(10) < 10 * share_mixed, 100, 20)
    columns = dict.fromkeys(["mean", "sd", "r_hat", "mcse", "bias"], ones)
    assert Convergence(**columns, ess=ess, typical_bias=bias).needs_shorter_step == shortened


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
    assert remedy in level_miss(chains_at(mean, mean), 1.0, least_loss=least_loss)
    assert level_miss(chains_at(mean, mean), mean, least_loss=least_loss) is None


def test_the_trials_are_not_blamed_for_the_score_of_chains_that_missed_the_level():
    rows = {ORIGINAL: (1.0, 0.3), DRAWN: (0.85, 0.7), NO_TASK: (0.6, 1.0)}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["score", "loss"])
    table = table.assign(fitted_score=table["score"], fitted_loss=table["loss"], loss_error=0.02)
    trials = mp.Trials(np.eye(2), labels=[0, 1])
    assert "Give more trials" in shortfall(table, trials, True, 0.7, off_level=False)
    assert shortfall(table, trials, True, 0.7, off_level=True) is None
