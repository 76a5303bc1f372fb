"""Each model is written so that its true matrices are known, and the reader is told nothing."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import maxent_ppl as mp
from maxent_ppl.networks.interface import Role

N, E = 7, 5
rng = np.random.default_rng(0)
U = rng.normal(size=(4, 9, 3)).astype(np.float32)
TRIALS, KEY = mp.Trials(U, time_first=False), jax.random.key(1)
SIGNS = np.where(np.arange(N) < E, 1, -1).astype(np.float32)


def normal(*shape):
    return (rng.normal(size=shape) / 3).astype(np.float32)


J, W, OUT, M, NN = normal(N, N), normal(N, 3), normal(2, N), normal(N, 2), normal(N, 2)
PLAIN = {"a": J, "b": W, "c": OUT}


def network_of(step, weights=PLAIN, read=None, loop="scan", **options):
    """`step(w, h, u)` gives the next state, and `read(w, h)` the outputs."""
    read = read or (lambda w, h: jnp.tanh(h) @ w["c"].T)

    def function(w, inputs, key):
        h = jnp.zeros((len(inputs), N)) + w.get("h0", 0)
        if loop == "scan":
            _, states = jax.lax.scan(lambda h, u: (step(w, h, u),) * 2, h, inputs.swapaxes(0, 1))
            return read(w, states.swapaxes(0, 1))
        return jnp.stack([read(w, h := step(w, h, u)) for u in inputs.swapaxes(0, 1)], 1)

    return mp.CustomNetwork(function, weights, **options)


def leaky(recurrent):
    return lambda w, h, u: h + 0.3 * (-h + recurrent(w, jnp.tanh(h)) + u @ w["b"].T)


def rates_of(recurrent, inputs=W):
    h, rates = np.zeros((len(U), N)), []
    for u in U.swapaxes(0, 1):
        h = h + 0.3 * (-h + np.tanh(h) @ recurrent.T + u @ inputs.T)
        rates.append(np.tanh(h))
    return np.stack(rates, 1)


def activity_of(network, trials=TRIALS):
    return network.activity(network.weights, np.float32(trials.inputs), KEY)


def assert_matrices(network, trials=TRIALS, **expected):
    found = network.connectivity(trials)
    assert found.keys() == expected.keys()
    for key, matrix in expected.items():
        assert_allclose(found[key], matrix, atol=1e-5, err_msg=key)


DALE, MASK = np.abs(J) * SIGNS, 1 - np.eye(N, dtype=np.float32)
STEPS = {
    "transposed": (leaky(lambda w, r: r @ w["a"]), J.T),
    "abs": (leaky(lambda w, r: r @ (jnp.abs(w["a"]) * SIGNS).T), DALE),
    "signs on the rates": (leaky(lambda w, r: (r * SIGNS) @ jnp.abs(w["a"]).T), DALE),
    "diagonal": (leaky(lambda w, r: r @ np.diag(SIGNS) @ jnp.abs(w["a"] * MASK).T), DALE * MASK),
    "populations": (
        leaky(lambda w, r: r[:, :E] @ abs(w["a"][:, :E].T) - r[:, E:] @ abs(w["a"][:, E:].T)),
        DALE,
    ),
    "written out": (leaky(lambda w, r: 2 * (w["a"] * r[:, None]).sum(-1)), 2 * J),
    "subtracted": (lambda w, h, u: h - 0.3 * (h - jnp.tanh(h) @ w["a"].T - u @ w["b"].T), J),
    "step on each term": (
        lambda w, h, u: 0.7 * h + 0.3 * (jnp.tanh(h) @ w["a"].T) + 0.3 * (u @ w["b"].T),
        J,
    ),
    "joined": (
        lambda w, h, u: 0.7 * h + 0.3 * (jnp.c_[u, jnp.tanh(h)] @ jnp.c_[w["b"], w["a"]].T),
        J,
    ),
}
QUICK = ("abs", "subtracted", "signs on the rates")


@pytest.mark.parametrize(
    "case", [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in STEPS]
)
def test_the_matrices_are_those_that_are_applied(case):
    step, recurrent = STEPS[case]
    network = network_of(step, loop="python" if case in ("abs", "joined") else "scan")
    assert_matrices(network, recurrent=recurrent, input=W, output=OUT)
    roles = {name: role[:2] for name, role in network.roles().items()}
    axis = int(case == "transposed")
    assert roles == {"a": ("recurrent", axis), "b": ("input", 0), "c": ("output", 1)}
    if case != "written out":
        assert_allclose(activity_of(network), rates_of(recurrent), atol=1e-5)


@pytest.mark.parametrize(
    ("recurrent", "rank"),
    [
        (lambda w, r: r @ w["q"] @ w["p"].T / N, 2),
        pytest.param(lambda w, r: r @ (w["q"] @ w["p"].T / N), 2, marks=pytest.mark.slow),
        pytest.param(
            lambda w, r: (r * w["q"].T).mean(1)[:, None] * w["p"].T, 1, marks=pytest.mark.slow
        ),
    ],
)
def test_low_rank(recurrent, rank):
    m, n = M[:, :rank], NN[:, :rank]
    network = network_of(leaky(recurrent), {"p": m, "q": n, "b": W, "c": OUT})
    assert_matrices(network, recurrent=m @ n.T / N, m=m, n=n, input=W, output=OUT)
    assert [network.roles()[name][:2] for name in "pq"] == [("left", 0), ("right", 0)]


@pytest.mark.slow
def test_a_low_rank_term_beside_a_fixed_matrix():
    m, n = M[:, 0], NN[:, 0]
    step = leaky(lambda w, r: r @ (J + jnp.outer(w["p"], w["q"]) / N).T)
    network = network_of(step, {"p": m, "q": n, "b": W, "c": OUT})
    factors = {"m": M[:, :1], "n": NN[:, :1]}
    assert_matrices(network, recurrent=J + np.outer(m, n) / N, input=W, output=OUT, **factors)
    assert [network.roles()[name].kind for name in "pq"] == ["left", "right"]


def test_the_rates_are_found_where_the_state_of_some_neurons_is_read_out():
    weights = PLAIN | {"c": OUT[:, :E], "tau": np.full(N, 1 / 0.3), "h0": np.zeros(N)}
    weights |= {"d": np.zeros(N), "e": np.zeros(2)}

    def step(w, h, u):
        return h + (-h + jnp.tanh(h) @ w["a"].T + u @ w["b"].T + w["d"]) / w["tau"]

    narrow = {name: np.float32(x) for name, x in weights.items()}
    network = network_of(step, narrow, lambda w, h: h[..., :E] @ w["c"].T + w["e"])
    assert_matrices(network, recurrent=J, input=W, output=OUT * (SIGNS > 0))
    assert [network.roles()[name][:2] for name in ("tau", "h0", "d", "e")] == [
        ("elementwise", 0),
        ("state", 0),
        ("bias", 0),
        ("bias", None),
    ]
    assert_allclose(activity_of(pickle.loads(pickle.dumps(network))), rates_of(J), atol=1e-5)


def cell(kind, gates, inputs, neurons):
    rows = len(gates) * neurons
    return mp.Cell(kind, normal(rows, inputs), normal(rows, neurons), normal(rows), gates=gates)


OURS = {
    "full": mp.RNN(J, W, OUT.T, normal(N), normal(2), normal(N), form="rate", step_size=0.4),
    "low": mp.RNN(m=M, n=NN, input_weights=W, output_weights=OUT.T, step_size=1.0),
    "gru": mp.StackedNetwork([cell("gru", ("update", "candidate", "reset"), 3, N), mp.Dense(OUT)]),
    "stack": mp.StackedNetwork(
        [
            cell("gru-reset-before", ("reset", "update", "candidate"), 3, 4),
            cell("lstm", ("forget", "output", "input", "candidate"), 4, N),
            mp.Dense(OUT),
        ]
    ),
    "deep": mp.StackedNetwork(
        [mp.Dense(W, None, "gelu"), mp.Dense(J, normal(N), "relu"), mp.Dense(OUT, None, "softmax")]
    ),
    "layer": mp.Layer(normal(N, 4), OUT.T, biased=True),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=() if x in ("gru", "deep") else pytest.mark.slow) for x in OURS]
)
def test_our_own_functions_are_read_as_what_they_are(kind):
    """They fuse their products, and lay the trials along the last axis."""
    own = OURS[kind]
    trials = mp.Trials(U[0]) if kind in ("deep", "layer") else TRIALS
    network = mp.CustomNetwork(own.function, {n: np.float32(x) for n, x in own.weights.items()})
    assert_matrices(network, trials, **own.connectivity(trials))
    assert_allclose(activity_of(network, trials), activity_of(own, trials), atol=1e-5)
    for name, role in own.roles().items():
        assert role.kind == "bias" or network.roles()[name][:4] == role[:4]


def test_what_cannot_be_followed_is_left_out_and_can_be_given():
    def sorted_first(w, r):
        return jnp.sort(r, 1) @ w["a"].T

    assert_matrices(network_of(leaky(sorted_first)), input=W, output=OUT)
    told = network_of(leaky(sorted_first), connectivity=lambda w: {"recurrent": abs(w["a"])})
    assert_matrices(told, recurrent=abs(J), input=W, output=OUT)
    assert told.roles()["a"] == Role("recurrent")
    named = network_of(leaky(sorted_first), roles={"a": Role("recurrent", 1)})
    assert_matrices(named, recurrent=J.T, input=W, output=OUT)
    with pytest.raises(mp.InputError, match="row i onto"):
        network_of(leaky(sorted_first), connectivity=lambda w: w["b"]).connectivity(TRIALS)


def test_the_connectivity_of_our_own_kinds_gives_their_outputs():
    rnn = OURS["low"].replace(step_size=0.3)
    found = rnn.connectivity(TRIALS)
    expected = rates_of(found["recurrent"], found["input"]) @ found["output"].T
    assert_allclose(rnn.run(TRIALS), expected, atol=1e-5)

    inputs = mp.Trials(np.c_[U[0, :, :2], np.eye(2)[np.arange(9) % 2]])
    network = mp.Network(OUT[0], M, context_weights=NN, activation="tanh")
    found = network.connectivity(inputs)
    expected = np.tanh(inputs.inputs @ found["input"].T) @ found["output"].T
    assert_allclose(network.run(inputs), expected, atol=1e-6)

    rank_one = mp.RankOneRNN(M[:, 0], NN[:, 0], M, NN)
    trials = rank_one.default_trials(count=4)
    found = rank_one.connectivity(trials)
    assert_allclose(found["recurrent"], np.outer(M[:, 0], NN[:, 0]) / N, atol=1e-7)
    assert_allclose(abs(found["output"]), abs(M.T[:1]) / N, atol=1e-7)
    assert_allclose(found["input"], np.c_[M, NN])
