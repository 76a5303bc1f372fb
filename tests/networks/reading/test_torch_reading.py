"""PyTorch modules are read through their translation, or told what they do."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import maxent_ppl as mp

torch = pytest.importorskip("torch")

U = np.random.default_rng(0).normal(size=(4, 8, 3)).astype(np.float32)
TRIALS, KEY = mp.Trials(U, time_first=False), jax.random.key(0)


class Circuit(torch.nn.Module):
    """It takes the steps first, and reads out the state."""

    def __init__(self, branches=False):
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.W, self.drive, self.out = (
            torch.nn.Parameter(torch.randn(shape, generator=generator) / 3)
            for shape in [(6, 6), (3, 6), (6, 2)]
        )
        self.tau, self.branches = torch.nn.Parameter(torch.linspace(2, 5, 6)), branches
        self.register_buffer("signs", torch.tensor([1.0] * 4 + [-1.0] * 2))

    def recurrent(self):
        return self.W.abs() * self.signs

    def states(self, inputs):
        h, states = torch.zeros(inputs.shape[1], 6), []
        for now in inputs:
            if self.branches and h.abs().max() > 100:
                h = h / 2
            states.append(
                h := h + (h.relu() @ self.recurrent().T + now @ self.drive - h) / self.tau
            )
        return torch.stack(states)

    def forward(self, inputs):
        return self.states(inputs) @ self.out


def rates_of(model):
    return model.states(torch.tensor(U).swapaxes(0, 1)).relu().swapaxes(0, 1).detach()


def test_a_hand_written_module():
    model = Circuit()
    network = mp.as_network(model, time_first=True)
    kinds = {name: role.kind for name, role in network.roles().items()}
    assert kinds == {"W": "recurrent", "drive": "input", "out": "output", "tau": "elementwise"}
    expected = {"recurrent": model.recurrent(), "input": model.drive.T, "output": model.out.T}
    found = network.connectivity(TRIALS)
    assert found.keys() == expected.keys()
    for key, matrix in expected.items():
        assert_allclose(found[key], matrix.detach(), atol=1e-6)
    rates = network.functions_for(TRIALS)[1](network.weights, U, KEY)
    assert_allclose(rates, rates_of(model), atol=1e-5)


@pytest.mark.slow
def test_a_module_that_cannot_be_traced_is_told_what_it_does():
    model = Circuit(branches=True)
    unread = mp.as_network(model, time_first=True)
    assert unread.reading(TRIALS).failure == "it runs outside JAX"
    assert (unread.connectivity(TRIALS), unread.functions_for(TRIALS)[1]) == ({}, None)

    network = mp.as_network(
        model,
        time_first=True,
        roles={"drive": "input"},
        activity=lambda model, inputs: model.states(inputs).relu(),
        connectivity=lambda model: model.recurrent(),
    )
    network = pickle.loads(pickle.dumps(network))
    assert network.roles()["W"].kind == "recurrent"
    found = network.connectivity(TRIALS)
    assert_allclose(found["recurrent"], model.recurrent().detach())
    assert_allclose(found["input"], model.drive.T.detach())
    assert_allclose(network.activity(network.weights, U, KEY), rates_of(model), atol=1e-5)

    traced = network.reading(TRIALS).traced
    slopes = jax.grad(lambda weights: traced(weights, ["recurrent"])["recurrent"].sum())
    assert_allclose(slopes(network.weights)["W"], (model.W.sign() * model.signs).detach())


@pytest.mark.slow
def test_a_penalty_in_pytorch_has_pytorchs_value_and_gradient():
    def penalty(model, inputs):
        return model.states(inputs).relu().square().mean() + model.recurrent().abs().sum() / 100

    model = Circuit()
    network = mp.as_network(model, time_first=True)
    value, gradient = jax.value_and_grad(network.function_of(penalty))(network.weights, U, KEY)
    (expected := penalty(model, torch.tensor(U).swapaxes(0, 1))).backward()
    assert_allclose(value, expected.item(), rtol=1e-5)
    assert_allclose(gradient["W"], model.W.grad, atol=1e-6)


def test_standard_layers_that_are_called_back_keep_their_roles_and_activity():
    model = torch.nn.ModuleList([torch.nn.LSTM(3, 4, 2, batch_first=True), torch.nn.Linear(4, 2)])
    network = mp.as_network(model, call=lambda m, x: m[1](m[0](x)[0]), translate=False)
    gates = ("input", "forget", "candidate", "output")
    assert network.roles()["0.weight_ih_l1"] == ("hidden", 0, gates, 1, False)
    assert network.roles()["0.bias_hh_l0"] == ("bias", 0, gates, 0, False)
    found = network.connectivity(TRIALS)["layer 2: recurrent, forget gate"]
    assert_allclose(found, model[0].weight_hh_l1[4:8].detach())
    rates = network.functions_for(TRIALS)[1](network.weights, U, KEY)
    assert_allclose(rates, model[0](torch.tensor(U))[0].detach(), atol=1e-6)
