"""A PyTorch model's own noise, ties and constraints, and the ways of calling it."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import maxent_ppl as mp

torch = pytest.importorskip("torch")
nn = torch.nn
checkpoint = pytest.importorskip("torch.utils.checkpoint").checkpoint

U = np.random.default_rng(0).normal(size=(7, 7, 3)).astype(np.float32)
X, TRIALS, KEY = torch.tensor(U), mp.Trials(U, U[..., :2], time_first=False), jax.random.key(0)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def redrawn(network):
    rng = np.random.default_rng(1)
    return network.with_weights(
        {n: 0.3 * rng.normal(size=x.shape) for n, x in network.weights.items()}
    )


def check_gradient(network):
    """Against a central difference of the models that the user would get."""
    rng = np.random.default_rng(2)
    direction = {name: rng.normal(size=x.shape) for name, x in network.weights.items()}
    up, down = (
        network.with_weights({n: x + step * direction[n] for n, x in network.weights.items()})
        .as_given()(X.double())
        .sum()
        .item()
        for step in (1e-6, -1e-6)
    )
    with jax.enable_x64(True):
        gradient = jax.grad(lambda w: network.function(w, U, KEY).sum())(network.weights)
    slope = sum(np.sum(np.asarray(gradient[name]) * direction[name]) for name in direction)
    assert slope == pytest.approx((up - down) / 2e-6, rel=1e-5)


class Checkpointed(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.cell, self.options = nn.RNNCell(3, 2), options

    def step(self, h, u):
        return torch.tanh(self.cell(u, h) + 0.3 * torch.randn_like(h))

    def forward(self, x):
        h = [torch.zeros(len(x), 2, requires_grad=True)]
        for u in x.unbind(1):
            given = h[-1], u
            h += [
                checkpoint(self.step, *given, **self.options) if self.options else self.step(*given)
            ]
        return torch.stack(h[1:], 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize("translate", [False, True])
def test_checkpoints_repeat_their_noise_in_any_thread(translate):
    def losses(model):
        network = mp.as_network(model, translate=translate)
        both = jax.jit(jax.value_and_grad(lambda w, k: jnp.sum(network.function(w, U, k) ** 2)))
        return lambda seed: np.hstack(
            [np.ravel(x) for x in jax.tree.leaves(both(network.weights, jax.random.key(seed)))]
        )

    model = Checkpointed()
    plain = losses(model)
    model.options = {"use_reentrant": False}
    saving, state = losses(model), torch.get_rng_state()
    with ThreadPoolExecutor(3) as threads:
        assert_array_equal(list(threads.map(saving, range(60))), list(map(plain, range(60))))
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(mp.InputError, match="use_reentrant=False"):
        mp.as_network(Checkpointed(use_reentrant=True)).functions_for(TRIALS)


@pytest.mark.parametrize("norm", [nn.utils.parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_every_draw_has_the_spectral_norm_of_the_model(norm):
    model = nn.Sequential(norm(nn.Linear(3, 6), n_power_iterations=50), nn.Tanh()).double()
    model(X.double())
    network = mp.as_network(model)
    assert_allclose(network.run(TRIALS), model.eval()(X.double()).detach(), atol=1e-12)
    draw = redrawn(network)
    weight = draw.as_given()[0].weight.detach()
    assert np.linalg.norm(weight, 2) == pytest.approx(1, abs=1e-4)
    check_gradient(draw)


def test_every_draw_of_an_orthogonal_matrix_is_orthogonal():
    network = mp.as_network(nn.utils.parametrizations.orthogonal(nn.Linear(3, 6)))
    weight = redrawn(network).as_given().weight.detach()
    assert_allclose(weight.T @ weight, np.eye(3), atol=1e-5)


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(3, 5).double(), nn.Linear(5, 3, bias=False)
        self.second.weight = nn.Parameter(self.first.weight.t())
        self.register_buffer("row", self.first.weight.detach()[2])
        self.view = self.first.bias[1:4]

    def forward(self, x):
        return self.second(self.first(x).tanh()) * self.row + self.view


def test_ties_through_shared_memory_hold_in_every_draw():
    model = Tied()
    network = pickle.loads(pickle.dumps(mp.as_network(model)))
    assert sorted(network.weights) == ["first.bias", "first.weight"]
    assert_allclose(network.run(TRIALS), model(X.double()).detach(), atol=1e-12)
    draw = redrawn(network)
    W, b = draw.weights["first.weight"], draw.weights["first.bias"]
    assert_allclose(draw.run(TRIALS), np.tanh(U @ W.T + b) @ W * W[2] + b[1:4], atol=1e-12)
    given = draw.as_given()
    assert given.second.weight.data_ptr() == given.first.weight.data_ptr()
    check_gradient(draw)


def test_one_buffer_ties_only_the_parameters_that_overlap():
    model, flat = nn.Linear(3, 2), torch.randn(8)
    model.weight, model.bias = nn.Parameter(flat[:6].view(2, 3)), nn.Parameter(flat[6:])
    assert sorted(mp.as_network(model).weights) == ["bias", "weight"]
    model.bias = nn.Parameter(flat[5:7])
    with pytest.raises(mp.InputError, match="share a part of their memory"):
        mp.as_network(model)


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated", "ignore::torch.jit.TracerWarning")
def test_dropout_that_cannot_be_turned_off_gets_a_warning():
    model = nn.Sequential(nn.Linear(3, 8), nn.Dropout(), nn.Linear(8, 2))
    stuck = [
        mp.as_network(torch.jit.trace(model, X, check_trace=False)),
        mp.as_network(torch.jit.trace(nn.GRU(3, 2, 2, True, True, 0.5), X, check_trace=False)),
        mp.as_network(model, call=lambda model, x: nn.functional.dropout(model(x))),
    ]
    for network in stuck:
        with pytest.warns(mp.MaxEntWarning, match="dropout stays on"):
            network.run(TRIALS)
    for compiled in (torch.jit.script(model), torch.jit.trace(model.eval(), X)):
        assert_allclose(mp.as_network(compiled).run(TRIALS), model(X).detach(), atol=1e-6)


class Hooked(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.gain, self.kept = nn.Linear(3, 2), nn.Parameter(torch.ones(())), []
        self.first.register_forward_hook(lambda _, given, found: self.kept.append(found))
        self.scaled = lambda y: self.gain * y

    def forward(self, x):
        self.first(x)
        return self.scaled(self.kept[-1])


def test_hooks_and_lambdas_act_on_the_copy():
    model = Hooked()
    draw = redrawn(pickle.loads(pickle.dumps(mp.as_network(model))))
    W, b, gain = (draw.weights[name] for name in ("first.weight", "first.bias", "gain"))
    assert_allclose(draw.run(TRIALS), gain * (U @ W.T + b), atol=1e-6)
    assert_allclose(draw.as_given()(X).detach(), gain * (U @ W.T + b), atol=1e-6)
    mp.as_network(model).functions_for(TRIALS)
    assert model.kept == []

    outside = []
    model.register_forward_hook(lambda _, given, found: outside.append(found))
    with pytest.warns(mp.MaxEntWarning, match="hook of the model records"):
        mp.as_network(model).run(TRIALS)


class Neurons(nn.Linear):
    """They keep their potential, and are reset through a list of all instances, as in snnTorch."""

    instances = []  # noqa: RUF012

    def __init__(self):
        super().__init__(3, 2)
        self.potential = torch.zeros(0)
        Neurons.instances.append(self)

    def forward(self, now):
        if len(self.potential) != len(now):
            self.potential = torch.zeros(len(now), 2)
        self.potential = 0.9 * self.potential + super().forward(now)
        return self.potential


def unreset(model, inputs):
    return torch.stack([model(now) for now in inputs.unbind(1)], 1)


def rollout(model, inputs):
    for neurons in Neurons.instances:
        neurons.potential = torch.zeros_like(neurons.potential)
    return unreset(model, inputs)


def test_state_from_the_last_batch_is_reset_or_refused():
    model = Neurons()
    own = rollout(model, X).detach()
    network = mp.as_network(model, call=rollout)
    assert_allclose(network.run(TRIALS), own, atol=1e-6)
    assert torch.equal(model.potential, own[:, -1])
    assert_allclose(rollout(network.as_given(), X).detach(), own, atol=1e-6)

    rollout(model, X)
    noisy = mp.as_network(model, call=lambda m, x: unreset(m, x + torch.randn_like(x)))
    with pytest.raises(mp.InputError, match="last batch in 'potential'.*7 trials"):
        noisy.run(TRIALS[:4])  # a sampler may well take 7 at a time


@pytest.mark.parametrize("count", [3, 40])
def test_spikes_that_come_late_do_not_hide_the_wrong_order_of_axes(count):
    def spikes(model, inputs):  # the steps come first
        return (model(inputs).cumsum(0) > 6).float()

    model = nn.Linear(1, 1, bias=False)
    nn.init.ones_(model.weight)
    trials = mp.Trials(np.ones((count, 12, 1)), time_first=False)
    with pytest.raises(mp.InputError, match="time_first=True"):
        mp.as_network(model, call=spikes).run(trials)
    found = mp.as_network(model, call=spikes, time_first=True).run(trials)
    assert_array_equal(found[-1, :, 0], np.arange(12) >= 6)


class RatesFirst(nn.Module):
    def __init__(self, neurons=12):
        super().__init__()
        self.rnn, self.readout = nn.RNN(3, neurons, batch_first=True), nn.Linear(neurons, 2)

    def forward(self, inputs):
        rates = self.rnn(inputs)[0]
        return rates, self.readout(rates)


def test_rates_are_not_taken_for_outputs():
    model = RatesFirst()
    rates, outputs = (x.detach().numpy() for x in model(X))
    labelled = mp.Trials(U, labels=outputs.argmax(-1), time_first=False, fixation=None)
    only_rates = mp.as_network(model, call=lambda model, x: model(x)[0])
    for trials in labelled, TRIALS:
        for use in ("score", "functions_for"):
            with pytest.raises(mp.InputError, match="call=") as refusal:
                getattr(mp.as_network(model), use)(trials)
        remedy = re.search(r"as_network\(.*\]\)", str(refusal.value))[0]
        network = eval(remedy, {"as_network": mp.as_network, "model": model})
        assert network.score(trials) == pytest.approx(trials.score(outputs))
    with pytest.raises(mp.InputError, match="apply the readout.*call="):
        only_rates.score(TRIALS)
    with pytest.warns(mp.MaxEntWarning, match="12 outputs for 2 classes"):
        assert_allclose(only_rates.run(labelled), rates, atol=1e-6)
    only_rates.score(mp.Trials(U, labels=labelled.labels, classes=12, time_first=False))
    with pytest.warns(mp.MaxEntWarning, match="more than one array of the same shape"):
        mp.as_network(RatesFirst(neurons=2)).score(TRIALS)


def test_a_model_that_fails_is_told_of_call():
    with pytest.raises(mp.InputError, match="call="):
        mp.as_network(nn.Conv1d(3, 2, 1)).run(TRIALS)
    with pytest.raises(mp.InputError, match="call="):
        mp.as_network(nn.Bilinear(3, 3, 2)).run(mp.Trials(U[0]))


class OneStep(nn.Module):
    def __init__(self, neurons=5):
        super().__init__()
        self.inp, self.rec = nn.Linear(3, neurons), nn.Linear(neurons, neurons)
        self.out = nn.Linear(neurons, 2)

    def forward(self, now, state):
        state = torch.tanh(self.inp(now) + self.rec(state))
        return self.out(state), state


class StateFirst(OneStep):
    def forward(self, h, now):
        return super().forward(now, h)[::-1]


class OwnStart(OneStep):
    def init_hidden(self, count):
        return torch.ones(count, 5)


class Broadcasts(OneStep):
    """It runs on whole trials too, but then has no memory."""

    def forward(self, now, hidden=None):
        return super().forward(now, torch.zeros(5) if hidden is None else hidden)


@pytest.mark.parametrize("kind", [OneStep, StateFirst, OwnStart, Broadcasts])
def test_a_model_of_one_step_is_run_along_the_trials(kind):
    model, outputs = kind(), []
    state = torch.full((7, 5), float(kind is OwnStart))
    for now in X.unbind(1):
        output, state = OneStep.forward(model, now, state)
        outputs.append(output)
    network = mp.as_network(model)
    assert_allclose(network.run(TRIALS), torch.stack(outputs, 1).detach(), atol=1e-6)
    assert kind is Broadcasts or "one step at a time" in network.settings["call"]
    rates = network.functions_for(TRIALS)[1](network.weights, U, KEY)
    assert_allclose(rates[:, -1], state.detach(), atol=1e-6)


def test_a_bare_cell_equals_its_layer():
    cell, layer = nn.LSTMCell(3, 2), nn.LSTM(3, 2, batch_first=True)
    layer.load_state_dict({f"{name}_l0": x for name, x in cell.state_dict().items()})
    assert_allclose(mp.as_network(cell).run(TRIALS), layer(X)[0].detach(), atol=1e-6)


def test_a_step_that_is_unclear_is_refused():
    learned = OneStep()
    learned.h0 = nn.Parameter(torch.ones(5))
    with pytest.raises(mp.InputError, match="'h0'.*call="):
        mp.as_network(learned).run(TRIALS)
    with pytest.raises(mp.InputError, match="could be the state.*call="):
        mp.as_network(OneStep(neurons=2)).run(TRIALS)


def test_products_are_in_full_float32_whatever_the_users_settings():
    model, seen = nn.Linear(3, 2), set()
    products = torch.backends.mkldnn.matmul

    def call(model, inputs):
        seen.add(products.fp32_precision)
        return model(inputs)

    before, products.fp32_precision = products.fp32_precision, "bf16"
    try:
        with torch.autocast("cpu"):
            found = mp.as_network(model, call=call).run(TRIALS)
        assert (seen, products.fp32_precision) == ({"ieee"}, "bf16")
    finally:
        products.fp32_precision = before
    assert_allclose(found, model(X).detach(), atol=1e-6)


@pytest.mark.parametrize("saved", [False, True])
def test_a_layer_that_is_used_twice_is_read_as_one(saved, tmp_path):
    first, twice, last = nn.Linear(3, 4), nn.Linear(4, 4), nn.Linear(4, 3)
    last.weight = nn.Parameter(first.weight.t())
    model = nn.Sequential(first, nn.Tanh(), twice, nn.Tanh(), twice, nn.Tanh(), last)
    torch.save(model, tmp_path / "model.pt")
    mp.save(mp.read_network(tmp_path / "model.pt" if saved else model), tmp_path / "network.nc")
    network = mp.load(tmp_path / "network.nc")
    assert list(network.weights) == ["0.weights", "0.biases", "1.weights", "1.biases", "3.biases"]
    draw = redrawn(network)
    with torch.no_grad():
        own = first.weight, first.bias, twice.weight, twice.bias, last.bias
        for parameter, values in zip(own, draw.weights.values(), strict=True):
            parameter.copy_(torch.tensor(values))
    assert_allclose(draw.run(mp.Trials(U[0])), model(X[0]).detach(), atol=1e-6)
    assert_allclose(draw.function(draw.weights, U[0], KEY), model(X[0]).detach(), atol=1e-6)
    with pytest.warns(mp.MaxEntWarning, match="'0' and '2' have the same weights"):
        mp.read_network(nn.Sequential(twice, nn.Tanh(), twice))
