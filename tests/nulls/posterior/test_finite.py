import logging
import pickle
from functools import partial

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs

import maxent_ppl as mp
from maxent_ppl.nulls.posterior import models
from maxent_ppl.support.results import Settings

TASK = mp.input_selection(2)
SKEWED = mp.Task([[1.0, -0.5], [0.2, 0.7]])
MOMENTS = ["output_variance", "input_variance", "coupling"]
posterior = partial(mp.bayesian_posterior, progress=False)


def means(fit):
    """The summaries' means and Monte Carlo errors: w², each I², then the couplings."""
    table = mp.diagnose(fit, variables=MOMENTS).table
    return table["mean"].to_numpy(), table["mcse"].to_numpy()


def assert_agree(first, second):
    np.testing.assert_array_less(np.abs(first[0] - second[0]), 4 * np.hypot(first[1], second[1]))


def by_importance_sampling(neurons, variance, temperature, kind, count=400_000):
    """The same means, from draws of the prior weighted by the likelihood."""
    rng = np.random.default_rng(0)
    w, I, H = (rng.normal(0, variance**0.5, (count, neurons, k)) for k in (1, 2, 2))
    D = rng.uniform(size=H.shape) if kind == "continuous" else H > 0
    coupling = np.einsum("snc,sna->sca", w * D, I) / neurons
    error = np.sum((coupling - SKEWED.target) ** 2, axis=(1, 2))
    if kind == "relu":
        stimuli, error = models.white_stimuli(8, 2), 0
        for u in stimuli:
            output = np.mean(w * np.maximum((I @ u)[..., None] + H, 0), axis=1)
            error += 3 * np.sum((output - SKEWED.target @ u) ** 2, axis=1) / len(stimuli)
    weight = np.exp(-neurons * error / (2 * temperature))
    weight /= weight.sum()
    values = np.hstack([np.mean(w**2, 1), np.mean(I**2, 1), coupling.reshape(count, -1)])
    mean = weight @ values
    return mean, np.sqrt(weight**2 @ (values - mean) ** 2)


@pytest.fixture(scope="module")
def fit():
    return posterior(TASK)


# With 3 neurons there are more couplings than neurons, and w is solved for the other way round.
@pytest.mark.slow
@pytest.mark.parametrize(("gains", "neurons"), [("binary", 3), ("continuous", 5)])
def test_gibbs_matches_brute_force(gains, neurons):
    fit = posterior(SKEWED, neurons, 1.5, 0.6, gains=gains, draws=5000, thin=3)
    assert_agree(means(fit), by_importance_sampling(neurons, 1.5, 0.6, gains))


@pytest.fixture(scope="module")
def small_relu():
    return partial(posterior, SKEWED, 3, 1.5, 1.0, "relu", stimuli=8, target_accept=0.95)


@pytest.mark.slow
def test_nuts_matches_brute_force(small_relu):
    fit = small_relu(draws=2000)
    assert_agree(means(fit), by_importance_sampling(3, 1.5, 1.0, "relu"))
    draws = fit["posterior"]
    assert draws["H"].dims == ("chain", "draw", "neuron", "context")
    assert draws["D"].dtype == np.int8
    np.testing.assert_array_equal(draws["D"], draws["H"] > 0)
    np.testing.assert_array_equal(fit["constant_data"]["stimuli"], models.white_stimuli(8, 2))


def test_the_defaults_converge(fit):
    assert mp.diagnose(fit).ok
    assert Settings.of(fit)["kernel"] == "gibbs"
    assert mp.Task.from_datatree(fit["task"]) == TASK


def test_gains_frozen_by_a_low_temperature_do_not_pass():
    assert "gain_products" in mp.diagnose(posterior(TASK, temperature=1e-8)).problems[0]


def test_summaries_are_those_of_the_stored_networks(fit):
    draw = fit["posterior"].to_dataset().isel(chain=2, draw=17)
    network = mp.Network(draw["w"], draw["I"], draw["D"])
    assert draw["D"].dtype == np.int8
    for name in ("output_variance", "input_variance", "coupling"):
        np.testing.assert_allclose(draw[name], getattr(network, name), atol=1e-12)
    assert draw["gain_products"][0, 1] == pytest.approx(network.populations()["fraction"]["(1,1)"])


