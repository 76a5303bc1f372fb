import copy
import pickle
import random
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import maxent_ppl as mp
from maxent_ppl.networks.objective import Objective

torch = pytest.importorskip("torch")
nn = torch.nn
prune = pytest.importorskip("torch.nn.utils.prune")

U = np.random.default_rng(0).normal(size=(6, 6, 2))  # as many trials as steps, to hide a swap
TRIALS, KEY = mp.Trials(U, np.tanh(U)), jax.random.key(0)


class Read(nn.Module):
    def __init__(self, core, neurons=5):
        super().__init__()
        self.core, self.out = core, nn.Linear(neurons, 2)

    def forward(self, inputs):
        rates, state = self.core(inputs)
        return self.out(rates), state


class Leaky(nn.Module):
    """A rate network as labs write them, which keeps its last activity."""

    def __init__(self, noise=0.0):
        super().__init__()
        self.out, self.h2h, self.inp = nn.Linear(5, 2), nn.Linear(5, 5), nn.Linear(2, 5)
        self.noise = noise

    def jitter(self, h):
        return torch.randn_like(h)

    def forward(self, inputs):
        h, self.rates = inputs.new_zeros(len(inputs), 5), []
        for u in inputs.unbind(1):
            h = 0.8 * h + 0.2 * torch.tanh(self.inp(u) + self.h2h(h)) + self.noise * self.jitter(h)
            self.rates.append(h)
        return {"rates": self.rates, "output": torch.stack([self.out(h) for h in self.rates], 1)}


