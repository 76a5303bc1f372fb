"""Reading an RNN or a Layer, and the options that are suggested for one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from suggested import message, suggested

import maxent_ppl as mp

N = 24
rng = np.random.default_rng(0)
m, n, w = rng.normal(size=(3, N, 2))
W, J = rng.normal(size=(N, 3)), rng.normal(size=(N, N)) / N**0.5
b, h0 = rng.normal(size=(2, N))
INPUTS = rng.normal(size=(40, 10, 3))
ARRAYS = {"J": J, "U": m, "V": n.T, "Win": W.T, "Wout": w.T, "b": b, "c": [1.0, 2.0], "h0": h0}
ENDS = {"input_weights": "Win", "output_weights": "Wout", "activation": "sigmoid"}


def test_every_role_and_convention_of_an_rnn():
    dynamics = {"form": "rate", "readout": "state", "step_size": 0.5, "noise": 0.1}
    roles = {"biases": "b", "output_biases": "c", "initial_state": "h0"}
    rnn = mp.read_network(ARRAYS, recurrent="J", **ENDS, **roles, **dynamics, divided_by_n=False)
    expected = mp.RNN(J, W, N * w, b, [1, 2], h0, "sigmoid", **dynamics, settings=rnn.settings)
    assert rnn == expected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"recurrent": "J"}, J / N),
        ({"recurrent": "J.T"}, J.T / N),
        ({"recurrent": "J", "neuron_axis": 1}, J.T / N),
        ({"m": "U", "n": "V"}, m @ n.T / N),
        ({"m": "U[:, 0],U[:, 1]", "n": "V", "divided_by_n": False}, m @ n.T),
    ],
)
def test_the_recurrent_matrix(options, expected):
    assert_allclose(mp.read_network(ARRAYS, **ENDS, **options).recurrent, expected)


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, mp.Network),
        ({"m": "U[:, 0]", "n": "V[0]"}, mp.RankOneRNN),
        ({"activation": "softplus"}, mp.Layer),
        ({"output_weights": "Wout"}, mp.Layer),
        ({"m": "U[:, 0]", "n": "V[0]", "step_size": 0.1}, mp.RNN),
        ({"m": "U", "n": "V"}, mp.RNN),
        ({"recurrent": "J"}, mp.RNN),
    ],
)
def test_cues_become_inputs_where_no_contextual_type_fits(options, kind):
    roles = {"input_weights": "Win[:2]", "context_weights": "Win[2]", "output_weights": "Wout[0]"}
    arrays = ARRAYS | {"output_biases": [0.0], "initial_state": 0 * h0}
    network = mp.read_network(arrays, **roles | {"activation": "tanh"} | options, cue_amplitude=0.5)
    assert type(network) is kind
    assert_allclose(network.as_layer().incoming[:, network.rank :], W * [1, 1, 0.5])


@pytest.mark.parametrize("inputs", [3, 100])
def test_a_layer_with_biases(inputs):
    first, u = rng.normal(size=(inputs, N)), rng.normal(size=(5, inputs))
    roles = ENDS | {"activation": "relu", "biases": "b", "output_biases": "c"}
    layer = mp.read_network(ARRAYS | {"Win": first}, **roles, divided_by_n=False)
    assert_allclose(layer.run(mp.Trials(u)), np.maximum(u @ first + b, 0) @ w + [1, 2])


def test_a_data_frame():
    frame = pd.DataFrame({"x1": b, "x2": h0, "w": w[:, 0]})
    layer = mp.read_network(frame, input_weights="x1,x2", output_weights="w", activation="erf")
    assert_allclose(layer.incoming, np.column_stack([b, h0]))


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"form": "rate"}, "--form applies only to a recurrent"),
        ({"cue_amplitude": 2}, "scales --context-weights"),
        ({"output_biases": "b"}, "2 outputs"),
        ({"recurrent": "U"}, "must be square"),
        ({"m": "U", "n": "V[0]"}, "rank=2"),
        ({"recurrent": "J", "step_size": 10}, "time constant"),
        ({"recurrent": "J", "readout": "Wout"}, "'rates', 'state'"),
    ],
)
def test_refusals(options, problem):
    assert problem in message(ARRAYS, **ENDS, **options)


def test_a_higher_rank_is_never_cut_down():
    roles = {"input_weights": "Win", "context_weights": "Win", "activation": "tanh"}
    for recurrence in ({"m": "U", "n": "V"}, {"recurrent": "J"}):
        text = message(ARRAYS, **roles, **recurrence)
        assert "--output-weights, and use explain" in text
        assert "slice" not in text


@pytest.mark.parametrize(
    ("shapes", "problem"),
    [
        ({"conv.weight": (N, 1, 3, 3), "fc.weight": (1, N)}, "convolution"),
        ({"wi": (N, 3), "wo": (N,), "A": (N, N), "B": (N, N)}, "N × N array 'A'"),
        ({"wi": (N, 3), "wo": (N,), "m": (N,), "n": (N,), "noise": (N, N)}, "array 'noise'"),
        ({"wi": (N, 4), "wo": (N,), "left": (N, 2), "right": (2, N)}, "may be m and n"),
    ],
)
def test_nothing_is_suggested_for(shapes, problem):
    text = message({name: rng.normal(size=shape) for name, shape in shapes.items()})
    assert problem in text
    assert "These options" not in text


def test_numbered_pytorch_layers_are_told_apart_by_orientation():
    state = {"0.weight": W[:, :1], "0.bias": b, "2.weight": w.T, "2.bias": [1.0, 2.0]}
    layer = mp.read_network(state, **suggested(state))
    assert_allclose(layer.run(mp.Trials([[1.0]]))[0], np.maximum(W[:, 0] + b, 0) @ w + [1, 2])


def test_zeros_and_recorded_states_get_no_role():
    nameless = {"arr_0": W, "arr_1": J, "arr_2": w.T[:1], "arr_3": 0 * m, "f": np.ones((99, N))}
    roles = {"input_weights": "arr_0", "recurrent": "arr_1", "output_weights": "arr_2"}
    assert suggested(nameless) == roles | {"activation": "tanh", "divided_by_n": False}


def test_trials_settle_what_names_cannot():
    truth = mp.RNN(None, W, w, b, activation="relu", form="rate", m=m, n=n)
    trials = mp.Trials(INPUTS, truth.run(mp.Trials(INPUTS)))
    arrays = {"p": n.T, "q": m, "in": W.T, "out": w, "bias": b}
    found = mp.read_network(arrays, **suggested(arrays, trials=trials))
    assert found.score(trials) < 1e-10


def test_nothing_is_offered_that_fails_the_trials():
    arrays = {"wrec": J, "wi": W, "wo": b}
    assert suggested(arrays)
    assert suggested(arrays, trials=mp.Trials(INPUTS, rng.normal(size=40))) is None
    assert "takes trials" in message(arrays, trials=mp.Trials(INPUTS[..., :2], np.ones(40)))


def test_the_loss_tells_apart_what_the_accuracy_cannot():
    truth = mp.RNN(J / 2, W, w[:, :1] * N, activation="erf")
    levels = np.repeat([-1.0, 1.0], 20)[:, None, None] * np.ones((10, 3))
    trials = mp.Trials(levels, truth.run(mp.Trials(levels))[:, -1])
    arrays = {"wrec": J / 2, "wi": W, "wo": w[:, 0]}
    assert truth.replace(activation="tanh").accuracy(trials) == 1
    assert suggested(arrays, trials=trials)["activation"] == "erf"
    both = [truth.replace(activation=name).run(mp.Trials(INPUTS)) for name in ("tanh", "erf")]
    midway = mp.Trials(INPUTS, np.mean(both, axis=0))
    assert "--activation erf, the loss is 1 times" in message(arrays, trials=midway)


def test_assumed_values_are_named_and_stated_ones_used():
    arrays = {"wrec": J, "wi": W, "wo": b}
    assert "--step-size 0.2 --noise 0" in message(arrays).partition("assumed")[2].splitlines()[0]
    arrays |= {"params": {"dt": 5, "tau": 100, "activation": "rectify"}}
    assert suggested(arrays).items() >= {"step_size": 0.05, "activation": "relu"}.items()
    assert "--step-size" not in message(arrays).partition("assumed")[2].splitlines()[0]


@pytest.mark.parametrize("name", ["rec_connectivity", "C"])
def test_a_connectivity_matrix_multiplies_the_weights(name):
    arrays = {"W_rec": J, "W_in": W, "W_out": w.T, name: J > 0, "W_rec/Adam": J**2}
    assert_allclose(mp.read_network(arrays, **suggested(arrays)).recurrent, J * (J > 0))


def test_masks_and_biases_that_are_left_out_are_named():
    arrays = {"J": J, "Win": W, "Wout": w, "mask": J > 0, "b_rec": b, "b_rec/Adam": h0}
    with pytest.warns(mp.MaxEntWarning, match="read: 'b_rec', 'mask'. If"):
        mp.read_network(arrays, recurrent="J", **ENDS)
    mp.read_network(arrays, recurrent="J*mask", biases="", **ENDS)


def test_one_kernel_for_inputs_and_state_is_split():
    truth = mp.RNN(J, W, N * w, activation="softplus", form="rate")
    trials = mp.Trials(INPUTS, truth.run(mp.Trials(INPUTS)))
    arrays = {"rnn/cell/kernel": np.vstack([W.T, J.T]), "output/weights": w}
    assert mp.read_network(arrays, **suggested(arrays, trials=trials)).score(trials) < 1e-10


def test_a_step_for_each_neuron():
    steps = 1 / (4 + 16 / (1 + np.exp(-b)))
    for step_size in (steps, "1/(4+16*sigmoid(b))"):
        rnn = mp.read_network(ARRAYS, recurrent="J", step_size=step_size, **ENDS)
        assert_allclose(rnn.step_size, steps)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("(U@V)*J", m @ n.T * J),
        ("abs(J)@diag(b)", np.abs(J) * b),
        ("relu(J+-1*J.T).T/2", np.maximum(J - J.T, 0).T / 2),
    ],
)
def test_formulas(formula, expected):
    rnn = mp.read_network(ARRAYS, recurrent=formula, divided_by_n=False, **ENDS)
    assert_allclose(rnn.recurrent, expected)


@pytest.mark.parametrize(
    ("formula", "problem"),
    [
        ("(J", "not closed"),
        ("U@U", "cannot multiply"),
        ("J/0", "infinite"),
        ("(" * 999, "too many"),
    ],
)
def test_faulty_formulas(formula, problem):
    assert problem in message(ARRAYS, recurrent=formula, **ENDS)
