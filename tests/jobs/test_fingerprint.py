import jax
import jax.numpy as jnp
import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.jobs.fingerprint import content_digest, fingerprint
from maxent_ppl.networks.base import Role

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 2))
TRIALS = mp.Trials(X, X[:, :1])
WEIGHTS = {"A": np.float32(RNG.normal(size=(2, 6))), "B": np.float32(RNG.random((6, 1)))}


def rates(weights, inputs, key):
    return jnp.tanh(inputs @ weights["A"])


def custom(hidden=rates, readout=lambda matrix: matrix, **options):
    def function(weights, inputs, key):
        return hidden(weights, inputs, key) @ readout(weights["B"])

    return mp.CustomNetwork(function, WEIGHTS, **options)


def noisy(sd):
    return lambda w, x, key: rates(w, x, key) + sd * jax.random.normal(key, (len(x), 6))


def test_every_change_of_the_code_changes_it(tmp_path):
    networks = [
        custom(),
        custom(lambda *given: 1.001 * rates(*given)),
        custom(readout=jnp.abs),  # the same at the network's own weights, which are positive
        custom(lambda *given: jax.lax.stop_gradient(rates(*given))),
        custom(noisy(0.01)),
        custom(noisy(0.02)),
        custom(activity=lambda *given: rates(*given) ** 2),
        custom(roles={"A": Role("input", 1, by_column=True)}),
    ]
    assert len({fingerprint(one, TRIALS, out=tmp_path) for one in networks}) == len(networks)


def test_code_that_only_rounds_differently_keeps_it(tmp_path):
    rewritten = custom(lambda w, x, key: 2 * jax.nn.sigmoid(2 * x @ w["A"]) - 1)
    assert not np.array_equal(rewritten.run(TRIALS), custom().run(TRIALS))
    assert fingerprint(custom(), TRIALS, out=tmp_path) == fingerprint(
        rewritten, TRIALS, out=tmp_path
    )


def test_every_part_of_the_trials_and_the_options_counts():
    layer, labels = mp.Layer(X[:6], X[:6, :1]), (X[:, 0] > 0).astype(int)
    questions = [
        (layer, TRIALS),
        (layer, TRIALS, {"seed": 1}),
        (layer, TRIALS, {"frozen": {"incoming"}}),
        (mp.Layer(X[:6], X[:6, :1], activation="softplus"), TRIALS),
        (layer, mp.Trials(X)),
        (layer, mp.Trials(X, X[:, :1], mask=1 + labels)),
        (layer, mp.Trials(X, X[:, :1], answers=[-1, 1])),
        (layer, mp.Trials(X, labels=labels)),
        (layer, mp.Trials(X, labels=labels, fixation=0)),
        (layer, mp.Trials(X, labels=labels, classes=3)),
    ]
    assert len({fingerprint(*question) for question in questions}) == len(questions)
    renamed = mp.Trials(X, X[:, :1], settings={"source": "elsewhere"})
    assert fingerprint(layer, renamed) == fingerprint(layer, TRIALS)


def test_functions_that_agree_at_the_own_weights_are_told_apart():
    layer = mp.Layer(X[:6], np.abs(X[:6, :1]))
    means = [lambda w: w["outgoing"].mean(), lambda w: jnp.abs(w["outgoing"]).mean()]
    first, second, again = (
        fingerprint(layer, TRIALS, functions={"mean": f}) for f in (*means, means[0])
    )
    assert first == again != second


def test_what_has_no_lasting_form_is_refused():
    with pytest.raises(TypeError, match="cannot be part"):
        content_digest({"option": object()})


def test_a_pytorch_classifier(tmp_path):
    torch = pytest.importorskip("torch")
    nn, trials = torch.nn, mp.Trials(X, labels=np.arange(40) % 3)

    def of(activation, shift=0.0):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(2, 8), activation, nn.Linear(8, 3), nn.Softmax(-1))
        model[0].bias.requires_grad_(False).add_(shift)
        return fingerprint(mp.as_network(model), trials, out=tmp_path)

    assert len({own := of(nn.Tanh()), of(nn.ReLU()), of(nn.Tanh(), shift=1e-6)}) == 3
    assert of(nn.Tanh()) == own