class Skip(nn.Module):
    """Tied and frozen weights, batch norm, dropout, and a state that each call changes."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.frozen = nn.Linear(2, 2), nn.Linear(2, 2), nn.Linear(2, 2)
        self.second.weight = self.first.weight
        self.frozen.requires_grad_(False)
        self.norm, self.drop = nn.BatchNorm1d(2), nn.Dropout()
        self.norm.running_mean += 1
        self.register_buffer("calls", torch.ones(()))

    def forward(self, x):
        self.calls += 1
        h = self.norm(self.first(x).transpose(1, 2)).transpose(1, 2)
        return x * self.calls + self.second(self.drop(self.frozen(h).relu()))


def pruned():
    model = Read(nn.RNN(2, 5, batch_first=True))
    prune.l1_unstructured(model.core, "weight_hh_l0", 0.6)
    prune.l1_unstructured(model.out, "weight", 0.5)
    model.core.weight_hh_l0_orig.data *= 2  # as after an optimiser's step
    return model


def parametrized():
    model = Leaky()
    nn.utils.parametrizations.weight_norm(model.inp)
    nn.utils.parametrize.register_parametrization(model.h2h, "weight", nn.Softplus())
    return model


MODELS = {
    "lstm": (lambda: Read(nn.LSTM(2, 5, 2, dropout=0.5)), True),
    "float64": (
        lambda: Read(nn.GRU(2, 5, batch_first=True, bidirectional=True), 10).double(),
        False,
    ),
    "skip": (Skip, False),
    "pruned": (pruned, False),
    "parametrized": (parametrized, False),
}


def built(make):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return make()


def own_outputs(model, inputs=U, time_first=False):
    x = torch.tensor(inputs, dtype=next(model.parameters()).dtype)
    y = model.eval()(x.transpose(0, 1) if time_first else x)
    y = y["output"] if isinstance(y, dict) else y[0] if isinstance(y, tuple) else y
    return y.transpose(0, 1) if time_first else y


def value_and_gradient(network):
    return jax.jit(jax.value_and_grad(lambda w, key: jnp.sum(network.function(w, U, key) ** 2)))


@pytest.mark.parametrize(("make", "time_first"), MODELS.values(), ids=MODELS)
def test_outputs_gradients_and_draws_are_the_models_own(make, time_first):
    model, twin = built(make), built(make)
    before = copy.deepcopy(model.state_dict())
    network = pickle.loads(pickle.dumps(mp.as_network(model, time_first=time_first)))
    expected = own_outputs(twin, time_first=time_first)
    close = {"rtol": 0, "atol": 1e-12 if expected.dtype == torch.float64 else 2e-5}
    assert_allclose(network.run(TRIALS), expected.detach(), **close)

    (expected**2).sum().backward()
    with jax.enable_x64(True):
        _, gradient = value_and_gradient(network)(network.weights, KEY)
    trained = {name: p.grad for name, p in twin.named_parameters() if p.requires_grad}
    assert gradient.keys() == trained.keys()
    for name in trained:
        assert_allclose(gradient[name], trained[name], **close | {"rtol": close["atol"]})

    other = network.with_weights({name: x + 0.1 for name, x in network.weights.items()})
    draw = other.as_given()
    assert isinstance(draw, type(model))
    assert_allclose(own_outputs(draw, U, time_first).detach(), other.run(TRIALS), **close)
    assert not np.allclose(other.run(TRIALS), network.run(TRIALS))
    assert model.training
    assert all(p.grad is None for p in model.parameters())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*deprecated")
def test_a_scripted_module():
    model = torch.jit.script(built(lambda: nn.Linear(2, 2)))
    network = mp.as_network(model)
    _, gradient = value_and_gradient(network)(network.weights, KEY)
    assert_allclose(gradient["bias"], 2 * own_outputs(model).sum((0, 1)).detach(), rtol=1e-5)
    assert model.bias.grad is None


def test_pruned_weights_are_zero_and_stay_so():
    network = mp.as_network(built(pruned))
    assert np.mean(network.weights["core.weight_hh_l0_orig"] == 0) == 0.6
    draw = network.with_weights(jax.tree.map(np.ones_like, network.weights)).as_given()
    assert_array_equal(draw.core.weight_hh_l0, draw.core.weight_hh_l0_mask)


class OwnGenerator(Leaky):
    rng = None

    def jitter(self, h):
        return torch.tensor(self.rng.normal(size=h.shape) + random.random(), dtype=h.dtype)


@pytest.mark.slow
def test_noise_is_fixed_by_the_key_in_any_thread_and_order():
    model = built(lambda: OwnGenerator(noise=0.3))
    model.rng = np.random.default_rng()
    called_back = mp.as_network(built(lambda: Leaky(noise=0.3)), translate=False)
    for network in (mp.as_network(model), called_back):
        before = torch.get_rng_state(), random.getstate()
        assert_array_equal(network.run(TRIALS, 1), network.run(TRIALS, 1))
        assert not np.allclose(network.run(TRIALS, 1), network.run(TRIALS, 2))
        assert torch.equal(torch.get_rng_state(), before[0])
        assert random.getstate() == before[1]

    keys, both = jax.random.split(KEY, 12), value_and_gradient(network)  # more than are kept

    def gradient(key):
        return both(network.weights, key)[1]["h2h.weight"]

    def total(weights):
        def add(total, key):
            return total + jnp.sum(network.function(weights, U, key) ** 2), None

        return jax.lax.scan(add, 0.0, keys)[0]

    alone = np.array([gradient(key) for key in keys])
    assert len(np.unique(alone, axis=0)) == len(keys)
    with ThreadPoolExecutor(4) as threads:
        assert_array_equal(list(threads.map(gradient, keys)), alone)
    assert_allclose(jax.vmap(gradient)(keys), alone, rtol=1e-6)
    assert_allclose(jax.grad(total)(network.weights)["h2h.weight"], alone.sum(0), 1e-4, 1e-4)


def test_a_gradient_costs_one_forward_pass_and_reaches_the_inputs():
    model, calls = built(lambda: nn.Linear(2, 1)), []
    network = mp.as_network(
        model, call=lambda model, x: calls.append(1) or model(x), translate=False
    )
    both = value_and_gradient(network)
    jax.block_until_ready(both(network.weights, KEY))
    calls.clear()
    jax.block_until_ready(both(network.weights, KEY))
    assert len(calls) == 1
    slopes = jax.grad(lambda u: network.function(network.weights, u, KEY).sum())(U)
    assert_allclose(slopes, network.weights["weight"] + 0 * U, rtol=1e-6)


def test_a_small_model_gets_large_batches_and_one_thread_only_while_it_runs():
    model, seen, threads = Read(nn.RNN(2, 5, batch_first=True)), [], torch.get_num_threads()

    def call(model, inputs):
        seen.append((len(inputs), torch.get_num_threads()))
        return model(inputs)

    inputs = np.random.default_rng(0).normal(size=(3000, 4, 2))
    network = mp.as_network(model, call=call, translate=False)
    objective = Objective.of(network, mp.Trials(inputs, 0 * inputs))
    compiled = jax.jit(Objective.loss_and_gradient).lower(objective, network.weights).compile()
    seen.clear()
    _, found = jax.block_until_ready(compiled(objective, network.weights))
    assert seen == [(1500, 1)] * 2
    assert torch.get_num_threads() == threads
    model(torch.tensor(inputs).float())[0].square().mean().backward()
    for name, parameter in model.named_parameters():
        assert_allclose(found[name], parameter.grad, atol=1e-5)


def test_images_go_in_by_the_remedy_that_is_offered():
    model = nn.Sequential(nn.Conv2d(1, 2, 3), nn.Flatten(), nn.Linear(8, 3))
    images = torch.randn(5, 1, 4, 4)
    with pytest.raises(mp.InputError, match="Flatten each image") as refusal:
        mp.Trials(images)
    remedy = re.search(r"as_network.*\)", str(refusal.value))[0]
    network = eval(remedy, {"as_network": mp.as_network, "model": model})
    assert_allclose(network.run(mp.Trials(images.flatten(1))), model(images).detach(), atol=1e-6)


def test_the_wrong_order_of_axes_is_never_a_number():
    bare, inside = built(lambda: (nn.RNN(2, 2), Read(nn.RNN(2, 5))))
    assert_allclose(mp.as_network(bare).run(TRIALS), own_outputs(bare, U, True).detach(), atol=1e-6)
    for use in (lambda n: n.score(TRIALS), lambda n: jax.jit(n.function)(n.weights, U, KEY)):
        with pytest.raises(mp.InputError, match="time_first=True"):
            use(mp.as_network(inside))
        with pytest.raises(mp.InputError, match="omit time_first"):
            use(mp.as_network(built(Leaky), time_first=True))


def test_padding_never_reaches_a_model_that_would_see_it():
    trials = mp.Trials([U[0], U[1, :2], U[2, :4]], np.ones((3, 2)))
    backward, forward = built(MODELS["float64"][0]), built(pruned)
    last = mp.as_network(forward, call=lambda model, x: model(x)[0][:, -1])
    for model, network in [(forward, mp.as_network(forward)), (forward, last), (backward, None)]:
        ends = [own_outputs(model, U[[i], :n])[0, -1].detach() for i, n in enumerate([6, 2, 4])]
        outputs = (network or mp.as_network(model)).run(trials)
        assert trials.loss(outputs) == pytest.approx(trials.loss(ends), rel=1e-5)
    mp.as_network(forward).functions_for(trials)
    for network in (last, mp.as_network(backward)):
        with pytest.raises(mp.InputError, match="padding would change"):
            network.functions_for(trials)


def test_roles_and_activity():
    model = built(Leaky)
    own_outputs(model)
    network = mp.as_network(model)
    kinds = {name: role.kind for name, role in network.roles().items() if "weight" in name}
    assert kinds == {"inp.weight": "input", "h2h.weight": "recurrent", "out.weight": "output"}
    rates = network.functions_for(TRIALS)[1](network.weights, U, KEY)
    assert_allclose(rates, torch.stack(model.rates, 1).detach(), atol=1e-6)

    model = built(MODELS["lstm"][0]).eval()
    network = mp.as_network(model, time_first=True)
    gates = ("input", "forget", "candidate", "output")
    assert network.roles()["core.weight_ih_l1"] == ("hidden", 0, gates, 1, False)
    assert network.roles()["out.weight"] == ("output", 1, (), 1, True)
    expected = own_outputs(model.core, U, True).detach()
    assert_allclose(network.activity(network.weights, U, KEY), expected, atol=1e-6)


class Indirect(nn.Linear):
    def __init__(self, how):
        super().__init__(2, 2)
        self.how, self.doubled, self.get = how, 2 * self.weight, [lambda: self.weight]

    def forward(self, x):
        return self.bias + x @ (self.doubled if self.how == "stale" else self.get[0]()).T


@pytest.mark.parametrize(("how", "message"), [("stale", "'doubled'"), ("closure", "lambda")])
def test_weights_that_a_draw_would_not_replace_are_refused(how, message):
    model = Indirect(how)
    network = mp.as_network(model)
    assert_allclose(network.run(TRIALS), own_outputs(model).detach(), atol=1e-6)
    with pytest.raises(mp.InputError, match=message):
        network.functions_for(TRIALS)
    with pytest.raises(mp.InputError, match=message):
        network.with_weights(jax.tree.map(np.zeros_like, network.weights)).run(TRIALS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, x: model(x).detach(), "no gradient"),
        (lambda model, x: model(x).sign(), "no gradient"),
        (lambda model, x: model(x[..., :1]), "number of inputs"),
        (lambda model, x: model(x).flatten(0, 1), "outputs of shape"),
        (lambda model, x: {"a": model(x), "b": x}, "which is the output"),
        (lambda model, x: list(model(x).unbind(1)), "not an array"),
        (lambda model, x: model(x) + np.random.default_rng().random(), "call to call"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mp.InputError, match=message):
        mp.as_network(nn.Linear(2, 2), call=call).functions_for(TRIALS)


def test_the_manuals_example():
    page = (Path(__file__).parents[3] / "docs/your-model.md").read_text("utf-8")
    namespace = {}
    for block in re.findall(r"^```py(?:thon)?\n(.*?)^```", page, re.M | re.S)[:2]:
        exec(block, namespace)
    assert isinstance(namespace["halved"].as_given(), namespace["Model"])
