import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import maxent_ppl as mp

N = 7
rng = np.random.default_rng(0)
w, m, n, b = rng.normal(size=(4, N))
I, H = rng.normal(size=(2, N, 2))
D = rng.uniform(size=(N, 2))
J = np.outer(m, n)
LINEAR = {"output_weights": w, "input_weights": I, "gains": D}
DRIVEN = {"output_weights": w, "input_weights": I, "context_weights": H}


@pytest.fixture
def read(tmp_path):
    def read(arrays, **options):
        np.savez(tmp_path / "net.npz", **arrays)
        return mp.read_network(tmp_path / "net.npz", **options)

    return read


def assert_holds(network, **arrays):
    for name, expected in arrays.items():
        assert_allclose(getattr(network, name), expected, rtol=1e-12, err_msg=name)


def suggested(read, *arguments):
    """The options in the error's suggestion, as arguments of `read_network`."""
    with pytest.raises(mp.InputError, match="These options load it") as error:
        read(*arguments)
    words = shlex.split(str(error.value).split("network:\n")[1].splitlines()[0])
    names = [word[2:].replace("-", "_") for word in words[::2]]
    return {k: int(v) if v.isdigit() else v for k, v in zip(names, words[1::2], strict=True)}


def test_own_names_need_no_options_in_either_orientation(read):
    network = read({"Output_Weights": w[None], "input_weights": I.T, "gains": D, "n": N})
    assert_holds(network, **LINEAR)
    assert network.settings["file"] == "net.npz"
    assert network.settings["output_weights"] == "Output_Weights"


def test_conventions_give_the_network_that_was_trained(read):
    arrays = {"W": np.hstack([I, H]).T, "wo": w[:, None], "so": [3.0], "b": b}
    network = read(
        arrays,
        output_weights="wo*so",
        input_weights="W[:2]",
        context_weights="W[2:]",
        biases="b",
        activation="tanh",
        cue_amplitude=0.5,
        divided_by_n=False,
    )
    expected = 3 * w @ np.tanh([0.3, -0.7, 0, 0.5] @ arrays["W"] + b)
    assert network([0.3, -0.7], context=1) == pytest.approx(expected, rel=1e-12)


def test_an_array_with_a_roles_name_can_be_declined(read):
    arrays = DRIVEN | {"biases": b, "gains": D}
    assert_holds(read(arrays, activation="relu"), context_weights=H + b[:, None])
    assert_holds(read(arrays, activation="relu", biases=""), context_weights=H)
    assert_holds(read(arrays), gains=D)


@pytest.mark.parametrize("axis", [0, 1])
def test_square_arrays_are_asked_about(read, axis):
    arrays = LINEAR | {"input_weights": J}
    with pytest.raises(mp.InputError, match="'input_weights'.*either axis.*--neuron-axis"):
        read(arrays)
    assert_array_equal(read(arrays, neuron_axis=axis).input_weights, J.T if axis else J)


def test_sums_not_divided_by_n_scale_n_and_the_readout(read):
    rnn = read(DRIVEN | {"m": m, "n": n}, activation="tanh", divided_by_n=False)
    assert isinstance(rnn, mp.RankOneRNN)
    assert_holds(rnn, m=m, n=N * n, output_weights=N * w, input_weights=I, context_weights=H)


@pytest.mark.parametrize(("matrix", "axis"), [(J, None), (J, 0), (J.T, 1)])
def test_a_recurrent_matrix_is_factorized(read, matrix, axis):
    arrays = DRIVEN | {"recurrent": matrix.astype(np.float32)}
    rnn = read(arrays, activation="tanh", neuron_axis=axis, divided_by_n=False)
    assert_allclose(np.outer(rnn.m, rnn.n) / N, J, rtol=1e-6)
    assert np.mean(rnn.m**2) == pytest.approx(1)
    assert rnn.m @ w > 0


def test_what_a_recurrent_matrix_leaves_open_is_reported(read):
    arrays = DRIVEN | {"recurrent": J}
    with pytest.raises(mp.InputError, match="direction open"):
        read(arrays | {"input_weights": I.T}, activation="tanh")
    with pytest.warns(mp.MaxEntWarning, match="up to its sign"):
        read(arrays, activation="tanh", output_weights="")
    with pytest.warns(mp.MaxEntWarning, match="rank one only to"):
        read(arrays | {"recurrent": J.round(3)}, activation="tanh")


