"""Keras's files and live models, beside what Keras itself computes."""

import json
import os
import warnings

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from suggested import message, suggested

import maxent_ppl as mp
from maxent_ppl.networks.stacked import StackedNetwork

STEPS = np.random.default_rng(1).normal(size=(6, 5, 3))


@pytest.fixture(scope="module")
def keras():
    os.environ.setdefault("KERAS_BACKEND", "jax")
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip("keras")


def built(keras, layers, *, functional=False, shape=(5, 3)):
    """With every weight drawn, since biases start at 0."""
    x = start = keras.Input(shape)
    for layer in layers if functional else ():
        x = layer(x)
    model = keras.Model(start, x) if functional else keras.Sequential([start, *layers])
    rng = np.random.default_rng(0)
    for weight in model.weights:
        weight.assign(0.5 * rng.normal(size=weight.shape))
    return model


def sources(model, folder, names=("model.keras", "model.h5")):
    with warnings.catch_warnings(action="ignore"):
        for name in names:
            (model.save_weights if "weights" in name else model.save)(folder / name)
    return [folder / name for name in names]


def assert_same(network, model, inputs=STEPS):
    outputs = network.run(mp.Trials(inputs, time_first=False))
    assert_allclose(outputs, np.asarray(model(inputs)), atol=1e-5)


MODELS = {
    "plain": lambda L: [L.SimpleRNN(4, "relu", return_sequences=True), L.Dense(2)],
    "gated": lambda L: [
        L.Dense(4, "gelu", name="z"),
        L.GRU(4, return_sequences=True, use_bias=False),
        L.Dropout(0.5),
        L.GRU(4, return_sequences=True, reset_after=False, recurrent_activation="hard_sigmoid"),
        L.RNN(L.GRUCell(4), return_sequences=True),
        L.TimeDistributed(L.Dense(4, name="inner")),
        L.LeakyReLU(0.2),
        L.LSTM(4),
        L.Dense(4, name="a"),
        L.Activation("softmax"),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("functional", [False, True])
@pytest.mark.parametrize(("name", "kind"), [("plain", mp.RNN), ("gated", StackedNetwork)])
def test_models_need_no_options(keras, tmp_path, name, kind, functional):
    model = built(keras, MODELS[name](keras.layers), functional=functional)
    for source in (model, *sources(model, tmp_path)):
        network = mp.read_network(source)
        assert type(network) is kind
        assert_same(network, model)


@pytest.mark.slow
def test_nested_models_and_flattened_inputs(keras, tmp_path):
    L = keras.layers
    inner = keras.Sequential([L.Dense(4, "swish"), L.Dense(4, "leaky_relu")])
    model = built(keras, [L.Flatten(), inner, L.Dense(2)], functional=True)
    for source in (model, *sources(model, tmp_path)):
        outputs = mp.read_network(source).run(mp.Trials(STEPS.reshape(6, -1)))
        assert_allclose(outputs, np.asarray(model(STEPS)), atol=1e-5)


@pytest.mark.slow
def test_weights_alone_leave_doubts(keras, tmp_path):
    model = built(keras, [keras.layers.GRU(4, return_sequences=True), keras.layers.Dense(2)])
    (file,) = sources(model, tmp_path, ["model.weights.h5"])
    assert "gates are sigmoids" in message(file)
    assert_same(mp.read_network(file, **suggested(file)), model)


@pytest.mark.slow
def test_other_layers_are_refused_by_name(keras, tmp_path):
    L = keras.layers
    refused = {
        "Bidirectional": L.Bidirectional(L.GRU(2)),
        "Conv1D": L.Conv1D(2, 2),
        "LayerNormalization": L.LayerNormalization(),
        "backwards": L.GRU(2, go_backwards=True),
        "ReLU layer with unusual": L.ReLU(max_value=6),
        "mish": L.Dense(2, "mish"),
    }
    models = {name: built(keras, [L.Dense(3), layer]) for name, layer in refused.items()}
    x, twice = keras.Input((3,)), L.Dense(3)
    models["shared layers"] = keras.Model(x, twice(twice(x)))
    models["branches"] = keras.Model(x, [L.Dense(3)(x), L.Dense(3)(x)])
    for name, model in models.items():
        for source in (model, *sources(model, tmp_path)):
            with pytest.raises(mp.InputError, match=f"{name}.*as_network"):
                mp.read_network(source)


def keras_2(path, *layers):
    """As Keras 2.1 wrote a Sequential: a list of layers, without modules."""
    with h5py.File(path, "w") as file:
        entries = [{"class_name": kind, "config": config} for kind, config, _ in layers]
        file.attrs["model_config"] = json.dumps({"class_name": "Sequential", "config": entries})
        file.attrs["keras_version"] = "2.1.6"
        for _, config, arrays in layers:
            for name, array in arrays.items():
                file[f"model_weights/{config['name']}/{config['name']}/{name}:0"] = array
    return path


DENSE = "Dense", {"name": "out", "activation": "linear"}, {"kernel": [[2.0]], "bias": [1.0]}


def test_keras_2_has_its_own_gru(tmp_path):
    config = {"name": "gru", "activation": "tanh", "recurrent_activation": "hard_sigmoid"}
    arrays = {"kernel": [[1, -1, 2]], "recurrent_kernel": [[0.5, 1, 3]], "bias": [0, 0, 0.1]}
    network = mp.read_network(keras_2(tmp_path / "a.h5", ("GRU", config, arrays), DENSE))
    h = 0
    for u in (1, -0.5):
        update, reset = 0.5 + 0.2 * (u + 0.5 * h), 0.5 + 0.2 * (h - u)
        h = update * h + (1 - update) * np.tanh(2 * u + 3 * reset * h + 0.1)
    assert network.run(mp.Trials([[[1], [-0.5]]])).item() == pytest.approx(2 * h + 1)


def test_a_lambda_is_refused_and_not_run(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    file = keras_2(tmp_path / "a.h5", ("Lambda", {"name": "f", "function": code}, {}), DENSE)
    assert "'f' is a Keras Lambda layer" in message(file)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("text", ["{", "[]", '{"class_name": "Model", "config": {"layers": [1]}}'])
def test_a_damaged_configuration_leaves_the_arrays(tmp_path, text):
    with h5py.File(keras_2(tmp_path / "a.h5", DENSE), "a") as file:
        file.attrs["model_config"] = text
    assert "configuration is damaged" in message(tmp_path / "a.h5")
    assert len(mp.read_arrays(tmp_path / "a.h5")) == 2
