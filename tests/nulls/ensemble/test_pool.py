"""`pool`, on series whose truth is known and on real ensembles."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ensembles import BRIEF, TINY_TRIALS, tiny_layer
from scipy.signal import lfilter

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.convergence import Convergence
from maxent_ppl.nulls.ensemble.p_values import pooled
from maxent_ppl.nulls.ensemble.pooling.combine import judged_together
from maxent_ppl.nulls.ensemble.pooling.members import Member
from maxent_ppl.nulls.ensemble.verdict import DEPARTURES, NoTaskSummary, judge

NAMES = ["plain", "twin", "skewed", "count", "moved"]
MEMORY, DRAWS = 0.5, 200
EFFECTIVE = DRAWS * (1 - MEMORY) / (1 + MEMORY)


def statistics(normal, task=5.0):
    """Correlated, skewed and discrete ones. The task moves only the last."""
    a, b, c, d, e = np.moveaxis(normal, -1, 0)
    return np.stack([a, a + 0.3 * b, np.exp(c), 2.0 + (d > 2), e + task], -1)


def member(rng, shift=0.0, seed=None, unmixed=()):
    """A network that is a draw but for its `shift`, beside chains with a known memory."""
    series = lfilter([(1 - MEMORY**2) ** 0.5], [1, -MEMORY], rng.standard_normal((4, 70, 5)), 1)
    draws = statistics(series[:, -DRAWS // 4 :])
    sd = draws.std((0, 1))
    convergence = Convergence(
        mean=draws.mean((0, 1)),
        sd=sd,
        r_hat=1.0 + np.isin(NAMES, unmixed),
        ess=np.full(5, EFFECTIVE),
        mcse=sd / EFFECTIVE**0.5,
        bias=0 * sd,
    )
    no_task = NoTaskSummary.of(
        statistics(rng.standard_normal((1, 40, 5)), 0), draws, from_chains=False
    )
    observed = pd.Series(statistics(rng.standard_normal(5)) + shift, NAMES)
    table = judge(observed, draws=draws, convergence=convergence, no_task=no_task).table
    return Member(table=table, draws=pooled(draws), seed=seed)


def together(shifts, stream=0, **options):
    rng = np.random.default_rng(stream)
    members = [member(rng, shift, seed, **options) for seed, shift in enumerate(shifts)]
    return *judged_together(members, (), 0), members


ONLY = dict(zip(NAMES, np.eye(5), strict=True))


def test_a_small_shared_effect_that_single_networks_miss_is_found():
    table, p_value, members = together([1.2 * ONLY["moved"]] * 12)
    assert np.mean([one.table.loc["moved", "verdict"] in DEPARTURES for one in members]) <= 0.25
    assert p_value < 0.05
    assert table["verdict"].tolist() == ["generic"] * 4 + ["beyond"]
    assert table.loc["moved", "z"] == pytest.approx(1.2, abs=3 / 12**0.5)
    assert table.loc["moved", "observed"] == pytest.approx(
        np.mean([one.table.loc["moved", "observed"] for one in members])
    )


def test_the_side_of_the_ensemble_decides_between_short_and_beyond():
    assert together([-2.5 * ONLY["moved"]] * 5)[0].loc["moved", "verdict"] == "short"
    assert together([-12 * ONLY["moved"]] * 5)[0].loc["moved", "verdict"] == "beyond"
    assert together([0] * 5)[0].loc["moved", "verdict"] == "forced"


def test_one_odd_network_is_no_finding_and_opposite_ones_are_no_agreement():
    table = together([1000 * ONLY["plain"], *[0] * 9])[0]
    assert table.loc["plain", ["verdict", "departing"]].tolist() == ["generic", 1]
    table = together([9 * ONLY["plain"], -9 * ONLY["plain"]] * 3)[0]
    assert table.loc["plain", ["verdict", "disagree", "above"]].tolist() == ["unresolved", True, 3]


def test_a_statistic_needs_to_have_mixed_in_half_of_the_networks():
    rng = np.random.default_rng(0)
    unmixed = [["plain", "twin"], ["plain", "twin"], ["plain"], []]
    members = [member(rng, 9 * (ONLY["plain"] + ONLY["twin"]), unmixed=names) for names in unmixed]
    table = judged_together(members, (), 0).table
    assert table.loc["plain", "verdict"] == "unresolved"
    assert table.loc["twin", ["verdict", "networks"]].tolist() == ["beyond", 2]


def test_errors_average_out_only_across_the_seeds_of_exact_chains():
    table, _, members = together([0] * 4)
    errors = np.array([one.table["error"] for one in members])
    assert table["error"].to_numpy() == pytest.approx(np.linalg.norm(errors, axis=0) / 4)
    for seed in (0, None):
        shared = judged_together([replace(one, seed=seed) for one in members], (), 0).table
        assert shared["error"].to_numpy() == pytest.approx(errors.mean(0))


def test_a_count_that_no_draw_changes_gets_its_verdict():
    def constant(one, observed):
        values = {"observed": observed, "mean": 4, "sd": 0, "error": 0, "ess": np.nan}
        values |= {"no_task": 1, "no_task_sd": 0, "no_task_error": 0, "mixed": True}
        table = one.table.copy()
        table.loc["count", list(values)] = list(values.values())
        return replace(one, table=table, draws=np.where(ONLY["count"], 4.0, one.draws))

    members = together([0] * 3)[2]
    for observed, verdict in ((4, "forced"), (2, "short"), (8, "beyond")):
        table = judged_together([constant(one, observed) for one in members], (), 0).table
        assert table.loc["count", "verdict"] == verdict


@pytest.mark.slow
@pytest.mark.calibration
def test_draws_are_rejected_at_the_nominal_rate():
    found = [together([0] * 5, stream)[:2] for stream in range(300)]
    rejected = np.mean([p_value <= 0.05 for _, p_value in found])
    departing = np.mean([table["verdict"].isin(DEPARTURES).any() for table, _ in found])
    assert departing <= rejected <= 0.05 + 2.5 * (0.05 * 0.95 / 300) ** 0.5
    assert rejected >= 0.01


@pytest.fixture(scope="module")
def table():
    networks = {
        "a": tiny_layer(0),
        "b": tiny_layer(1),
        "broken": mp.Layer(np.ones((8, 5)), np.ones(8)),
        "c": tiny_layer(2),
    }
    options = BRIEF | {"level": "median", "information": False}
    return mp.sample_ensemble(networks, TINY_TRIALS, **options)


@pytest.mark.slow
def test_the_table_holds_its_ensembles_at_one_level(table):
    losses = [TINY_TRIALS.loss(tiny_layer(seed).run(TINY_TRIALS)) for seed in range(3)]
    assert list(table.ensembles) == ["a", "b", "c"]
    for name, ensemble in table.ensembles.items():
        assert (
            ensemble.level == table.loc[name, "level"] == pytest.approx(np.median(losses), rel=1e-3)
        )
    kept = pickle.loads(pickle.dumps(table)).iloc[[3, 0]][["level", "ok"]]
    assert kept.ensembles["c"].network == tiny_layer(2)
    assert list(kept.ensembles) == ["c", "a"]
    assert table.to_csv() == pd.DataFrame(table).to_csv()
    with pytest.raises(mp.InputError, match="lost its ensembles"):
        mp.pool(table.reset_index(drop=True))


@pytest.mark.slow
def test_a_table_is_pooled_printed_saved_and_reported(table, tmp_path):
    result, same = mp.pool(table), mp.pool(table.ensembles)
    assert result.statistics.equals(same.statistics)
    assert not result.ok
    assert "are left out: broken" in str(result)
    assert "broken" not in str(same)
    own = table.ensembles["b"].statistics
    assert result.by_network.loc["b", "z"].equals(own["z"])
    assert mp.load(mp.save(result, tmp_path / "pooled.nc")) == result
    assert str(mp.load(tmp_path / "pooled.nc")) == str(result)
    page = mp.report(result, tmp_path / "report.html").read_text("utf-8")
    assert "3 networks and their ensembles" in page
    assert page.count("data:image/png") == 1


@pytest.mark.slow
def test_a_statistic_of_ones_own_is_pooled_like_a_built_in_one(table):
    def tails(layer):
        return {"tails": np.log(np.mean(layer.outgoing**4) / np.mean(layer.outgoing**2) ** 2 / 3)}

    own = mp.pool([ensemble.test(tails) for ensemble in table.ensembles.values()]).statistics
    columns = ["observed", "mean", "sd"]
    built_in = mp.pool(table).statistics.loc["outgoing: tails", columns].tolist()
    assert own.loc["tails", columns].tolist() == pytest.approx(built_in, abs=1e-5)


@pytest.mark.slow
def test_what_cannot_be_pooled_is_refused(table):
    first, second, _ = table.ensembles.values()
    holding = replace(second, settings=type(second.settings)({**second.settings, "match": ["x"]}))
    for given, words in [
        (first, "One Ensemble cannot be pooled"),
        ([first], "two ensembles or more"),
        ([first, first], "the same network"),
        ([first, holding], "the statistics that they hold"),
        ([first, tiny_layer()], "of the types Ensemble, Layer"),
        (pd.DataFrame(table), "no ensembles"),
    ]:
        with pytest.raises(mp.InputError, match=words):
            mp.pool(given)
