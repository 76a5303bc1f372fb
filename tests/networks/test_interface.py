"""Every kind of network keeps the promises of `AnyNetwork`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import maxent_ppl as mp
from maxent_ppl.networks.interface import AnyNetwork

N = 40
rng = np.random.default_rng(0)
m, n, W, w = rng.normal(size=(4, N, 2))
b, h0 = rng.normal(size=(2, N))
J = rng.normal(size=(N, N)) / N**0.5
ALL = {"input_weights": W, "output_weights": w, "biases": b, "output_biases": [1, 2]}
ALL |= {"initial_state": h0, "activation": "softplus"}
STEPS, FLAT = mp.Trials(rng.normal(size=(5, 12, 2))), mp.Trials(rng.normal(size=(9, 2)))
DECISIONS = mp.DecisionTask(neuron_noise=0, step_size=0.3).trials(6, 2, 2)
CASES = {
    "current": (mp.RNN(m=m, n=n, **ALL), STEPS, "m1 m2 W1 W2 b h0 n1 n2 readout1 readout2"),
    "state": (mp.RNN(m=m, n=n, readout="state", **ALL), STEPS, "m1 m2 W1 W2 b h0 n1 n2"),
    "rate": (mp.RNN(m=m, n=n, form="rate", **ALL), STEPS, "m1 m2 W1 W2 b n1 n2 readout1 readout2"),
    "zeros": (mp.RNN(m @ n.T / N, W * [0, 1], b, 0 * b), STEPS, "m1 m2 W2 n1 n2 readout"),
    "redundant": (mp.RNN(None, W, b, m=m[:, [0, 0]], n=n), STEPS, "m1 W1 W2 n1 readout"),
    "unconnected": (mp.RNN(0 * J, W, b), STEPS, "W1 W2 readout"),
    "full": (mp.RNN(J, **ALL), STEPS, None),
    "rank one": (
        mp.RankOneRNN(b, h0, W, m, "erf", w[:, 0]),
        DECISIONS,
        "m1 I1 I2 H1 H2 n1 readout",
    ),
    "along m": (mp.RankOneRNN(3 * b, h0, W, m), DECISIONS, "m1 I1 I2 H1 H2 n1"),
    "network": (mp.Network(b, W[:, :1], None, m[:, :1], "relu"), FLAT, "I1 H1 w"),
    "layer": (
        mp.Layer(np.column_stack([W, b]), w, biased=True, output_biases=[1, 2]),
        FLAT,
        "x1 x2 b w1 w2",
    ),
}
every_case = pytest.mark.parametrize(("network", "trials", "names"), CASES.values(), ids=CASES)


@every_case
def test_the_layer_and_its_probes(network, trials, names):
    assert isinstance(network, AnyNetwork)
    layer, (incoming, outgoing) = network.as_layer(), network.weight_names()
    assert names is None or " ".join(incoming + outgoing) == names
    assert network.rank == sum(name.startswith("m") for name in incoming)
    assert layer.outgoing.shape == (N, len(outgoing))
    steps = trials.inputs.shape[1] if trials.inputs.ndim == 3 else 1
    assert network.probes(trials).shape == (len(trials.inputs), steps, len(incoming))


@every_case
def test_its_own_neurons_twice_over_do_the_same(network, trials, names):
    layer, order = network.as_layer(), rng.permutation(2 * N) % N
    doubled = mp.Layer(layer.incoming[order], layer.outgoing[order], layer.activation)
    new = network.with_neurons(doubled, {"source": "test"})
    assert (type(new), new.neurons, new.settings["source"]) == (type(network), 2 * N, "test")
    assert_allclose(new.run(trials), network.run(trials), atol=1e-4)


@every_case
def test_saving_reports_and_controls(network, trials, names, tmp_path):
    assert mp.load(mp.save(network, tmp_path / "network.nc")) == network
    assert pickle.loads(pickle.dumps(network)) == network
    control = mp.gaussian_control(network, seed=1)
    assert control.run(trials).shape == network.run(trials).shape
    if isinstance(network, mp.RNN | mp.Layer):
        assert "excess kurtosis" in mp.report(network, tmp_path / "report.html").read_text()


@pytest.mark.parametrize("case", ["current", "full", "zeros", "rank one", "network", "layer"])
def test_the_layer_answers_its_probes_with_the_outputs(case):
    network, trials, _ = CASES[case]
    outputs = network.run(trials) - (
        np.array([1, 2]) if case in ("current", "full", "layer") else 0
    )
    found = network.as_layer()(network.probes(trials))[..., network.rank :]
    assert_allclose(found.reshape(outputs.shape), outputs, atol=1e-4)


def test_in_the_rate_form_the_outputs_are_filtered_responses():
    network, trials, _ = CASES["rate"]
    responses = network.as_layer()(network.probes(trials))[..., 2:]
    outputs = network.run(trials) - [1, 2]
    assert_allclose(outputs[:, 1:], 0.8 * outputs[:, :-1] + 0.2 * responses[:, 1:], atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_neither_basis_nor_order_changes_the_layer(seed):
    generator = np.random.default_rng(seed)
    A, order = generator.normal(size=(2, 2)), generator.permutation(N)
    first = mp.RNN(None, W, w, m=m, n=n)
    for other in (
        mp.RNN(None, W[order], w[order], m=(m @ A)[order], n=(n @ np.linalg.inv(A).T)[order]),
        mp.RNN(first.recurrent[order][:, order], W[order], w[order]),
    ):
        assert_allclose(other.as_layer().incoming, first.as_layer().incoming[order], atol=1e-9)
        assert_allclose(other.as_layer().outgoing, first.as_layer().outgoing[order], atol=1e-9)
        assert_allclose(other.probes(STEPS), first.probes(STEPS), atol=1e-5)


def test_new_neurons_get_the_same_linear_maps():
    def redrawn(case):
        network = CASES[case][0]
        return network, mp.gaussian_control(network)

    old, new = redrawn("state")
    for name in ("m", "input_weights", "biases", "initial_state"):
        maps = [one.output_weights.T @ getattr(one, name) for one in (old, new)]
        assert_allclose(*maps, atol=1e-9)
    old, new = redrawn("rate")
    for name in ("n", "output_weights"):
        assert_allclose(*(one.initial_state @ getattr(one, name) for one in (old, new)), atol=1e-9)


def test_a_rank_one_network_follows_the_task_behind_its_trials():
    task = mp.DecisionTask(target=[[0, -1], [-1, 0]], neuron_noise=0.2, step_size=0.4)
    rnn = mp.maxent_rnn(256, task=task)
    for one in (rnn, mp.RankOneRNN(-rnn.m, -rnn.n, rnn.input_weights, rnn.context_weights)):
        trials = one.default_trials(task, seed=2, count=60)
        expected = one.simulate(task, 60, seed=2)["output"].values
        np.testing.assert_array_equal(one.run(trials[:], seed=2)[..., 0], expected)
        assert one.score(trials, seed=2) == one.accuracy(task, 60, seed=2) > 0.7
        assert_allclose(
            one.with_neurons(one.as_layer()).run(trials, 2)[..., 0], expected, atol=1e-4
        )


def test_a_linear_network_runs_but_is_no_layer():
    task = mp.input_selection(2)
    network = mp.solve(task, 2.0).sample(200, pinned=True)
    assert network.score(network.default_trials(task)) < 1e-20
    with pytest.raises(mp.InputError, match="with_activation"):
        network.as_layer()


@pytest.mark.parametrize("readout", [b[None], b[:, None]])
def test_a_readout_may_be_a_row_or_a_column(readout):
    assert mp.Network(readout, W, np.ones((N, 2))) == mp.Network(b, W, np.ones((N, 2)))
    assert mp.RankOneRNN(b, b, W, W, "tanh", readout) == mp.RankOneRNN(b, b, W, W, "tanh", b)
    assert mp.RNN(J, W, readout) == mp.RNN(J, W, b)
    assert mp.Layer(W, readout) == mp.Layer(W, b)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rnn: rnn.run(FLAT), r"takes \(trials, steps, 2\)"),
        (lambda rnn: rnn.run(np.zeros((1, 1, 2))), "must be a Trials"),
        (lambda rnn: rnn.with_neurons(mp.Layer(W, w)), "6 incoming and 4 outgoing"),
        (lambda rnn: mp.Layer(W, 0 * w).as_layer(), "Every outgoing weight is 0"),
        (mp.surrogate, "explain"),
        (mp.compare, "explain"),
        (lambda rnn: mp.compare(mp.Network(b, W, 0 * W)), "Every gain"),
        (lambda rnn: mp.compare(mp.Network(0 * b, W, 1 + 0 * W)), "Every coupling"),
        (lambda rnn: mp.compare(mp.RankOneRNN(b, b, 0 * W, W)), "Every coupling"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mp.InputError, match=message):
        call(CASES["current"][0])