@pytest.mark.slow
def test_samples_approach_the_limit(fit):
    limit = mp.posterior_limit(TASK)
    exact = np.r_[limit.output_variance, limit.input_variance, limit.coupling.ravel()]
    small, large = means(posterior(TASK, 3, draws=5000, thin=3)), means(posterior(TASK, 1000))
    bias = [np.abs(mean - exact)[0] for mean, _ in (small, means(fit), large)]
    assert bias[0] > 5 * bias[1]
    # The bias is of order 1 / N, and about 7 / N for the output variance.
    np.testing.assert_array_less(np.abs(large[0] - exact), 4 * large[1] + 7 / 1000)


def test_seeds_repeat_whatever_the_precision(fit):
    with jax.enable_x64(True):
        assert posterior(TASK, seed=jax.random.key(0)).identical(fit)


def test_another_variance_seed_or_target_compiles_nothing(fit, small_relu, caplog):
    small_relu(draws=5)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        other = posterior(SKEWED, prior_variance=3, temperature=0.2, seed=1, draws=5)
        posterior(TASK, 3, 2.5, 0.7, "relu", seed=1, draws=5, stimuli=8, target_accept=0.95)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text
    assert other["posterior"].sizes["draw"] == 5


def test_saves_and_pickles(tmp_path):
    fit = posterior(TASK, draws=5)
    assert mp.load(mp.save(fit, tmp_path / "fit.nc")).identical(fit)
    assert pickle.loads(pickle.dumps(fit)).identical(fit)


@pytest.mark.slow
def test_chains_start_at_init():
    # So cold that one step cannot forget the start.
    trained = mp.train(TASK, 200, progress=False)
    fit = posterior(TASK, 200, 2.0, 1e-4, "relu", init=trained, chains=1, warmup=0, draws=1)
    assert np.corrcoef(fit["posterior"]["w"].values.ravel(), trained.output_weights)[0, 1] > 0.9
    assert Settings.of(fit)["init"]["source"] == "train"


SMOOTH = mp.Network([1.0], [[1.0, 1.0]], context_weights=[[0.3, 1.0]], activation="erf")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"neurons": 0}, "neurons"),
        ({"neurons": 10**9}, "memory"),
        ({"temperature": 0}, "temperature"),
        ({"network": "linear"}, "gain-modulated"),
        ({"gains": "fixed"}, "continuous"),
        ({"stimuli": 32}, "Leave stimuli out"),
        ({"network": "relu", "stimuli": 30}, "Try 32"),
        ({"target_accept": 1}, "below 1"),
        ({"init": "trained"}, "must be a Network"),
        ({"init": SMOOTH}, "neurons=1"),
        ({"init": SMOOTH, "neurons": 1}, "gains='continuous'"),
        ({"init": SMOOTH, "neurons": 1, "network": "relu"}, "activation 'erf'"),
        ({"init": mp.Network([1.0], [[1.0]], [[1.0]])}, "1 contexts"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(mp.InputError, match=message):
        posterior(TASK, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("gains", ["binary", "continuous"])
def test_stock_kernels_on_the_plain_model_agree_with_gibbs(gains):
    kernel = NUTS(models.gain_modulated, target_accept_prob=0.95)
    kernel = DiscreteHMCGibbs(kernel) if gains == "binary" else kernel
    mcmc = MCMC(kernel, num_warmup=500, num_samples=8000, progress_bar=False)
    with jax.enable_x64(True):
        mcmc.run(jax.random.key(0), SKEWED.target, 12, 2.0, 0.2, gains)
    assert_agree(
        means(mcmc), means(posterior(SKEWED, 12, 2.0, 0.2, gains=gains, draws=5000, thin=3))
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.calibration)])
@pytest.mark.parametrize(
    "kind", [{"gains": "continuous"}, {"network": "relu"}, {"network": "erf"}], ids=str
)
def test_the_defaults_converge_for_every_network(kind, seed):
    assert mp.diagnose(posterior(TASK, seed=seed, **kind)).problems == ()
