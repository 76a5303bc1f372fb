import logging
import pickle
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import optax
import pytest

import maxent_ppl as mp
from maxent_ppl.networks.training.run import TaskTrainer

TASK = mp.input_selection(2)
train = partial(mp.train, task=TASK, neurons=200, progress=False)


def relative_error(network, count=4000):
    """By the NumPy network, on stimuli of our own."""
    u = np.random.default_rng(99).uniform(-1, 1, (count, network.inputs))
    wanted = network.task.target @ u.T
    output = network(u, np.arange(network.contexts)[:, None])
    return np.mean((output - wanted) ** 2) / np.mean(wanted**2)


@pytest.fixture(scope="module")
def trained():
    return train()


def test_it_performs_the_task_and_reports_its_true_error(trained):
    assert trained.converged
    assert trained.test_error == pytest.approx(relative_error(trained), rel=0.2)
    assert trained.loss_curve[-1] < 0.01 < trained.loss_curve[0]
    assert trained.task == TASK
    assert trained.settings["source"] == "train"


def test_any_target_with_a_smooth_activation():
    task = mp.Task([[1.0, -0.5, 0.0], [0.2, 0.0, 0.7]])
    assert relative_error(train(task=task, activation="erf")) < 0.01


@pytest.mark.slow
def test_the_training_set_grows_when_it_is_overfitted():
    task = mp.input_selection(5)
    grown = train(task=task, neurons=1000)
    assert grown.settings["final_stimuli"] > 64
    assert relative_error(grown) < 0.01


@pytest.mark.slow
def test_the_default_step_ends_near_small_fixed_steps():
    adaptive = train(stimuli=64, tolerance=0.03)
    with pytest.warns(mp.MaxEntWarning):
        start = train(stimuli=64, steps=1, learning_rate=1e-9)
    flow = train(stimuli=64, learning_rate=1.0, tolerance=adaptive.test_error)
    moved = np.linalg.norm(flow.output_weights - start.output_weights)
    assert np.linalg.norm(adaptive.output_weights - flow.output_weights) < 0.1 * moved
    assert len(flow.loss_curve) > 10 * len(adaptive.loss_curve)
    assert start.output_variance == pytest.approx(2, abs=4 * 2 * (2 / 200) ** 0.5)


def test_seeds_repeat_whatever_the_precision(trained):
    with jax.enable_x64(True):
        assert train(seed=jax.random.key(0)) == trained
        assert jax.config.jax_enable_x64
    assert not np.allclose(train(seed=1).output_weights, trained.output_weights)


def test_another_variance_seed_target_or_rate_compiles_nothing(caplog):
    train(), train(learning_rate=4.0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        train(task=mp.Task([[1.0, 0.3], [0.0, 1.0]]), init_variance=5, seed=3)
        train(learning_rate=5.0, seed=4)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.05), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["adam", "lbfgs"],
)
def test_optax_optimisers(optimizer):
    network = train(optimizer=optimizer)
    assert relative_error(network) < 0.01
    assert network.settings["optimizer"] == "optax"


def test_divergence_names_the_remedy():
    with pytest.raises(mp.ConvergenceError, match="Lower learning_rate"):
        train(learning_rate=1e4)


def test_stopping_short_warns():
    with pytest.warns(mp.MaxEntWarning, match="Raise steps"):
        network = train(steps=3)
    assert not network.converged
    assert len(network.loss_curve) == 4


def test_too_few_stimuli_are_named_as_the_cause():
    with pytest.warns(mp.MaxEntWarning, match="raise stimuli"):
        train(stimuli=8, steps=300, tolerance=1e-3)


def test_pickles_and_loads_without_jax(trained, tmp_path):
    assert pickle.loads(pickle.dumps(trained)) == trained
    path = mp.save(trained, tmp_path / "trained.nc")
    loaded = mp.load(path)
    assert loaded == trained
    assert (loaded.test_error, loaded.converged) == (trained.test_error, True)
    code = "import sys, maxent_ppl as mp; mp.load(sys.argv[1]); sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, path], check=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"task": np.eye(2)}, "must be a Task"),
        ({"task": mp.Task(np.zeros((2, 2)))}, "all zeros"),
        ({"task": mp.Task([[1e30]])}, "Rescale"),
        ({"neurons": 0}, "neurons"),
        ({"neurons": 10**9, "task": mp.input_selection(1000)}, "memory"),
        ({"init_variance": -1}, "init_variance"),
        ({"activation": "sigmoid"}, "Choose one of"),
        ({"stimuli": 50}, "Try 56"),
        ({"optimizer": "adam"}, "Optax"),
        ({"optimizer": optax.adam}, "Optax"),
        ({"optimizer": optax.adam(0.1), "learning_rate": 0.1}, "Leave learning_rate out"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(mp.InputError, match=message):
        train(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contexts", "activation", "variance"),
    [
        *((2, activation, variance) for activation in ("relu", "erf") for variance in (0.5, 10)),
        (10, "relu", 0.5),
        (10, "relu", 10),
        (10, "erf", 0.5),
        pytest.param(10, "erf", 10, marks=pytest.mark.calibration),  # it trains for minutes
    ],
)
def test_the_defaults_need_no_tuning(contexts, activation, variance):
    network = mp.train(mp.input_selection(contexts), 5000, variance, activation, progress=False)
    assert network.converged
    assert relative_error(network, 2000) < 0.01


def test_the_callback_is_called_during_training(monkeypatch):
    losses, seen = [], []
    error = TaskTrainer.error
    monkeypatch.setattr(
        TaskTrainer, "error", lambda *given: seen.append(len(losses)) or error(*given)
    )
    trained = mp.train(mp.input_selection(2), 400, callback=losses.append, progress=False)
    assert losses == list(trained.loss_curve)
    assert 0 < seen[0] < seen[-1]
