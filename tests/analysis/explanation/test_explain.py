"""`explain` on networks whose answer is known."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from explained import TRIALS, correlated, fit, integrator, untrained

import maxent_ppl as mp
from maxent_ppl.analysis.explanation import explain as entry
from maxent_ppl.analysis.explanation import single
from maxent_ppl.analysis.explanation.probes import responses_of
from maxent_ppl.analysis.explanation.split import Split
from maxent_ppl.cli import main


@pytest.fixture(scope="module")
def recurrent():
    rnn, trials = integrator()
    return rnn, trials, mp.explain(rnn, trials, progress=False)


def test_it_finds_and_names_a_planted_correlation(tmp_path):
    explanation = mp.explain(correlated(fit().sample(3000), 0.7), TRIALS, progress=False)
    planted, (lower, _) = -np.log(1 - 0.7**2) / 2, explanation.extra_interval
    assert explanation.extra_information >= planted / 2
    assert 0 < lower <= planted
    assert explanation.p_value <= 0.001
    assert explanation.deviations.index[0] == "the correlation of x3 and x4"
    assert "the correlation of x3 and x4" in explanation.sentences[2]
    assert (explanation.ok, explanation.rank, explanation.measure) == (True, 0, "relative_error")
    assert any("no targets" in note for note in explanation.notes)
    assert type(explanation.surrogate()) is mp.Layer
    assert "x3 and x4" in mp.report(explanation, tmp_path / "report.html").read_text("utf-8")


def test_surrogates_do_the_task_with_the_networks_variances(recurrent):
    rnn, _, explanation = recurrent
    assert (explanation.ok, explanation.problems, explanation.rank) == (True, (), 2)
    assert explanation.information == explanation.maxent.information > 0
    assert explanation.exceeds_baseline
    surrogate, unseen = explanation.surrogate(seed=1), integrator(seed=1)[1]
    assert surrogate.accuracy(unseen) >= rnn.accuracy(unseen) - 0.03 > 0.9
    for name in ("m", "n", "input_weights", "output_weights"):
        old, new = (getattr(one, name) for one in (explanation.core, surrogate))
        np.testing.assert_allclose(np.mean(new**2, axis=0), np.mean(old**2, axis=0), rtol=1e-4)
        assert abs(np.corrcoef(old[:, 0], new[:, 0])[0, 1]) < 4 / np.sqrt(rnn.neurons)
    assert surrogate == explanation.surrogate(seed=1) != explanation.surrogate(seed=2)
    assert explanation.surrogate(neurons=333).neurons == 333


def test_with_few_neurons_it_says_that_little_can_be_detected(recurrent):
    assert "little can be detected" in repr(recurrent[2])


def test_neither_the_order_of_neurons_nor_the_basis_matters(recurrent):
    rnn, trials, explanation = recurrent
    order, change = np.random.default_rng(0).permutation(rnn.neurons), np.array([[2, 1], [-3, 0.5]])
    other = mp.RNN(
        m=rnn.m[order] @ change,
        n=rnn.n[order] @ np.linalg.inv(change).T,
        input_weights=rnn.input_weights[order],
        output_weights=rnn.output_weights[order],
    )
    again = mp.explain(other, trials, progress=False)
    pd.testing.assert_series_equal(again.summary(), explanation.summary())


def changed(explanation, table, kind, **values):
    """The explanation with other numbers for one kind of network."""
    new = getattr(explanation, table).copy()
    for column, value in values.items():
        new.loc[new["network"] == kind, column] = value
    return replace(explanation, **{table: new})


def test_problems_follow_from_the_scores_and_the_move(recurrent):
    for values, words in (({"accuracy": 0.9}, "not within 0.03"), ({"move": 0.5}, "had to move")):
        worse = changed(recurrent[2], "performance", "surrogate", **values)
        assert not worse.ok
        assert words in worse.problems[0]


@pytest.mark.parametrize(
    ("wider_move", "words"), [(0.25, "is a cause"), (0.45, "not the main cause"), (np.nan, None)]
)
def test_few_neurons_are_blamed_only_if_more_would_help(recurrent, wider_move, words):
    far = changed(recurrent[2], "performance", "surrogate", move=0.5)
    problem = replace(far, wider_move=wider_move).problems[0]
    assert words in problem if words else "cause" not in problem


@pytest.mark.parametrize(
    ("wide_fit", "wide_gaussian", "gaussian_moves", "start"),
    [
        (1.0, 1.0, 0.1, "One Gaussian population suffices"),
        (1.0, [0.6, 0.7, 0.6, 0.7], 0.1, "Maximum entropy describes"),
        (0.6, 0.6, [0.2, 0.21, 0.2, 0.21], "Maximum entropy describes"),
        (0.6, 0.6, 0.11, "Nothing here"),
        (0.6, 0.7, 0.05, "Nothing here"),
        (0.8, [0.4, 0.9, 0.9, 0.6], [0.05, 0.05, 0.1, 0.6], "Nothing here"),
    ],
)
def test_ok_needs_evidence_or_a_sufficient_gaussian(
    recurrent, wide_fit, wide_gaussian, gaussian_moves, start
):
    found = changed(recurrent[2], "performance", "surrogate", move=0.1)
    found = changed(found, "performance", "pinned Gaussian", move=gaussian_moves)
    found = changed(found, "wide", "surrogate", accuracy=wide_fit)
    found = changed(found, "wide", "Gaussian control", accuracy=wide_gaussian)
    assert found.sentences[0].startswith(start)
    assert found.ok == (start != "Nothing here")


def test_unpinned_networks_lead_and_both_moves_have_a_spread(recurrent):
    explanation = recurrent[2]
    sentence, moves = explanation.sentences[0], explanation.performance.groupby("network")["move"]
    assert sentence.index("Unpinned") < sentence.index("so pinned")
    for kind, column in (("surrogate", "move"), ("pinned Gaussian", "gaussian_move")):
        assert moves.count()[kind] == 4
        assert explanation.summary()[column] == pytest.approx(moves.mean()[kind])
        assert explanation.summary()[f"{column}_spread"] == pytest.approx(moves.std()[kind])
        assert f"{moves.mean()[kind]:.2f} ± " in sentence


def test_a_bound_that_the_test_does_not_confirm_is_not_called_structure(recurrent):
    structure = recurrent[2].structure.assign(p_adjusted=0.5)
    found = replace(recurrent[2], extra_interval=(0.2, 0.4), p_value=0.5, structure=structure)
    assert "does not confirm" in found.sentences[2]


def test_of_a_few_trials_the_extreme_ones_are_fitted():
    trials = mp.Trials(np.column_stack([np.linspace(-1, 1, 9), np.ones(9)]))
    for seed in range(10):
        assert np.ptp(Split.of(trials, seed).fitted.inputs[:, 0]) == 2


def test_steps_after_a_trials_end_are_no_probes():
    rnn = mp.RNN(m=[1e-3], n=[1e-3], input_weights=[[1.0]], output_weights=[[1.0]], step_size=1)
    trials = mp.Trials([np.ones((length, 1)) for length in (2, 9, 5, 3)])
    assert responses_of(rnn, trials, 0).probes[:, 1].min() > 0


def test_an_explanation_of_the_last_release_says_what_it_lacks(tmp_path):
    old = mp.load(Path(__file__).parents[2] / "files/storage/version-1/explanation.nc")
    assert np.isnan([old.baseline_information, old.baseline_error, old.information_error]).all()
    assert not old.exceeds_baseline
    html = mp.report(old, tmp_path / "report.html").read_text("utf-8")
    assert "no baseline from shuffled weights, so nothing was shown" in html
    assert "Run explain again" in html
    assert "nan" not in re.findall(r"\w+", repr(old))


def test_it_saves_pickles_and_reports(recurrent, tmp_path):
    explanation = recurrent[2]
    loaded = mp.load(mp.save(explanation, tmp_path / "explanation.nc"))
    assert loaded == explanation == pickle.loads(pickle.dumps(explanation))
    assert loaded.surrogate() == explanation.surrogate()
    html = mp.report(loaded, tmp_path / "report.html").read_text("utf-8")
    assert html.index("Gaussian population") < html.index("<img") < html.index("<details")
    assert html.count("<img") == 5
    assert "Gaussian population" in explanation._repr_html_()


def test_a_network_that_fails_its_trials_gets_causes_and_no_verdict(recurrent):
    rnn, trials, _ = recurrent
    with pytest.raises(mp.InputError, match=r"(?s)does not perform.*sign of the readout"):
        mp.explain(rnn.replace(output_weights=-rnn.output_weights), trials, progress=False)


@pytest.mark.slow
def test_many_networks_give_one_table_and_resume(recurrent, tmp_path, monkeypatch):
    rnn, trials, explanation = recurrent
    networks = {"good": rnn, "bad": rnn.replace(output_weights=-rnn.output_weights)}
    table = mp.explain(networks, trials, out=tmp_path, progress=False)
    assert table["ok"].to_dict() == {"good": True, "bad": False}
    assert table.loc["good", "information"] == explanation.information
    assert "does not perform" in table.loc["bad", "problems"]
    monkeypatch.setattr(entry, "explain_one", lambda *_, **__: pytest.fail("It ran again."))
    pd.testing.assert_frame_equal(mp.explain(networks, trials, out=tmp_path, progress=False), table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rnn, trials: (rnn, trials[:3]), "too few"),
        (lambda rnn, trials: (rnn, None), "must be a Trials"),
        (lambda rnn, trials: (rnn.m, trials), "read_network"),
        (lambda rnn, trials: ([], trials), "no networks"),
        (lambda rnn, trials: ([rnn, rnn], [trials]), "one for each"),
        (lambda rnn, trials: (rnn, mp.Trials(np.ones((9, 5, 3)))), "inputs have shape"),
        (lambda rnn, trials: (integrator(neurons=5)[0], trials), "at least 10"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(mp.InputError, match=message):
        mp.explain(*change(*integrator()), progress=False)


def test_a_network_of_another_kind_is_a_row_with_its_problem(recurrent):
    table = mp.explain([recurrent[0].replace(step_size=np.linspace(0.1, 0.3, 200))], recurrent[1])
    assert "sample_ensemble" in table.loc[0, "problems"]
    with pytest.raises(mp.InputError, match="tolerance is a relative"):
        mp.explain(*recurrent[:2], tolerance=1.5)


def run_command(*words):
    with pytest.raises(SystemExit) as stopped:
        main(["explain", *map(str, words)])
    return stopped.value.code


@pytest.fixture
def files(tmp_path):
    rnn, trials = integrator()
    arrays = {
        "J": rnn.recurrent,
        "Win": rnn.input_weights,
        "Wout": rnn.output_weights / rnn.neurons,
    }
    np.savez(tmp_path / "net.npz", **arrays)
    np.savez(tmp_path / "trials.npz", inputs=trials.inputs, targets=trials.targets)
    roles = "--recurrent J --input-weights Win --output-weights Wout --activation tanh"
    return [tmp_path / "net.npz", *roles.split(), "--trials", tmp_path / "trials.npz"]


def test_the_command_names_what_is_missing(files, capsys):
    assert run_command(*files[:-2]) == 2
    assert "--trials FILE" in capsys.readouterr().err
    assert run_command(files[0], *files[-2:]) == 2
    assert "--recurrent J" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command(files, tmp_path, capsys):
    assert run_command(*files, "--not-divided-by-n", "--out", tmp_path / "one") == 0
    assert "Gaussian population" in capsys.readouterr().out
    assert mp.load(tmp_path / "one/explanation.nc").rank == 2
    (copy := tmp_path / "copy.npz").write_bytes(files[0].read_bytes())
    many = [copy, *files, "--not-divided-by-n", "--workers", 2, "--out", tmp_path / "two"]
    assert run_command(*many) == 0
    table = pd.read_csv(tmp_path / "two/explanations.csv")
    assert table["information"].tolist() == pytest.approx(
        [mp.load(tmp_path / "one/explanation.nc").information] * 2
    )
    assert "copy.npz" in (tmp_path / "two/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("neurons", "rank", "reason"),
    [(60, 1, "its relative error is"), (40, 32, "40 neurons are too few")],
)
def test_a_core_that_cannot_describe_the_network_is_named_before_any_fit(
    neurons, rank, reason, monkeypatch
):
    monkeypatch.setattr(single, "Search", lambda *_, **__: pytest.fail("The fit began."))
    with pytest.raises(mp.MaxEntWarning, match=f"{reason}.*Use sample_ensemble"):  # as an error
        mp.explain(*untrained(neurons, seed=0), rank=rank, progress=False)


@pytest.mark.slow
def test_a_full_rank_network_is_explained_through_its_core():
    rnn, trials = integrator()
    bulk = 0.1 * np.random.default_rng(1).normal(size=(200, 200)) / np.sqrt(200)
    full = rnn.replace(recurrent=rnn.recurrent + bulk)
    explanation = mp.explain(full, trials, progress=False)
    assert explanation.ok
    assert explanation.rank <= 3
    assert "its core" in explanation.notes[0]
    assert mp.explain(full, trials, rank=4, progress=False).rank == 4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["trained", "rank one"])
def test_the_packages_own_networks_need_no_trials(kind):
    if kind == "trained":
        network = mp.train(mp.input_selection(2), 500, progress=False)
    else:
        network = mp.maxent_rnn(512)
    explanation = mp.explain(network, progress=False)
    assert explanation.ok
    assert isinstance(network, type(explanation.surrogate()))
