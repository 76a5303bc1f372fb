import pickle
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.networks.live.translation import operations
from maxent_ppl.nulls.ensemble.record import NO_RECORD
from maxent_ppl.nulls.ensemble.restore import restored_network

torch = pytest.importorskip("torch")
nn = torch.nn

import torch_loops as loops  # noqa: E402

U = np.random.default_rng(0).normal(size=(8, 9, 2)).astype(np.float32)
TRIALS, KEY = mp.Trials(U, np.tanh(U)), jax.random.key(0)


def with_step(change):
    """A plain loop in which ``change(h)`` follows each step."""

    def function(m, x):
        h, outputs = m.zeros(x), []
        for u in x.unbind(1):
            h = change(m.step(u, h))
            outputs.append(m.out(h))
        return torch.stack(outputs, 1)

    return loops.built(function)


def primitives(network):
    return str(jax.make_jaxpr(network.function)(network.weights, U, KEY))


class OneStep(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.out = nn.GRUCell(2, 5), nn.Linear(5, 2)

    def forward(self, x, hidden):
        hidden = self.cell(x, hidden)
        return self.out(hidden), hidden


def test_a_pickled_translation_gives_each_groups_gradient_for_any_number_of_trials():
    model = OneStep()
    network = mp.as_network(model)
    assert "a scan of 9 steps" in network.execution_note(TRIALS)
    function = pickle.loads(pickle.dumps(network.functions_for(TRIALS)[0]))
    assert not network.on_host
    assert "callback" not in primitives(network)
    gradient = jax.grad(lambda weights, u, key: jnp.sum(function(weights, u, key) ** 2))
    groups, keys = U.reshape(2, 4, 9, 2), jax.random.split(KEY, 2)
    found = jax.jit(jax.vmap(gradient, (None, 0, 0)))(network.weights, groups, keys)
    for group, inputs in enumerate(torch.tensor(groups)):
        hidden, loss = None, 0
        for u in inputs.unbind(1):
            outputs, hidden = model(u, hidden)
            loss += outputs.square().sum()
        expected = torch.autograd.grad(loss, model.parameters())
        for (name, _), own in zip(model.named_parameters(), expected, strict=True):
            assert_allclose(found[name][group], own, rtol=1e-4, atol=1e-5)
    assert_allclose(function(network.weights, U[:1], KEY), network.run(TRIALS)[:1], atol=1e-6)


def test_it_can_be_turned_off():
    network = mp.as_network(loops.built(loops.stacked), translate=False)
    network = pickle.loads(pickle.dumps(network))
    assert network.on_host
    assert "translate=False" in network.execution_note(TRIALS)
    assert network.translation_problem([network.weights], TRIALS) is None
    assert "callback" in primitives(network)


@pytest.mark.slow
def test_noise_has_the_modules_distribution_and_is_new_for_each_step_trial_and_key():
    def draws(m, x):
        h, steps = m.zeros(x), []
        for u in x.unbind(1):
            h = m.step(u, h)
            noises = (
                torch.normal(0 * h + 1, 2.0),
                torch.empty_like(h).uniform_(-1, 3),
                torch.distributions.Normal(0 * h, 0.5).rsample(),
                nn.functional.dropout(torch.ones_like(h), 0.25, training=True),
            )
            steps.append(torch.cat([*noises, h], 1))
        return torch.stack(steps, 1)

    network, inputs = mp.as_network(loops.built(draws)), np.tile(U, (16, 1, 1))
    with pytest.warns(UserWarning, match="dropout stays on"):
        assert "scan of 9 steps" in network.execution_note(mp.Trials(U))
    first, again, other = (
        np.asarray(network.function(network.weights, inputs, jax.random.key(k))) for k in (0, 0, 1)
    )
    assert_array_equal(first, again)
    normal, uniform, narrow, kept, _ = np.split(first, 5, -1)
    laws = stats.norm(1, 2), stats.uniform(-1, 4), stats.norm(0, 0.5)
    for values, law in zip((normal, uniform, narrow), laws, strict=True):
        assert stats.kstest(values.ravel(), law.cdf).pvalue > 1e-4
    assert_allclose(np.unique(kept), [0, 4 / 3])
    assert stats.binomtest(int((kept == 0).sum()), kept.size, 0.25).pvalue > 1e-4
    pairs = [(normal[1:], normal[:-1]), (normal[:, 1:], normal[:, :-1]), (normal, narrow)]
    for a, b in [*pairs, (normal, uniform), (normal, other[..., : loops.N])]:
        assert stats.pearsonr(a.ravel(), b.ravel()).pvalue > 1e-4


@pytest.mark.slow
def test_a_saved_ensemble_of_a_module_that_was_called_back_takes_the_module_again():
    model = loops.built(lambda m, x: m.inp(x) + torch.randn(loops.N))
    network = mp.as_network(model, translate=False)
    saved = SimpleNamespace(_groups=SimpleNamespace(weights=network.weights), trials=mp.Trials(U))
    record = NO_RECORD.completed(network, saved.trials, {})
    assert restored_network(saved, record, model, {}).on_host


def rarely_rescaled(h):
    return h / 2 if h.abs().max() > 1e3 else h  # never in any run here


def stopped_early(m, x):
    h, states = m.zeros(x), []
    for u in x.unbind(1):
        if h.isnan().any():
            break
        states.append(h := m.step(u, h))
    return m.out(torch.stack(states, 1))


def faint_numpy_noise(h):
    return h + 1e-9 * torch.tensor(np.random.randn(loops.N), dtype=h.dtype)  # noqa: NPY002


def frozen_noise(h):
    return h + torch.randn(loops.N, generator=torch.Generator().manual_seed(0))


class Surrogate(torch.autograd.Function):
    @staticmethod
    def forward(context, h):
        return h.round(decimals=1)

    @staticmethod
    def backward(context, gradient):
        return gradient


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: with_step(rarely_rescaled), r"line \d+ of test_torch_translator.py takes a value"),
        (lambda: loops.built(stopped_early), "takes a value"),
        (lambda: with_step(lambda h: h + 0 * h.mean().item()), "takes a value"),
        (lambda: with_step(lambda h: h + 0 * h.detach().numpy().mean()), "takes a value"),
        (lambda: with_step(lambda h: h + len((h > 1e3).nonzero())), "nonzero, whose size depends"),
        (lambda: with_step(faint_numpy_noise), "noise from NumPy"),
        (lambda: with_step(torch.special.i0), "uses i0, which has no translation"),
        pytest.param(lambda: with_step(frozen_noise), "noise repeats", marks=pytest.mark.slow),
        pytest.param(
            lambda: with_step(lambda h: h + Surrogate.apply(h)),
            "gradient differs",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_a_trace_would_miss_is_called_back(make, reason):
    model = make()
    network = mp.as_network(model)
    note = network.execution_note(TRIALS)
    assert "called back" in note
    assert re.search(reason, note)
    assert network.on_host
    assert "callback" in primitives(network)
    expected = model(torch.tensor(U)).detach()
    assert_allclose(network.function(network.weights, U, KEY), expected, atol=1e-6)


def test_a_loop_whose_steps_all_differ_is_not_left_to_compile_for_minutes():
    def remembering(m, x):
        states = m.zeros(x)[:, None]
        for u in x.unbind(1):
            states = torch.cat([states, m.step(u, states.mean(1))[:, None]], 1)
        return m.out(states[:, 1:])

    long = mp.Trials(np.tile(U[:3], (1, 9, 1)))
    network = mp.as_network(loops.built(remembering))
    assert "too long to compile" in network.execution_note(long)
    assert "callback" not in str(jax.make_jaxpr(network.function)(network.weights, U[:, :2], KEY))
    assert network.on_host


def test_each_number_of_trials_is_traced_for_itself():
    def by_size(m, x):
        return torch.special.i0(m.inp(x)) if len(x) == 7 else m.inp(x) * (1 + (len(x) == 6))

    model = loops.built(by_size)
    network = mp.as_network(model)
    for count in (6, 7, 8):
        expected = model(torch.tensor(U[:count])).detach()
        assert_allclose(network.function(network.weights, U[:count], KEY), expected, atol=1e-5)
    note = network.execution_note(TRIALS)
    assert "Batches of 7 trials are called back in PyTorch, because it uses i0" in note


@pytest.mark.slow
def test_assertions_and_chaos_do_not_prevent_a_translation():
    def checked(h):
        if torch.is_grad_enabled():
            h.retain_grad()
        assert not h.isnan().any()
        if h.abs().max() > 1e6:
            raise ValueError("The activity has exploded.")
        return h

    assert "scan of 9 steps" in mp.as_network(with_step(checked)).execution_note(TRIALS)

    core = nn.RNN(2, 64, batch_first=True)
    core.weight_hh_l0.data = torch.tensor(np.random.default_rng(0).normal(0, 0.5, (64, 64))).float()
    network, long = mp.as_network(core), mp.Trials(np.tile(U, (1, 20, 1)))
    assert "scan of 180 steps" in network.execution_note(long)
    assert np.abs(network.function(network.weights, long.inputs, KEY) - network.run(long)).max() > 1
    assert network.translation_problem([network.weights], long) is None


@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        (lambda x: jnp.sin(x) * 1.001, "outputs differ"),
        pytest.param(
            lambda x: jnp.sin(x) + 0.01 * (x - jax.lax.stop_gradient(x)),
            "gradient differs",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_slightly_wrong_translation_is_not_used(monkeypatch, wrong, reason):
    monkeypatch.setitem(operations.OPERATIONS, "sin", wrong)
    network = mp.as_network(with_step(torch.sin))
    assert reason in network.execution_note(TRIALS)
    assert network.on_host


def test_a_translation_that_is_wrong_only_at_the_draws_is_found_there(monkeypatch):
    monkeypatch.setitem(operations.OPERATIONS, "sin", lambda x: jnp.sin(jnp.clip(x, -20, 20)))
    model = loops.built(lambda m, x: m.out(m.inp(x).sin()))
    network = mp.as_network(model)
    assert "runs as a translation" in network.execution_note(TRIALS)
    near, far = ({name: c * x for name, x in network.weights.items()} for c in (2, 50))
    assert network.translation_problem([near], TRIALS) is None
    assert "translate=False" in network.translation_problem([near, far], TRIALS)
