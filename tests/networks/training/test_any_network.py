import jax.numpy as jnp
import numpy as np
import optax
import pytest

import maxent_ppl as mp

rng = np.random.default_rng(0)
INPUTS = rng.standard_normal((600, 3))  # more than one batch
TARGETS = INPUTS @ [[1.0], [-2.0], [0.5]] + 0.1 * rng.standard_normal((600, 1))
TRIALS = mp.Trials(INPUTS, TARGETS)
LINEAR = mp.StackedNetwork([mp.Dense(rng.standard_normal((1, 3)))])
QUIET = {"progress": False}


def test_plain_descent_takes_the_steps_of_its_closed_form():
    curve, w = [], LINEAR.weights["0.weights"].T
    trained = mp.train(
        LINEAR, TRIALS, learning_rate=0.05, steps=30, tolerance=0, callback=curve.append, **QUIET
    )
    expected = [np.mean((INPUTS @ w - TARGETS) ** 2)]
    for _ in range(30):
        w = w - 0.05 * 2 * INPUTS.T @ (INPUTS @ w - TARGETS) / len(INPUTS)
        expected.append(np.mean((INPUTS @ w - TARGETS) ** 2))
    np.testing.assert_allclose(curve, expected, rtol=1e-4)
    np.testing.assert_allclose(trained.weights["0.weights"].T, w, rtol=1e-5)


def test_it_stops_at_the_first_step_below_the_tolerance():
    curve = []
    trained = mp.train(LINEAR, trials=TRIALS, tolerance=0.05, callback=curve.append, **QUIET)
    assert curve[-1] < 0.05 * np.mean(TARGETS**2) <= min(curve[:-1])
    assert TRIALS.loss(trained.run(TRIALS)) == pytest.approx(curve[-1], rel=1e-4)


def test_every_spelling_of_the_call_trains_alike():
    options = {"steps": 3, "tolerance": 0, **QUIET}
    expected = mp.train(LINEAR, TRIALS, **options)
    assert expected != LINEAR
    assert mp.train(network=LINEAR, trials=TRIALS, **options) == expected
    assert mp.train(task=LINEAR, neurons=TRIALS, **options) == expected
    assert mp.train(LINEAR, TRIALS, 2.0, "relu", 0, **options) == expected
    with pytest.raises(TypeError, match="multiple values"):
        mp.train(LINEAR, network=LINEAR, trials=TRIALS)


def test_a_line_search_reaches_least_squares():
    trained = mp.train(LINEAR, TRIALS, optimizer=optax.lbfgs(), steps=15, tolerance=0, **QUIET)
    best = np.linalg.lstsq(INPUTS, TARGETS)[0]
    np.testing.assert_allclose(trained.weights["0.weights"].T, best, atol=1e-3)


def test_a_noisy_rnn_learns_labels_and_repeats_with_its_seed():
    inputs = rng.standard_normal((64, 5, 1))
    trials = mp.Trials(inputs, labels=(inputs.sum((1, 2)) > 0).astype(int))
    J, into, out = rng.normal(0, 0.3, (8, 8)), rng.normal(size=(8, 1)), rng.normal(0, 8, (8, 2))
    rnn = mp.RNN(J, into, out, biases=np.zeros(8), noise=0.02)
    first, again, other = (
        mp.train(rnn, trials, seed=seed, tolerance=0.15, **QUIET) for seed in (1, 1, 2)
    )
    assert first.score(trials, seed=5) > 0.9
    assert first.biases.any()
    assert first == again != other


def test_what_the_optimiser_freezes_stays_to_the_last_digit():
    weights = {"order": np.array([2, 0, 1]), "a": rng.random(3), "b": rng.random(3)}
    network = mp.CustomNetwork(lambda w, u, key: u[:, w["order"]] @ (w["a"] * w["b"]), weights)
    optimizer = optax.chain(optax.adam(0.1), optax.freeze({"a": True, "b": False}))
    trained = mp.train(network, TRIALS, optimizer=optimizer, **QUIET)
    assert trained.score(TRIALS) < 0.01
    np.testing.assert_array_equal(trained.weights["a"], weights["a"])


def test_a_pytorch_module_comes_back_as_one_and_follows_pytorchs_own_steps():
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Tanh(), torch.nn.Linear(5, 1))
    trained = mp.train(model, TRIALS, optimizer=optax.adam(0.01), steps=20, tolerance=0, **QUIET)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    u, y = torch.tensor(INPUTS).float(), torch.tensor(TARGETS).float()
    for _ in range(20):  # from the same start, if `train` left the model alone
        optimizer.zero_grad()
        torch.mean((model(u) - y) ** 2).backward()
        optimizer.step()
    assert type(trained) is torch.nn.Sequential
    torch.testing.assert_close(trained.state_dict(), model.state_dict(), atol=1e-5, rtol=0)


def test_a_wrapped_module_keeps_its_call_and_a_sigmoid_is_noticed():
    torch = pytest.importorskip("torch")
    wrapped = mp.as_network(torch.nn.Linear(3, 1), call=lambda model, u: model(3 * u))
    assert mp.train(wrapped, TRIALS, **QUIET).score(TRIALS) < 0.01
    model = torch.nn.Sequential(torch.nn.Linear(3, 1), torch.nn.Sigmoid())
    labelled = mp.Trials(INPUTS, labels=(TARGETS[:, 0] > 0).astype(int))
    with pytest.warns(mp.MaxEntWarning, match="look like probabilities"):
        mp.train(model, labelled, steps=1, tolerance=0, **QUIET)


def test_a_trained_network_trained_again_drops_its_old_record():
    first = mp.train(mp.input_selection(2), 50, tolerance=0.1, **QUIET)
    trials = first.default_trials(mp.Task(-np.eye(2)))
    again = mp.train(first, trials, tolerance=0.1, **QUIET)
    assert type(again) is mp.Network
    assert again.score(trials) < 0.1


def test_stopping_short_warns_and_diverging_raises():
    with pytest.warns(mp.MaxEntWarning, match="stopped short: after 2 steps"):
        mp.train(LINEAR, TRIALS, steps=2, **QUIET)
    with pytest.raises(mp.ConvergenceError, match="Lower learning_rate"):
        mp.train(LINEAR, TRIALS, learning_rate=10, **QUIET)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mp.train(mp.input_selection(2), TRIALS), "Call train"),
        (lambda: mp.train(LINEAR, INPUTS, TARGETS), "Trials\\(inputs, targets\\)"),
        (lambda: mp.train(LINEAR, TRIALS, activation="tanh"), "leave those"),
        (lambda: mp.train(LINEAR), "trials must be"),
        (lambda: mp.train(LINEAR, mp.Trials(INPUTS)), "no targets"),
        (lambda: mp.train(LINEAR, TRIALS, tolerance=-1), "tolerance"),
        (lambda: mp.train(LINEAR, TRIALS, callback=[]), "callback"),
        (
            lambda: mp.train(
                mp.CustomNetwork(lambda w, u, key: jnp.sign(u @ w), np.ones(3)), TRIALS, **QUIET
            ),
            "no gradient",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()