@pytest.mark.parametrize("size", [N, 600])
def test_full_rank_is_refused_with_its_spectrum(read, size):
    arrays = {"rec": np.diag(8 * 0.5 ** np.arange(size)), "x": np.ones(size)}
    with pytest.raises(mp.InputError, match=r"'rec'.*not of rank one.* 8, 4, 2, 1, 0\.5\."):
        read(arrays, recurrent="rec", input_weights="x", context_weights="x", activation="tanh")


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.where(I > 0, np.nan, I), {"input_weights": "x"}, "'x'.*NaN"),
        (I[1:], {"input_weights": "x"}, r"'x'.*\(6, 2\).*'output_weights'.*7 neurons"),
        (np.ones((N, 2, 2)), {"input_weights": "x"}, "'x'.*vector or a matrix"),
        (I * 1j, {"input_weights": "x"}, "'x'.*real numbers"),
        (D + 1, {"gains": "x"}, r"'x'.*must lie in \[0, 1\]"),
        (I, {"output_weights": "x"}, r"'x'.*one number a neuron.*\[:, 0\]"),
        (w, {"output_weights": "x,x"}, "takes one array"),
        (H, {"context_weights": "x"}, "give --activation"),
        (H, {"gains": "gains", "context_weights": "x"}, "do not go together"),
        (b, {"biases": "x"}, "--gains and --biases"),
        (b, {"cue_amplitude": 0.5}, "--gains and --cue-amplitude"),
        (b, {"activation": "gelu"}, "Unknown activation"),
        (b, {"neuron_axis": 2}, "neuron_axis must be"),
        (b, {"divided_by_n": "no"}, "True or False"),
    ],
)
def test_refusals_name_the_array(read, array, options, message):
    with pytest.raises(mp.InputError, match=message):
        read(LINEAR | {"x": array}, **options)


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"w": w, "I": I, "D": D}, LINEAR),
        ({"first": I, "second": D.T, "third": w}, LINEAR),
        ({"data": np.column_stack([w, I, D])}, LINEAR),
        ({"W_out": w, "W_in": I, "W_ctx": H}, DRIVEN),
        (
            {"net.fc1.weight": np.hstack([I, H]), "net.fc1.bias": b, "net.fc2.weight": w[None]},
            DRIVEN | {"context_weights": H + b[:, None]},
        ),
        (
            {"wi": np.hstack([I, H]).T, "m": m, "n": n, "wo": w / 2, "so": [2], "h0": 0 * w},
            DRIVEN | {"m": m, "n": n},
        ),
        ({"wi": np.hstack([I, H]).T, "wrec": J, "wo": w}, DRIVEN),
    ],
)
def test_suggested_options_load_the_file(read, arrays, expected):
    assert_holds(read(arrays, **suggested(read, arrays)), **expected)


def test_suggested_options_load_a_table(tmp_path):
    path = tmp_path / "net.csv"
    names = ["W", "input 1", "input 2", "Gain1", "Gain2"]
    pd.DataFrame(np.column_stack([w, I, D]), columns=names).to_csv(path, sep=";", decimal=",")
    assert_holds(mp.read_network(path, **suggested(mp.read_network, path)), **LINEAR)


def test_options_that_would_fail_are_not_suggested(read):
    with pytest.raises(mp.InputError, match="do not load.*'b'.*7 neurons") as error:
        read({"wi": np.hstack([I, H]), "wrec": np.eye(N), "wo": w, "b": [1, 2]}, biases="b")
    for expected in ("wi    (7, 4)", "--activation", "--cue-amplitude", "--not-divided-by-n"):
        assert expected in str(error.value)


def test_saved_results(tmp_path):
    for network in (mp.Network(**LINEAR), mp.RankOneRNN(m, n, I, H)):
        path = mp.save(network, tmp_path / "saved.nc")
        assert mp.read_network(path) == network
    with pytest.raises(mp.InputError, match="needs no options"):
        mp.read_network(path, divided_by_n=False)
    with pytest.raises(mp.InputError, match="saved Task, not a network"):
        mp.read_network(mp.save(mp.input_selection(2), path))
