import dataclasses
import pickle

import numpy as np
import pytest

import maxent_ppl as mp


@pytest.fixture(scope="module")
def rnn():
    return mp.maxent_rnn(512)


def test_the_sign_of_m_and_n_changes_no_output(rnn):
    mirror = dataclasses.replace(rnn, m=-rnn.m, n=-rnn.n)
    assert mirror.simulate(trials=20)["output"].equals(rnn.simulate(trials=20)["output"])
    assert mirror.accuracy(trials=100) > 0.9


def test_a_given_readout_is_never_flipped(rnn):
    inverted = dataclasses.replace(rnn, output_weights=-rnn.m)
    assert inverted.accuracy(trials=100) == pytest.approx(1 - rnn.accuracy(trials=100))


def test_trials_without_an_answer_are_left_out():
    task = mp.DecisionTask(target=[[1, 1]], means=[-1, 1])
    adder = mp.RankOneRNN([1.0], [1.5], [[1.0, 1.0]], [[0.0]])
    assert adder.accuracy(task, trials=100) == 1
    with pytest.raises(mp.InputError, match="No trial has a right answer"):
        adder.accuracy(dataclasses.replace(task, means=[0]), trials=5)


def test_psychometric_counts_the_simulated_choices(rnn):
    table, run = rnn.psychometric(trials=200), rnn.simulate(trials=200)
    assert list(table) == ["context", "input", "mean", "trials", "positive", "cued"]
    assert len(table) == 2 * 2 * 6
    for context, index, mean, trials, positive, cued in table.itertuples(index=False):
        assert cued == (context == index)
        chosen = (run["context"].values == context) & (run["means"].values[:, index] == mean)
        assert trials == chosen.sum()
        assert positive == pytest.approx((run["output"].values[chosen, -1] > 0).mean())


def test_linearisation_is_the_derivative_at_a_shifted_fixed_point(rnn):
    biased = dataclasses.replace(rnn, context_weights=rnn.context_weights + 0.3 * rnn.n[:, None])
    linear = biased.linearize()
    for context, kappa in enumerate(linear.settings["kappa"]):
        h = biased.m * kappa + biased.context_weights[:, context]
        assert abs(kappa) > 0.1
        assert np.mean(biased.n * np.tanh(h)) == pytest.approx(kappa)
        nudges = 1e-5 * np.vstack([biased.input_weights.T, biased.m])
        slopes = (np.tanh(h + nudges) - np.tanh(h - nudges)) @ biased.n / 512 / 2e-5
        np.testing.assert_allclose(linear.coupling[context], slopes, atol=1e-8)


def test_effective_coupling_is_a_secant_that_tends_to_the_coupling(rnn):
    single = mp.RankOneRNN([1.0], [2.0], [[5.0]], [[0.3]])
    secant = 2 * (np.tanh(0.3 + 2) - np.tanh(0.3 - 2)) / 0.8
    assert single.effective_coupling(mp.DecisionTask(means=[-0.4, 0.4])) == pytest.approx(secant)
    weak = rnn.effective_coupling(mp.DecisionTask(means=[-1e-4, 1e-4]))
    np.testing.assert_allclose(weak, 0.4 * np.eye(2), atol=1e-5)
    with pytest.raises(mp.InputError, match="vary too little"):
        rnn.effective_coupling(mp.DecisionTask(means=[0.1]))


@pytest.mark.parametrize("readout", [None, np.arange(512)])
def test_round_trips(rnn, readout, tmp_path):
    rnn = dataclasses.replace(rnn, output_weights=readout, activation="erf")
    assert mp.load(mp.save(rnn, tmp_path / "rnn.nc")) == rnn
    assert pickle.loads(pickle.dumps(rnn)) == rnn
    assert rnn != dataclasses.replace(rnn, n=-rnn.n)
    run = rnn.simulate(trials=2)
    assert mp.load(mp.save(run, tmp_path / "run.nc")).identical(run)


def test_is_immutable(rnn):
    with pytest.raises(ValueError, match="read-only"):
        rnn.m[0] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        rnn.m = rnn.n
    table = rnn.fixed_points(0)
    table.loc[:, "kappa"] = 9.0
    assert (rnn.fixed_points(0)["kappa"] != 9).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rnn: dataclasses.replace(rnn, n=rnn.n[1:]), "n has shape"),
        (lambda rnn: dataclasses.replace(rnn, input_weights=rnn.input_weights.T), "orientation"),
        (lambda rnn: dataclasses.replace(rnn, m=rnn.m * np.nan), "m has 512 NaN"),
        (lambda rnn: dataclasses.replace(rnn, activation="sigmoid"), "Unknown activation"),
        (lambda rnn: rnn.fixed_points(2), "from 0 to 1"),
        (lambda rnn: rnn.accuracy(mp.input_selection(2)), r"DecisionTask\(target="),
        (lambda rnn: rnn.accuracy(trials=0), "trials"),
    ],
)
def test_bad_input_is_named(rnn, call, message):
    with pytest.raises(mp.InputError, match=message):
        call(rnn)
