from functools import cache

import arviz as az
import numpy as np
import pytest
from ensembles import tiny
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble import bayes

rng = np.random.default_rng(0)
INPUTS = rng.standard_normal((20, 4))
MASK = rng.choice([0, 0.5, 1, 2], 20)
TARGETS = INPUTS @ [1, -2, 0.5, 0] + 0.3 * rng.standard_normal(20)


@cache
def regression():
    network = mp.StackedNetwork([mp.Dense([[1, -2, 0.5, 0.1]])])
    trials = mp.Trials(INPUTS, TARGETS[:, None], mask=MASK)
    return mp.sample_ensemble(network, trials, 0, False, held_out=0, information=False, effort=0.05)


@pytest.mark.slow
def test_a_normal_prior_and_a_stated_noise_give_bayesian_regression(tmp_path):
    posterior = regression().posterior(prior_variance=0.5, noise=2.0, draws=1500, progress=False)
    covariance = np.linalg.inv(INPUTS.T * MASK @ INPUTS / 2.0**2 + np.eye(4) / 0.5)
    mean = covariance @ (INPUTS.T * MASK) @ TARGETS / 2.0**2
    drawn = np.array([network.weights["0.weights"][0] for network in posterior.networks])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    for series in (*white, *(white**2 - 1)):
        assert abs(series.mean()) < 4 * az.mcse(series.reshape(2, -1))
    assert (posterior.same, posterior.ok) == (False, True)
    assert set(posterior.differences) == {"loss", "0.weights: scale"}
    assert "scales vary, and its noise is 2" in str(posterior)
    assert mp.load(mp.save(posterior.fit, tmp_path / "fit.nc"))["posterior"]["loss"].size == 3000


@pytest.mark.slow
def test_with_fixed_scales_and_the_matched_noise_it_is_the_ensemble():
    posterior = tiny().posterior(progress=False)
    assert (posterior.same, posterior.ok, posterior.differences) == (True, True, [])
    assert (posterior.table["difference"].abs() < 4 * posterior.table["error"]).all()
    np.testing.assert_allclose(np.mean(posterior.networks[-1].outgoing ** 2), 4, rtol=1e-5)
    assert "is the ensemble" in posterior._repr_html_()


def test_the_multiplier_of_a_noise_level_makes_the_loss_a_log_likelihood():
    outputs = rng.standard_normal((2, 20, 3))
    trials = mp.Trials(INPUTS, targets := np.where(MASK[:, None] > 0, INPUTS[:, :3], np.nan))
    logs = np.nansum(stats.norm.logpdf(targets, outputs, 0.7), axis=(1, 2))
    gain = bayes.multiplier_at(0.7, trials) * (trials.loss(outputs[0]) - trials.loss(outputs[1]))
    assert gain == pytest.approx(logs[1] - logs[0])
    classes = mp.Trials(INPUTS, labels=(labels := rng.integers(-1, 3, 20)))
    chances = np.exp(outputs[0]) / np.exp(outputs[0]).sum(1, keepdims=True)
    log = np.log(chances[np.arange(20), labels][labels >= 0]).sum()
    assert bayes.multiplier_at(1, classes) * classes.loss(outputs[0]) == pytest.approx(-log)
    for some in (trials, classes):
        assert bayes.noise_at(bayes.multiplier_at(0.7, some), some) == pytest.approx(0.7)


@pytest.mark.parametrize(
    "options",
    [
        {"prior_variance": "wide"},
        {"prior_variance": {"incoming": 1}},
        {"prior_variance": 0},
        {"noise": -1},
    ],
)
def test_bad_input(options):
    with pytest.raises(mp.InputError, match=next(iter(options))):
        tiny().posterior(**options)
