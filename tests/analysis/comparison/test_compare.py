import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.analysis.comparison import wording
from maxent_ppl.analysis.comparison.null import NullModel
from maxent_ppl.analysis.comparison.structure import MEANINGS

TASK = mp.input_selection(2)
MAXENT = mp.solve(TASK, 2.0)
QUICK = {"replicates": 39, "surrogates": 0, "progress": False}


def row(comparison, population, statistic):
    return comparison.table.set_index(["population", "statistic"]).loc[population, statistic]


@pytest.fixture(scope="module")
def network():
    return MAXENT.sample(2000)


@pytest.fixture(scope="module")
def comparison(network):
    return mp.compare(network, TASK, progress=False)


def test_realised_matches_every_moment(network, comparison):
    np.testing.assert_allclose(comparison.maxent.coupling, network.coupling)
    np.testing.assert_allclose(comparison.maxent.input_variance, network.input_variance)
    assert comparison.slope == pytest.approx(1, abs=0.03)


def test_task_matches_only_the_variances(network):
    maxent = mp.compare(network, TASK, "task", **QUICK).maxent
    assert maxent.task == TASK
    assert maxent.variance**2 == pytest.approx(
        network.output_variance * network.input_variance.mean()
    )


def test_the_table_and_its_interval(network, comparison):
    members = (network.gains == [1, 0]).all(1)
    r = np.corrcoef(network.output_weights[members], network.input_weights[members, 0])[0, 1]
    found = row(comparison, "(1,0)", "corr_w_I1")
    assert found["observed"] == pytest.approx(r)
    assert found["predicted"] == comparison.maxent.populations().loc["(1,0)", "corr_w_I1"]
    assert found["z"] == pytest.approx((r - found["predicted"]) / found["standard_error"])
    width = 2 * 1.96 * (1 - r**2) / np.sqrt(members.sum())
    assert found["upper"] - found["lower"] == pytest.approx(width, rel=0.25)  # 200 resamples
    assert found["standard_error"] < width / 3.92  # the refit absorbs part of the noise


def test_surrogates_perform_and_the_control_does_not(comparison):
    errors = comparison.performance.groupby("network")["relative_error"].mean()
    assert errors["surrogate"] == pytest.approx(errors["original"])
    assert errors["Gaussian control"] > 0.3


