import numpy as np
import pytest

import maxent_ppl as mp

TASK = mp.input_selection(2)


@pytest.fixture(scope="module")
def limit():
    return mp.posterior_limit(TASK, 2.0, 0.1, network="relu", progress=False)


def test_the_multipliers_are_the_priors_and_the_likelihoods(limit):
    np.testing.assert_allclose(np.append(limit.alpha, limit.beta), 1 / (2 * 2.0))
    layer, (probes, targets) = (
        limit.sample(40_000),
        (limit.responses.probes, limit.responses.targets),
    )
    terms = layer.outgoing * np.maximum(layer.incoming @ probes.T, 0)
    pull = 32 * 0.1 / 3 * limit.response_multipliers[:, 0]
    error = np.sqrt(terms.var(0) / len(terms) + np.mean(pull**2) / 100)
    assert (np.abs(terms.mean(0) + pull - targets[:, 0]) < 4 * error).all()
    assert limit.tolerance == pytest.approx(np.sum(pull**2) / np.sum(targets**2))


def test_the_variances_and_the_entropy_are_those_of_its_neurons(limit):
    layer = limit.sample(20_000, 1)
    surprise = -limit.log_prob(layer.incoming, layer.outgoing)
    error = np.hypot(surprise.std() / len(surprise) ** 0.5, limit.information_error)
    assert limit.entropy == pytest.approx(surprise.mean(), abs=4 * error)
    np.testing.assert_allclose(np.mean(layer.incoming**2, 0), limit.incoming_variance, rtol=0.05)


def test_it_saves(limit, tmp_path):
    assert mp.load(mp.save(limit, tmp_path / "limit.nc")) == limit


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": "gelu"}, "'relu'"),
        ({"stimuli": 32}, "Leave stimuli out"),
        ({"network": "relu", "stimuli": 30}, "multiple of 8"),
        ({"network": "relu", "gains": np.ones((5, 2))}, "Leave gains out"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mp.InputError, match=message):
        mp.posterior_limit(TASK, **options)


@pytest.mark.slow
def test_nuts_approaches_it_as_the_network_grows(limit):
    wanted = np.append(limit.outgoing_variance, limit.incoming_variance.reshape(2, 2).mean(1))
    misses = []
    for neurons in (10, 40, 160):
        options = {"chains": 2, "draws": 300, "warmup": 100, "progress": False}
        fit = mp.bayesian_posterior(TASK, neurons, network="relu", **options)
        np.testing.assert_allclose(fit["constant_data"]["stimuli"], limit.responses.probes[::2, :2])
        found = [np.mean(fit["posterior"][name].values ** 2) for name in "wIH"]
        print(neurons, np.round(found, 2), "limit", wanted.round(2))
        misses.append(np.abs(found / wanted - 1).max())
    assert misses[0] > 2 * misses[-1]
    assert misses[-1] < 0.04  # a bias of order 3 / N, and Monte Carlo errors of 0.007
