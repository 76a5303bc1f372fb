"""The rule, on statistics whose distributions are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ensembles import brief_once
from scipy.stats import binom

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.controls import shuffled
from maxent_ppl.nulls.ensemble.convergence import Convergence
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.sentences import in_words
from maxent_ppl.nulls.ensemble.verdict import NoTaskSummary, judge

# With no task each is 0. These are the ensemble's mean and the network's value, in sd.
CASES = {
    "w: alike": (0, 0.5, "generic"),
    "w: moved": (6, 6.5, "forced"),
    "w: moved a little": (-1.5, -1, "forced"),
    "w: halfway": (12, 6, "short"),
    "w: left at no task": (-8, 0, "short"),
    "w: further": (6, 13, "beyond"),
    "w: free": (0, -7, "beyond"),
    "w: far past no task": (2, -15, "beyond"),
}


def independent(draws, error=None):
    """The convergence of independent draws, without the cost of estimating it."""
    flat, ones = draws.reshape(-1, draws.shape[2]), np.ones(draws.shape[2])
    sd = flat.std(0, ddof=1)
    fields = {"mean": flat.mean(0), "sd": sd, "r_hat": ones, "ess": len(flat) * ones}
    return Convergence(**fields, mcse=sd / len(flat) ** 0.5, bias=(error or 0) * sd)


def judged(observed, draws, no_task, convergence=None, **options):
    return judge(
        pd.Series(observed, dtype=float),
        draws=draws,
        convergence=convergence or independent(draws),
        no_task=NoTaskSummary.of(no_task, draws, from_chains=False),
        **options,
    )


def of_cases(error=None, with_no_task=10, copies=1, **options):
    rng = np.random.default_rng(0)
    cases = {name + "+" * copy: case for copy in range(copies) for name, case in CASES.items()}
    means, observed, _ = zip(*cases.values(), strict=True)
    draws = np.array(means) + rng.standard_normal((4, 50, len(cases)))
    no_task = rng.standard_normal((4, with_no_task, len(cases)))
    named = dict(zip(cases, observed, strict=True))
    return judged(named, draws, no_task, independent(draws, error), **options)


def test_each_verdict():
    table, p_value = of_cases()
    assert table["verdict"].to_dict() == {name: case[2] for name, case in CASES.items()}
    assert p_value <= table["p_value"].min() <= 0.01
    assert table.sort_values("z", key=abs)["p_value"].is_monotonic_decreasing


def test_large_errors_leave_unresolved_all_that_they_could_explain():
    verdicts = of_cases(error=1.5).table["verdict"]
    assert set(verdicts[["w: alike", "w: moved", "w: moved a little"]]) == {"unresolved"}
    assert verdicts["w: far past no task"] == "beyond"
    verdicts = of_cases(with_no_task=1).table["verdict"]
    assert set(verdicts[["w: alike", "w: moved a little"]]) == {"unresolved"}


def test_a_statistic_that_has_not_mixed_is_unresolved_however_far_it_departs():
    rng = np.random.default_rng(0)
    draws, no_task = rng.standard_normal((4, 50, 2)), rng.standard_normal((4, 10, 2))
    draws[0, :, 0] += 3
    convergence = Convergence.of(draws, two_step_sizes=False)
    table = judged([40, 40], draws, no_task, convergence).table
    assert list(table["verdict"]) == ["unresolved", "beyond"]


def test_a_chain_that_lingers_at_the_network_leaves_its_departures_unresolved():
    own = np.array([case[1] for case in CASES.values()])
    table, p_value = of_cases(window=np.tile(own, (100, 1)))
    assert p_value == 1
    assert list(table["verdict"]) == ["generic", "forced", "forced", *["unresolved"] * 5]


def test_a_held_statistic_is_generic():
    assert of_cases(held=["w: further"]).table.loc["w: further", "verdict"] == "generic"


def test_a_count_that_is_the_same_in_every_draw():
    draws, no_task = np.full((4, 50, 4), 0.3), np.tile([0.3, 0.1, 0.1, 0.1], (4, 10, 1))
    convergence = Convergence.of(draws, two_step_sizes=True)
    table = judged([0.3, 0.3, 0.1, 0.4], draws, no_task, convergence, chains_have_mixed=True).table
    assert list(table["p_value"]) == [1, 1, 1 / 201, 1 / 201]
    assert list(table["verdict"]) == ["generic", "forced", "short", "beyond"]


@pytest.mark.parametrize(("offset", "verdict"), [(0, "forced"), (5, "unresolved")])
def test_a_constant_count_has_mixed_only_if_the_chains_have(offset, verdict):
    rng = np.random.default_rng(0)
    draws, no_task = rng.standard_normal((4, 50, 3)), rng.standard_normal((4, 10, 3))
    draws[0] += offset
    draws[..., 2], no_task[..., 2] = 2, 1
    convergence = Convergence.of(draws, two_step_sizes=False)
    table, p_value = judged([0, 0, 2], draws, no_task, convergence)
    assert table["verdict"][2] == verdict
    assert table["mixed"][2] == np.isfinite(p_value) == (offset == 0)


def test_forty_draws_are_never_fifty_effective_ones():
    rng = np.random.default_rng(0)
    draws, no_task = rng.standard_normal((2, 4, 10, 20))
    convergence = Convergence.of(draws, two_step_sizes=False)
    assert convergence.mixed.any()  # by ArviZ's estimates alone
    assert set(judged(np.zeros(20), draws, no_task, convergence).table["verdict"]) == {"unresolved"}


def test_a_constant_does_not_change_the_p_values_of_other_statistics():
    draws = np.random.default_rng(0).standard_normal((4, 50, 3))
    draws[..., 2] = 4.149661
    with_it, without = (
        judged([0.8, 3, 4.149661][:count], draws[..., :count], draws[:, :10, :count]).table
        for count in (3, 2)
    )
    assert list(with_it["p_value"]) == [*without["p_value"], 1]


def test_unstable_networks_with_no_task_do_not_hide_what_the_task_forces():
    rng = np.random.default_rng(0)
    draws, no_task = 4 + rng.standard_normal((4, 50, 1)), rng.standard_normal((4, 10, 1))
    no_task[0, :3, 0] = 1e20, np.inf, np.nan
    assert judged([4], draws, no_task).table["verdict"].item() == "forced"


@pytest.mark.parametrize("distribution", ["standard_normal", "standard_exponential"])
def test_chance_rarely_gives_any_verdict_but_generic(distribution):
    draw, count = getattr(np.random.default_rng(0), distribution), 200
    found = [
        set(judged(draw(20), draw((4, 50, 20)), draw((4, 10, 20))).table["verdict"])
        for _ in range(count)
    ]
    for wrong in ({"forced"}, {"short", "beyond"}):
        assert sum(bool(wrong & one) for one in found) <= binom.isf(1e-3, count, 0.05)


def test_the_sentences_name_every_statistic_under_its_verdict():
    table, p_value = of_cases(copies=3, error=0.1)
    table.loc["w: alike+", "verdict"] = "unresolved"
    ensemble = replace(brief_once(), statistics=table, _p_value=p_value)
    _, forced, others = ensemble.sentences
    lines = {line.split()[0].strip(",").lower(): line for line in others.splitlines()}
    lines["forced"] = forced
    for name, verdict in table["verdict"].items():
        if verdict in ("generic", "unresolved"):
            assert name.removeprefix("w: ") in lines[verdict]
        else:
            assert [key for key, line in lines.items() if f"{in_words(name)} (" in line] == [
                verdict
            ]
    assert "no single statistic" not in forced


def test_the_figure_gives_each_row_the_tables_verdict_and_its_own_scale():
    ensemble = brief_once()
    [ax] = mp.plots.plot_nulls(ensemble)
    table = ensemble.statistics.loc[[label.get_text() for label in ax.get_yticklabels()]]
    assert len(table) == len(ensemble.statistics)
    low, high, verdicts = np.reshape([text.get_text() for text in ax.texts], (-1, 3)).T
    assert list(verdicts) == list(table["verdict"])
    places = [line.get_xdata()[0] for line in ax.lines if line.get_label() == "network"]
    low, high = low.astype(float), high.astype(float)
    np.testing.assert_allclose(places, (table["observed"] - low) / (high - low), atol=0.03)


def test_a_shuffle_keeps_each_groups_values_and_the_architecture():
    rng = np.random.default_rng(0)
    signs = np.repeat([1, -1], [9, 3])
    J = np.abs(rng.standard_normal((12, 12))) * signs * (1 - np.eye(12))
    rnn = mp.RNN(J, *rng.standard_normal((2, 12, 1)))
    weights = {name: array for name, array in rnn.weights.items() if array is not None}
    groups = find_groups(weights, rnn.roles(), Overrides())
    first, second = (groups.filled(one)["recurrent"] for one in shuffled(groups, 2, seed=0))
    np.testing.assert_array_equal(np.sign(first), np.sign(J))
    np.testing.assert_array_equal(np.sort(first[:9, :9], None), np.sort(J[:9, :9], None))
    assert np.mean(first == J) < 0.2 > np.mean(first == second)


def test_the_controls_are_scored_and_measured():
    ensemble = brief_once()
    trials, own = ensemble.trials, ensemble.network
    test = ensemble.test(lambda layer: trials.loss(layer.run(trials)))
    scored = ensemble.performance.loc["shuffled", "loss"]
    assert scored == pytest.approx(np.median(test.shuffled[:10]), rel=1e-4)
    assert scored != pytest.approx(trials.loss(own.run(trials)), rel=1e-2)
    tails = ensemble.statistics.loc["incoming: tails"]
    assert tails["shuffled"] == pytest.approx(tails["observed"])
