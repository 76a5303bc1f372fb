"""PyTorch's models, whole and as state dicts, beside what PyTorch itself computes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from suggested import message, suggested

import maxent_ppl as mp
from maxent_ppl.files.roles.networks import candidates
from maxent_ppl.files.roles.troubleshoot import troubleshoot
from maxent_ppl.networks.stacked import StackedNetwork

torch = pytest.importorskip("torch")
prune = pytest.importorskip("torch.nn.utils.prune")
nn = torch.nn

FLAT = np.random.default_rng(0).normal(size=(40, 3))
STEPS = np.random.default_rng(1).normal(size=(40, 7, 3))


class Model(nn.Module):
    """It calls its parts in the order in which they were given."""

    def __init__(self, **parts):
        super().__init__()
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        for part in self.children():
            x = part(x)[0] if isinstance(part, nn.RNNBase) else part(x)
        return x


class Leaky(nn.Module):
    def __init__(self):
        super().__init__()
        self.i2h, self.h2h, self.h2o = nn.Linear(3, 12), nn.Linear(12, 12), nn.Linear(12, 2)
        self.alpha = 0.25

    def forward(self, x):
        h, outputs = torch.zeros(len(x), 12), []
        for u in x.unbind(1):
            h = h + self.alpha * (torch.relu(self.i2h(u) + self.h2h(h)) - h)
            outputs.append(self.h2o(h))
        return torch.stack(outputs, 1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def recurrent(cell=nn.RNN, **options):
    return Model(rnn=cell(3, 8, batch_first=True, **options), fc=nn.Linear(8, 2))


def mlp(first, second):
    layers = nn.Linear(3, 8), first, nn.Dropout(), nn.Linear(8, 8), second, nn.Linear(8, 2)
    return nn.Sequential(*layers)


def trials_of(model):
    steps = any(isinstance(part, nn.RNNBase | Leaky) for part in model.modules())
    inputs = STEPS if steps else FLAT
    with torch.no_grad():
        return mp.Trials(inputs, model.eval()(torch.tensor(inputs).float()).numpy())


def assert_same(network, model):
    trials = trials_of(model)
    assert_allclose(network.run(trials), trials.targets, atol=2e-6)


@pytest.mark.parametrize(
    ("make", "kind", "unsaid"),
    [
        (lambda: recurrent(nonlinearity="relu"), mp.RNN, "relu"),
        (lambda: recurrent(bias=False), mp.RNN, "tanh"),
        (lambda: recurrent(num_layers=2), StackedNetwork, "tanh"),
        (lambda: recurrent(nn.GRU), StackedNetwork, None),
        (lambda: recurrent(nn.LSTM, num_layers=2), StackedNetwork, None),
        (lambda: nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2)), mp.Layer, "tanh"),
        (lambda: mlp(nn.GELU(), nn.GELU()), StackedNetwork, "gelu"),
    ],
)
def test_whole_models_need_no_options_and_state_dicts_an_activation(tmp_path, make, kind, unsaid):
    model = make()
    torch.save(model, tmp_path / "whole.pt")
    state = {f"module.{name}": x for name, x in sorted(model.state_dict().items(), reverse=True)}
    moments = {"state": {0: {"exp_avg": torch.ones(8, 3)}}}
    torch.save({"epoch": 3, "optimal_lr_epoch": state, "optimizer": moments}, tmp_path / "state.pt")
    if unsaid:
        assert "--activation" in message(tmp_path / "state.pt")
    for network in (
        mp.read_network(model),
        mp.read_network(tmp_path / "whole.pt"),
        mp.read_network(tmp_path / "state.pt", activation=unsaid),
    ):
        assert type(network) is kind
        assert_same(network, model)
    assert mp.read_network(mp.save(network, tmp_path / "saved.nc")) == network


def test_mixed_activations_are_stated_or_listed():
    model = nn.Sequential(nn.Flatten(), mlp(nn.LeakyReLU(), nn.Tanh()), nn.LogSoftmax(1))
    assert_same(mp.read_network(model), model)
    layers = "1.0,leaky-relu,1.3,1.5,log-softmax"
    assert_same(mp.read_network(model.state_dict(), layers=layers, activation="tanh"), model)
    assert "states every layer's activation" in message(model, activation="relu")
    assert "--step-size does not apply" in message(model, step_size=0.1)
    assert "neither an activation nor a layer" in message(model, layers="1.0,fc")


def test_layers_around_a_cell():
    head = nn.Sequential(nn.Linear(8, 5), nn.ELU(), nn.Linear(5, 2))
    model = Model(enc=nn.Linear(3, 6), gru=nn.GRU(6, 8, batch_first=True), head=head)
    assert "which activation 'enc' had" in message(model)
    assert_same(mp.read_network(model, activation="linear"), model)


def test_trials_tell_a_state_dicts_activation():
    model = mlp(nn.Tanh(), nn.Tanh())
    options = suggested(model.state_dict(), trials=trials_of(model))
    assert options == {"layers": "0,3,5", "activation": "tanh"}


def test_an_activation_beside_the_layers_is_the_one_suggested():
    model = Model(fc1=nn.Linear(3, 8), act=nn.Tanh(), fc2=nn.Linear(8, 2))
    assert_same(mp.read_network(model, **suggested(model)), model)
    assert "where its tanh acts" in message(model, activation="relu")
    model = recurrent(nonlinearity="relu")
    assert_same(mp.read_network(model, **suggested(model, recurrent="rnn.weight_hh_l0")), model)


@pytest.mark.parametrize(
    ("extra", "doubt"),
    [
        ({"value": nn.Linear(8, 1)}, "do not fit one after another"),
        ({"h0": nn.Parameter(torch.ones(8))}, "also holds 'h0'"),
        ({"alpha": 0.1}, "also holds 'alpha'"),
        ({"squash": nn.Sigmoid()}, "where 'squash' acts"),
    ],
)
def test_doubts_are_put_to_the_user(extra, doubt):
    model = recurrent(nn.GRU)
    text = message(Model(rnn=model.rnn, fc=model.fc, **extra))
    assert doubt in text
    assert "give --layers" in text


def test_one_of_two_models_in_a_checkpoint():
    model = recurrent(nn.GRU)
    both = {"last": recurrent(nn.GRU).state_dict(), "best": model.state_dict()}
    assert "give --layers" in message(both)
    assert_same(mp.read_network(both, layers="best"), model)


def test_a_cell_written_by_hand_is_not_taken_for_a_deep_network():
    model = Leaky()
    assert "give --output-weights" in message(model.state_dict(), activation="relu")
    assert_same(next(n for n in candidates(model, trials_of(model)) if type(n) is mp.RNN), model)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: recurrent(nn.GRU, bidirectional=True), "bidirectional"),
        (lambda: recurrent(nn.LSTM, proj_size=4), "projections"),
        (lambda: mlp(nn.BatchNorm1d(8), nn.ReLU()), "BatchNorm1d|normalisation"),
        (lambda: mlp(nn.LayerNorm(8), nn.ReLU()), "LayerNorm|normalisation"),
        (lambda: Model(first=nn.Conv1d(3, 8, 2), fc=nn.Linear(8, 2)), "Conv1d|convolution"),
    ],
)
def test_other_layers_are_refused_by_name(make, name):
    for source in (make(), make().state_dict()):
        with pytest.raises(mp.InputError, match=f"({name}).*as_network"):
            mp.read_network(source, activation="relu")


def test_code_within_a_sequential_is_refused():
    assert "class Model" in message(mlp(Model(), nn.ReLU()))
    assert "LeakyReLU layer with unusual" in message(mlp(nn.LeakyReLU(0.3), nn.ReLU()))
    wrapped = Model(net=mlp(nn.Mish(), nn.ReLU()))
    assert "Mish" in message(wrapped, layers="net")
    assert "Mish" in message(Model(net=mlp(nn.ReLU(), nn.ReLU()), last=nn.Mish()))
    assert "give --activation" in message(wrapped, layers="net.0,net.3,net.5")


def test_a_pruned_layer_is_the_product():
    model = recurrent()
    prune.l1_unstructured(model.rnn, "weight_hh_l0", 0.5)
    prune.l1_unstructured(model.fc, "weight", 0.5)
    with torch.no_grad():
        model.fc.weight_orig *= 2  # which leaves `weight` stale
    networks = mp.read_network(model), mp.read_network(model.state_dict(), activation="tanh")
    options = suggested(model.state_dict(), input_weights="rnn.weight_ih_l0")
    for network in (*networks, mp.read_network(model.state_dict(), **options)):
        assert_same(network, model)
    with pytest.warns(mp.MaxEntWarning, match="read: 'fc.weight_mask'. If"):
        mp.read_network(model, **options | {"output_weights": "fc.weight_orig"})


def test_weights_that_roles_leave_out_are_named():
    model = recurrent(num_layers=2)
    roles = {"recurrent": "net.rnn.weight_hh_l0", "input_weights": "net.rnn.weight_ih_l0"}
    roles |= {"output_weights": "net.fc.weight", "activation": "tanh"}
    source = {"net": model.state_dict(), "optimizer": {"fc.weight": torch.ones(2, 8)}}
    with pytest.warns(mp.MaxEntWarning, match="bias_ih_l0.*weight_hh_l1.*fc.bias") as caught:
        mp.read_network(source, **roles)
    assert "optimizer" not in str(caught[0].message)
    mp.read_network({"net": recurrent().state_dict()}, **roles, biases="", output_biases="")


def test_any_kind_of_network_is_troubleshot():
    model = recurrent(nn.GRU)
    trials, other = trials_of(model), mp.read_network(recurrent(nn.GRU))
    assert troubleshoot(mp.read_network(model), trials) is None
    assert "order of layers" in troubleshoot(other, trials)
    model = recurrent(nonlinearity="relu")
    misread = mp.read_network(model.state_dict(), activation="sigmoid")
    assert "In read_network: activation='relu'\n" in troubleshoot(misread, trials_of(model))
