"""`StackedNetwork` against PyTorch's own layers, and against a GRU written out."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import maxent_ppl as mp
from maxent_ppl.networks.interface import AnyNetwork, Role, require_plain
from maxent_ppl.networks.stacked import ACTIVATIONS, Cell, Dense, StackedNetwork

rng, KEY = np.random.default_rng(0), jax.random.key(0)
STEPS = mp.Trials(rng.normal(size=(5, 7, 3)))
W, U, b, w = (rng.normal(size=shape) for shape in [(12, 3), (12, 4), 12, (2, 4)])
KERAS = ("update", "reset", "candidate")
OLD_GRU = StackedNetwork([Cell("gru-reset-before", W, U, b, gates=KERAS), Dense(w, [1, 2])])


@pytest.fixture(scope="module")
def torch():
    return pytest.importorskip("torch")


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "bias"), [("plain", False), ("gru", True), ("lstm", True)])
def test_stacked_cells_and_their_gradients_are_pytorchs(torch, kind, bias):
    torch.manual_seed(0)
    module = {"plain": torch.nn.RNN, "gru": torch.nn.GRU, "lstm": torch.nn.LSTM}[kind]
    cells = module(3, 4, num_layers=2, bias=bias, batch_first=True).double()
    readout = torch.nn.Linear(4, 2).double()
    layers = [Cell(kind, *arrays) for arrays in cells.all_weights]
    network = StackedNetwork([*layers, Dense(readout.weight, readout.bias)])
    rates = cells(torch.tensor(STEPS.inputs))[0]
    outputs = readout(rates)
    outputs.square().sum().backward()
    assert_allclose(network.run(STEPS), outputs.detach(), atol=1e-12)
    assert_allclose(network.activity(network.weights, STEPS.inputs, KEY), rates.detach(), atol=1e-6)
    loss = jax.jit(jax.grad(lambda x: (network.function(x, STEPS.inputs, KEY) ** 2).sum()))
    gradient, theirs = loss(network.weights), [*cells.parameters(), *readout.parameters()]
    for name, parameter in zip(network.weights, theirs, strict=True):
        assert_allclose(gradient[name], parameter.grad, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_every_activation_is_pytorchs(torch):
    from maxent_ppl.networks.functions.elements import ACTIVATIONS as ours

    F, x = torch.nn.functional, torch.linspace(-4, 4, 10)
    theirs = {
        "erf": np.pi**0.5 / 2 * x.erf(),
        "rectified-tanh": x.tanh().relu(),
        "linear": x,
        "gelu-tanh": F.gelu(x, approximate="tanh"),
        "leaky-relu-0.2": F.leaky_relu(x, 0.2),
        "hard-sigmoid": F.hardsigmoid(x),
        "hard-sigmoid-0.2": F.hardsigmoid(1.2 * x),
        "softmax": x.softmax(0),
        "log-softmax": x.log_softmax(0),
    }
    found = jax.jit(lambda x: {name: ours[name](x) for name in ACTIVATIONS})(x.numpy())
    for name, values in found.items():
        expected = theirs[name] if name in theirs else getattr(F, name.replace("-", "_"))(x)
        assert_allclose(values, expected, atol=2e-6, err_msg=name)


@pytest.mark.slow
def test_a_deep_network_is_pytorchs(torch):
    nn = torch.nn
    model = nn.Sequential(nn.Linear(3, 5), nn.ReLU(), nn.Linear(5, 4), nn.GELU(), nn.Linear(4, 2))
    pairs = zip(model.double()[::2], ["relu", "gelu", "linear"], strict=True)
    network = StackedNetwork([Dense(layer.weight, layer.bias, name) for layer, name in pairs])
    for inputs in (STEPS.inputs[:, 0], STEPS.inputs):
        expected = model(torch.tensor(inputs)).detach()
        assert_allclose(network.run(mp.Trials(inputs)), expected, atol=1e-12)
    kinds = [role.kind for role in network.roles().values()]
    assert kinds == ["input", "bias", "hidden", "bias", "output", "bias"]


def test_a_gru_that_resets_before_its_product():
    h = np.zeros((5, 4))
    for u in STEPS.inputs.swapaxes(0, 1):
        x = u @ W.T + b
        z, r = np.hsplit(expit(x[:, :8] + h @ U[:8].T), 2)
        h = z * h + (1 - z) * np.tanh(x[:, 8:] + (r * h) @ U[8:].T)
    last = StackedNetwork(OLD_GRU.layers, last_step=True)
    assert_allclose(last.run(STEPS), h @ w.T + [1, 2], atol=1e-12)
    assert_allclose(last.function(last.weights, STEPS.inputs, KEY), last.run(STEPS), atol=1e-5)


def test_it_keeps_the_promises_of_any_network(tmp_path):
    assert isinstance(OLD_GRU, AnyNetwork)
    assert OLD_GRU.roles()["0.recurrent"] == Role("recurrent", 0, KERAS)
    assert OLD_GRU.roles()["1.weights"] == Role("output", 1, by_column=True)
    silent = OLD_GRU.with_weights(OLD_GRU.weights | {"1.weights": 0 * w})
    assert (silent.run(STEPS) == [1, 2]).all()
    assert pickle.loads(pickle.dumps(OLD_GRU)) == OLD_GRU != silent
    loaded = mp.load(mp.save(OLD_GRU, tmp_path / "gru.nc"))
    assert loaded == OLD_GRU
    assert (loaded.run(STEPS) == OLD_GRU.run(STEPS)).all()
    assert "0.recurrent" in mp.report(loaded, tmp_path / "gru.html").read_text()


def test_the_last_step_is_each_trials_own():
    last, every = StackedNetwork(OLD_GRU.layers, last_step=True), OLD_GRU.run(STEPS)
    ends = every[range(5), range(2, 7)]
    trials = mp.Trials([u[: 3 + k] for k, u in enumerate(STEPS.inputs)], ends)
    assert_allclose(last.run(trials), ends, atol=1e-12)
    assert last.score(trials) < 1e-20
    assert trials.loss(last.functions_for(trials)[0](last.weights, trials.inputs, KEY)) < 1e-10


def test_labels_are_given_logits_and_not_probabilities():
    network, trials = StackedNetwork([Dense(W, b, "softmax")]), mp.Trials(W, labels=np.arange(12))
    logits = network.functions_for(trials)[0](network.weights, W, KEY)
    assert_allclose(trials.loss(logits), -np.log(network.run(trials).diagonal()).mean(), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Cell("gru", W, U.T), "transpose Keras"),
        (lambda: Cell("lstm", W, U), r"\(4 × neurons, neurons\)"),
        (lambda: Cell("gru", W, U, gates=("update", "reset")), "in some order"),
        (lambda: StackedNetwork([Dense(w), Dense(w)]), "Layer 1 is Dense"),
        (lambda: StackedNetwork([w]), "list of Dense and Cell"),
        (lambda: OLD_GRU.run(mp.Trials(W)), r"takes \(trials, steps, 3\)"),
        (lambda: require_plain(OLD_GRU), "sample_ensemble"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()
