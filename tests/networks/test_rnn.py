import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import maxent_ppl as mp
from maxent_ppl.support import limits

N = 30
rng = np.random.default_rng(0)
m, n, W, w = rng.normal(size=(4, N, 3))
b, h0 = rng.normal(size=(2, N))
J = rng.normal(size=(N, N)) / N**0.5
TRIALS = mp.Trials(rng.normal(size=(4, 15, 3)))
PHI = {
    "softplus": lambda x: np.logaddexp(0, x),
    "sigmoid": special.expit,
    "rectified-tanh": lambda x: np.tanh(x) * (x > 0),
}


@pytest.mark.parametrize("connectivity", [{"recurrent": J}, {"m": m, "n": n}], ids=["full", "low"])
@pytest.mark.parametrize(
    ("form", "readout", "activation"),
    [
        ("current", "rates", "sigmoid"),
        ("current", "state", "softplus"),
        ("rate", "rates", "rectified-tanh"),
    ],
)
def test_simulation_follows_the_equations(connectivity, form, readout, activation):
    rest = {"biases": b, "output_biases": [1, 2, 3], "initial_state": h0, "step_size": 0.3}
    rest |= {"form": form, "readout": readout, "activation": activation}
    rnn = mp.RNN(**connectivity, input_weights=W, output_weights=w, **rest)
    matrix, phi = connectivity.get("recurrent", m @ n.T / N), PHI[activation]
    run = rnn.simulate(TRIALS)
    assert_allclose(rnn.recurrent, matrix)
    assert ("kappa" in run) == ("m" in connectivity)
    for trial, inputs in enumerate(TRIALS.inputs):
        h = h0
        for step, u in enumerate(inputs):
            if form == "current":
                h = h + 0.3 * (-h + matrix @ phi(h) + W @ u + b)
            else:
                h = h + 0.3 * (-h + phi(matrix @ h + W @ u + b))
            rates = phi(h) if form == "current" else h
            output = (h if readout == "state" else rates) @ w / N + [1, 2, 3]
            assert_allclose(run["output"].values[trial, step], output, atol=1e-5)
            if "kappa" in run:
                assert_allclose(run["kappa"].values[trial, step], rates @ n / N, atol=1e-5)


def test_noise_enters_inside_the_activation_in_the_rate_form():
    rnn = mp.RNN([[0.0]], [[0.0]], [[1.0]], activation="relu", form="rate", step_size=0.5, noise=2)
    outputs = rnn.run(mp.Trials(np.zeros((10_000, 1, 1))))
    assert outputs.min() == 0
    assert outputs.mean() == pytest.approx((2 * np.pi) ** -0.5, abs=4 * outputs.std() / 100)


def test_a_full_matrix_repeats_on_any_number_of_cores(monkeypatch):
    rnn, trials = mp.RNN(J, W, w, noise=0.1), mp.Trials(np.ones((5000, 3, 3)))
    first, core = rnn.run(trials, seed=1), rnn.cores(trials)(2)
    monkeypatch.setattr(limits, "cores", lambda: 1)
    assert_array_equal(rnn.run(trials, seed=1), first)
    assert rnn.cores(trials)(2) == core
    assert (rnn.run(trials, seed=2) != first).any()