def test_a_seed_repeats(network):
    first, again, other = (mp.compare(network, TASK, seed=s, **QUICK) for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.slow
def test_a_stronger_coupling_deviates_from_the_task_but_not_from_itself():
    stronger = mp.solve(mp.Task.symmetric(2, 1.25), 4.0)
    network = stronger.sample(20_000)
    papers, realised = (mp.compare(network, TASK, match, **QUICK) for match in ("task", "realised"))
    x, y = (m.populations()["corr_w_I1"] for m in (mp.solve(TASK, 4.0), stronger))
    assert papers.slope == pytest.approx(x @ y / (x @ x), abs=0.03)
    assert papers.deviations.index.str.startswith("corr_w").any()
    assert realised.slope == pytest.approx(1, abs=0.03)


def test_an_ensemble_narrows_the_errors(comparison):
    ensemble = mp.compare([MAXENT.sample(2000, seed) for seed in range(4)], TASK, **QUICK)
    ratio = ensemble.table["standard_error"] / comparison.table["standard_error"]
    assert ratio.median() == pytest.approx(0.5, abs=0.1)
    assert ensemble.by_network["network"].nunique() == 4


@pytest.mark.slow
def test_posterior_draws_are_not_pooled():
    posterior = mp.bayesian_posterior(TASK, draws=400, progress=False)
    comparison = mp.compare(posterior, replicates=99, progress=False)
    one = mp.compare(comparison.network, TASK, replicates=99, surrogates=0, progress=False)
    ratio = comparison.table["standard_error"] / one.table["standard_error"]
    assert ratio.median() == pytest.approx(1, abs=0.2)
    assert comparison.p_value > 0.2  # given its moments, a draw is exactly the null


def test_a_chain_of_neurons_is_thinned():
    comparison = mp.compare(mp.run_mcmc(MAXENT, progress=False), **QUICK)
    assert comparison.network.neurons <= 2000
    assert comparison.slope == pytest.approx(1, abs=0.05)


def test_empty_and_tiny_populations_are_named():
    rng = np.random.default_rng(0)
    gains = np.array([[1, 0], [0, 1]] * 200 + [[1, 1]] * 2, float)
    network = mp.solve(TASK, 3.0, gains).sample(seed=rng.integers(10), pinned=True)
    comparison = mp.compare(network, TASK, gains="fixed", **QUICK)
    assert row(comparison, "(0,0)", "corr_w_I1")["note"] == "empty"
    assert row(comparison, "(1,1)", "corr_w_I1")["note"].startswith("tiny")
    unexplained = comparison.table[comparison.table["note"] == ""]
    assert not unexplained.isna().any().any()
    assert np.isfinite([comparison.slope, comparison.p_value]).all()


def test_gains_on_one_side_of_a_half_are_split_at_the_median():
    gains = np.random.default_rng(0).uniform(0.6, 1, (1000, 2))
    comparison = mp.compare(mp.solve(TASK, 20.0, gains).sample(pinned=True), TASK, **QUICK)
    np.testing.assert_allclose(comparison.settings["split"], np.median(gains, axis=0))
    assert "median" in " ".join(comparison.notes)
    assert comparison.table["neurons"].min() > 200


def test_past_twenty_contexts_the_coupling_is_symmetrised():
    task = mp.input_selection(24)
    network = mp.solve(task, 3.0).sample(1500)
    comparison = mp.compare(network, task, **QUICK)
    assert comparison.maxent.coupling[0, 0] == pytest.approx(network.coupling.trace() / 24)
    assert "symmetrised" in " ".join(comparison.notes)


def test_a_network_that_fails_its_task_is_flagged(network):
    unscaled = mp.Network(network.output_weights / 2000, network.input_weights, network.gains)
    with pytest.warns(mp.MaxEntWarning, match=r"0\.000\d+ times the target.*divide by N") as caught:
        comparison = mp.compare(unscaled, TASK, **QUICK)
    assert caught[0].filename == __file__
    assert comparison.warnings


def test_every_member_of_an_ensemble_is_checked(network):
    other = MAXENT.sample(2000, 1)
    flipped = mp.Network(-other.output_weights, other.input_weights, other.gains)
    with pytest.warns(mp.MaxEntWarning, match="Network 1: "):
        mp.compare([network, flipped], TASK, **QUICK)


def test_the_inputs_that_matter_are_reported():
    task = mp.Task([[0, 0, 1, 0], [0, 0, 0, 1]])
    comparison = mp.compare(mp.solve(task, 2.0).sample(2000), task, "task", **QUICK)
    assert comparison.grouping.inputs == (2, 3)
    assert comparison.slope == pytest.approx(1, abs=0.05)


def test_a_recurrent_network():
    comparison = mp.compare(mp.maxent_rnn(512), **QUICK | {"surrogates": 1})
    assert comparison.network.inputs == 3
    scores = comparison.performance.set_index("network")
    assert scores.loc["original", "accuracy"] > scores.loc["Gaussian control", "accuracy"] + 0.1
    assert scores.loc["original", "cued_coupling"] > 3 * scores.loc["original", "leaked_coupling"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: mp.compare(MAXENT, TASK), "maxent.sample"),
        (lambda n: mp.compare([n, n], TASK), "own seed"),
        (lambda n: mp.compare([n, mp.solve(TASK, 3.0).sample(2000)], TASK), "own seed"),
        (lambda n: mp.compare(n, TASK, gains="continuous"), "all 0 or 1"),
        (
            lambda n: mp.compare(
                mp.solve(TASK, 1.37).sample(50, 2), mp.Task.symmetric(2, 1.2), "task"
            ),
            "network's weight scale",
        ),
        (lambda n: mp.compare(n, mp.input_selection(3)), "2 contexts and 2 inputs"),
        (lambda n: mp.compare(n, TASK, "realized"), "'realised', 'task'"),
        (lambda n: mp.compare(n, match="task"), "needs a task"),
        (lambda n: mp.compare(n, TASK, replicates=5), "at least 19"),
        (lambda n: mp.compare(MAXENT.sample(3), TASK), "neurons"),
    ],
)
def test_bad_arguments(network, call, message):
    with pytest.raises(mp.InputError, match=message):
        call(network)


@pytest.mark.parametrize("gains", ["binary", np.random.default_rng(0).uniform(0.6, 1, (500, 2))])
def test_a_refit_from_nearby_is_the_fit_from_nothing(gains, monkeypatch):
    maxent = mp.solve(mp.Task([[1, 0.2], [0, 1]]), 20.0, gains)
    sample, null = maxent.sample(500), NullModel(None, maxent.gain_kind, False)
    cold = null.fit(sample)
    monkeypatch.delattr("maxent_ppl.analysis.comparison.null.solve")
    np.testing.assert_allclose(null.fit(sample, near=maxent).gamma, cold.gamma, rtol=1e-8)


def test_the_report_opens_with_three_sentences_and_folds_its_tables(comparison, tmp_path):
    html = mp.report(comparison, tmp_path / "report.html").read_text(encoding="utf-8")
    visible = html[: html.index("<details>")]
    assert len(comparison.sentences) == 3
    assert comparison.sentences[0] in visible[: visible.index("<img")]
    assert "<table" not in visible


def test_every_statistic_has_plain_words(comparison):
    for name in [*MEANINGS, *comparison.table["statistic"]]:
        assert name.startswith(tuple(wording._TOPICS))
