"""Every kind is a pure JAX function of its weights, which agrees with its NumPy simulation."""

import pickle
import subprocess
import sys
from dataclasses import dataclass, field
from typing import ClassVar

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import maxent_ppl as mp
from maxent_ppl.files.storage.kinds import KINDS
from maxent_ppl.networks.base import ArrayNetwork, Bound
from maxent_ppl.networks.interface import AnyNetwork, PlainNetwork, Role
from maxent_ppl.networks.leaves import checked_like, named_leaves, with_leaves
from maxent_ppl.support.results import Settings

N, KEY = 12, jax.random.key(0)
rng = np.random.default_rng(0)
m, n, W, w = rng.normal(size=(4, N, 2))
b, h0 = rng.normal(size=(2, N))
J = rng.normal(size=(N, N)) / N**0.5
ALL = {"input_weights": W, "output_weights": w, "biases": b, "output_biases": [1, 2]}
ALL |= {"initial_state": h0}
STEPS, FLAT = mp.Trials(rng.normal(size=(5, 7, 2))), mp.Trials(rng.normal(size=(9, 4)))
TASK = mp.DecisionTask(target=[[0, -1], [-1, 0]], neuron_noise=0, step_size=0.3)
DECISIONS = TASK.trials(6, 2, 2)
RECORD = {"task": mp.input_selection(2), "loss_curve": [1, 0], "test_error": 0, "converged": True}
CASES = {
    "full": (mp.RNN(J, **ALL, activation="softplus"), STEPS),
    "low rank": (mp.RNN(m=m, n=n, **ALL, activation="erf", readout="state"), STEPS),
    "rate": (mp.RNN(J, **ALL, activation="rectified-tanh", form="rate"), STEPS),
    "own steps": (mp.RNN(J, **ALL, step_size=expit(b), readout="unbiased-rates"), STEPS),
    "own rate steps": (mp.RNN(m=m, n=n, **ALL, step_size=expit(b), form="rate"), STEPS),
    "bare": (mp.RNN(m @ n.T / N, W, w, activation="sigmoid"), STEPS),
    "rank one": (mp.RankOneRNN(b, h0, W, m, "relu", w[:, 0]), DECISIONS),
    "along m": (mp.RankOneRNN(b, h0, W, m), DECISIONS),
    "along -m": (mp.RankOneRNN(-b, -h0, W, m), DECISIONS),
    "network": (mp.Network(b, W, None, m, "relu"), FLAT),
    "linear": (mp.Network(b, W, m > 0), FLAT),
    "trained": (mp.TrainedNetwork(b, W, None, m, "tanh", **RECORD), FLAT),
    "layer": (mp.Layer(J[:, :5], w, biased=True, output_biases=[1, 2]), FLAT),
}
every_case = pytest.mark.parametrize(("network", "trials"), CASES.values(), ids=CASES)


@every_case
def test_the_function_gives_what_run_gives_with_any_weights(network, trials):
    assert isinstance(network, PlainNetwork)
    assert network.as_given() is network
    assert network.with_weights(network.weights) == network
    assert network.roles().keys() == network.weights.keys()
    weights = {name: 0.8 * array + 0.05 for name, array in network.weights.items()}
    other = network.with_weights(weights)
    assert type(other) is type(network)
    function, activity = pickle.loads(pickle.dumps(network.functions_for(trials)))
    assert len({function, other.functions_for(trials)[0]}) == 1
    outputs = jax.jit(function)(weights, trials.inputs, KEY)
    assert_allclose(outputs, other.run(trials), atol=2e-5)
    assert jax.eval_shape(activity, weights, trials.inputs, KEY).shape == (*outputs.shape[:-1], N)
    with jax.enable_x64(True):
        for dtype in (np.float32, np.float64):
            given = jax.tree.map(lambda x, dtype=dtype: x.astype(dtype), (weights, trials.inputs))
            assert jax.eval_shape(function, *given, KEY).dtype == dtype


def test_weights_are_as_they_were_given():
    assert list(CASES["bare"][0].weights) == ["recurrent", "input_weights", "output_weights"]
    roles = CASES["low rank"][0].roles()
    assert roles["m"] == Role("left", by_column=True)
    assert roles["output_biases"] == Role("bias", None)
    assert CASES["full"][0].roles()["recurrent"] == Role("recurrent")


def test_other_weights_do_not_inherit_the_record_of_training():
    network = CASES["trained"][0]
    silent = network.with_weights(network.weights | {"output_weights": 0 * b})
    assert (silent.test_error, silent.converged, len(silent.loss_curve)) == (1, False, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda weights: weights | {"J": J}, r"unknown \['J'\]"),
        (lambda weights: {"recurrent": J}, r"lack \['biases'"),
        (lambda weights: weights | {"input_weights": W.T}, r"input_weights has shape \(2, 12\)"),
        (lambda weights: weights | {"biases": b * np.nan}, "biases has 12 NaN"),
    ],
)
def test_wrong_weights_are_named(change, message):
    network = CASES["full"][0]
    with pytest.raises(mp.InputError, match=message):
        network.with_weights(change(network.weights))


def test_leaves_of_a_pytree_by_name_and_back():
    tree = {"z": [W.astype(np.float32), None], "a": {"b": b}}
    assert list(named_leaves(tree)) == ["a.b", "z.0"]
    assert with_leaves(tree, {"z.0": 1, "a.b": 2}) == {"z": [1, None], "a": {"b": 2}}
    new = checked_like(tree, {"z.0": w.tolist(), "a.b": h0})
    assert_array_equal(new["z"][0], w.astype(np.float32), strict=True)
    with pytest.raises(mp.InputError, match="both called"):
        named_leaves(tree | {"a.b": b})


def powers(weights, inputs, key, *, power, hidden):
    rates = (inputs @ weights["input_weights"].T) ** power
    return rates if hidden else rates @ weights["output_weights"]


@dataclass(frozen=True, eq=False)
class Polynomial(ArrayNetwork):
    input_weights: np.ndarray
    output_weights: np.ndarray
    power: int
    settings: Settings = field(default_factory=Settings)

    _axes: ClassVar = {"input_weights": ("neuron", "input"), "output_weights": ("neuron", "output")}
    _options = ("power",)

    def _in_jax(self, *, hidden):
        return Bound(powers, power=self.power, hidden=hidden)


def test_a_new_kind_is_one_class_and_one_line(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, "polynomial", Polynomial)
    network, trials = Polynomial(W, w, 3), mp.Trials(m, (m @ W.T) ** 3 @ w)
    assert isinstance(network, AnyNetwork)
    assert network.score(trials) < 1e-20
    halved = network.with_weights(network.weights | {"output_weights": w / 2})
    assert halved.score(trials) == pytest.approx(0.25)
    assert network.roles()["output_weights"] == Role("output", by_column=True)
    loaded = mp.load(mp.save(network, tmp_path / "network.nc"))
    assert loaded == network != halved
    assert_array_equal(loaded.run(trials), network.run(trials))
    assert "input weights" in mp.report(loaded, tmp_path / "report.html").read_text()
    with pytest.raises(mp.InputError, match="sample_ensemble"):
        mp.explain(network, trials)


def test_jax_waits_until_a_function_is_called():
    program = f"""
import sys, maxent_ppl as mp
from {AnyNetwork.__module__} import require_plain
rnn = require_plain(mp.RNN([[1.0]], [[1.0]], [[1.0]]))
rnn.with_weights(rnn.weights).function
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