def test_low_rank_never_builds_the_matrix():
    weights = np.random.default_rng(1).normal(size=(4, 5000, 3))
    tracemalloc.start()
    rnn = mp.RNN(m=weights[0], n=weights[1], input_weights=weights[2], output_weights=weights[3])
    rnn.with_neurons(rnn.as_layer()).cores(TRIALS)(2).probes(TRIALS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2


@pytest.mark.parametrize(("rank", "extra", "expected"), [(1, 0, 1), (20, 0, 20), (2, 1e-3, 300)])
def test_low_rank_is_recognised_through_rounding(rank, extra, expected):
    left, right = np.random.default_rng(2).normal(size=(2, 300, rank))
    matrix = (left @ right.T + extra * np.eye(300)).astype(np.float32)
    rnn = mp.RNN(matrix, left, left)
    assert rnn.rank == expected
    assert_array_equal(rnn.recurrent, matrix)
    assert rnn.m is None if extra else np.allclose(rnn.m @ rnn.n.T / 300, matrix, atol=1e-5)


@pytest.mark.parametrize("matrix", [J, m @ n.T / N], ids=["full", "low"])
def test_a_core_projects_on_the_leading_directions_of_the_drive(matrix):
    drives, h = [], np.zeros((len(TRIALS), N))
    for u in TRIALS.inputs.swapaxes(0, 1):
        drives.append(np.tanh(h) @ matrix.T)
        h += 0.2 * (-h + drives[-1] + u @ W.T)
    V = np.linalg.svd(np.vstack(drives)).Vh[:2].T
    rnn = mp.RNN(matrix, W, w)
    cores = rnn.cores(TRIALS)
    assert cores(2).rank == 2
    assert_allclose(cores(2).recurrent, V @ V.T @ matrix, atol=1e-4)
    assert cores(N) is rnn


def test_overflow_scores_as_a_failure_and_has_no_accuracy():
    rnn = mp.RNN([[1e9]], [[1.0]], [[1.0]], activation="relu")
    trials = mp.Trials(np.ones((2, 20, 1)), [1, -1])
    assert rnn.score(trials) == 0
    for method in (rnn.simulate, rnn.accuracy, rnn.probes, rnn.cores):
        with pytest.raises(mp.InputError, match="overflowed"):
            method(trials)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"recurrent": J[1:]}, "square"),
        ({"recurrent": None}, "either recurrent, or both m and n"),
        ({"recurrent": J, "m": m, "n": n}, "either recurrent"),
        ({"m": m, "n": n[:, :2]}, "rank=3"),
        ({"input_weights": W.T}, "orientation"),
        ({"output_weights": None}, "Give both"),
        ({"output_biases": [1, 2]}, "outputs=3"),
        ({"form": "voltage"}, "'current', 'rate'"),
        ({"step_size": 10}, "time constant"),
        ({"step_size": [0.1, 0.2]}, "neurons=30"),
        ({"step_size": np.linspace(0.5, 2, N)}, "time constant"),
        ({"step_size": np.linspace(0, 1, N)}, "above 0"),
        ({"form": "rate", "readout": "unbiased-rates"}, "needs the form"),
        ({"noise": -1}, "noise"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(mp.InputError, match=message):
        mp.RNN(J, W, w).replace(**changes)


def test_each_neuron_may_have_its_own_step(tmp_path):
    steps = np.linspace(0.05, 1, N)
    rnn = mp.RNN(J, W, w, step_size=steps)
    h, drives = np.zeros((4, N)), []
    for u in TRIALS.inputs.swapaxes(0, 1):
        drives.append(np.tanh(h) @ J.T)
        h = h + steps * (-h + drives[-1] + u @ W.T)
    assert_allclose(rnn.run(TRIALS)[:, -1], np.tanh(h) @ w / N, atol=1e-5)
    leading = np.linalg.svd(np.vstack(drives)).Vh[0]
    assert_allclose(abs(leading @ rnn.cores(TRIALS)(1).m), N**0.5, rtol=1e-5)
    assert_array_equal(mp.load(mp.save(rnn, tmp_path / "rnn.nc")).step_size, steps)
    assert "step_size" not in rnn.weights
    assert "step size" in rnn._repr_html_()
    assert rnn.replace(step_size=np.full(N, 0.2)) == mp.RNN(J, W, w)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"step_size": np.linspace(0.1, 1, N)}, "step size of its own"),
        ({"readout": "unbiased-rates"}, "other rates"),
    ],
)
def test_what_is_no_plain_layer_is_not_explained_as_one(changes, reason):
    rnn = mp.RNN(None, W, w, b, m=m, n=n, **changes)
    for call in (mp.explain, mp.RNN.probes, lambda rnn, _: mp.gaussian_control(rnn)):
        with pytest.raises(mp.InputError, match=f"{reason}.*sample_ensemble"):
            call(rnn, TRIALS)


def test_continuous_targets_have_no_accuracy():
    with pytest.raises(mp.InputError, match="Use score"):
        mp.RNN(J, W, w).accuracy(mp.Trials(TRIALS.inputs, TRIALS.inputs))
