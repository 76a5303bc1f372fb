"""`condition`, `substitute` and `do` on the model: obeyed, or refused by name."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs, Predictive, log_likelihood
from numpyro.infer.util import log_density
from scipy.stats import norm

import maxent_ppl as mp

MAXENT = mp.solve(mp.input_selection(2), 2.0)
FIXED = mp.solve(mp.input_selection(2), 3.0, oracles.patterns(2))
WHOLE = MAXENT.model(marginalize=False)


@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute, handlers.do])
@pytest.mark.parametrize(
    ("model", "site", "remedy"),
    [
        (WHOLE, "w", "centered=True"),
        (WHOLE, "I", "centered=True"),
        (MAXENT.model(False, neurons=3), "w", "centered=True"),
        (MAXENT.model(centered=True), "Q", "factor"),
        (FIXED.model(False), "D", "held fixed"),
        (FIXED.model(False, neurons=4), "D", "held fixed"),
        (handlers.scope(WHOLE, "a"), "a/w", "centered=True"),
    ],
)
def test_a_derived_site_is_refused_by_name(handler, model, site, remedy):
    with pytest.raises(mp.InputError, match=f"{handler.__name__} .*'{site}'.*{remedy}"):
        handlers.seed(handler(model, {site: 1.0}), 0)()


def test_samplers_and_predictions_refuse_it_too():
    model, key = handlers.condition(WHOLE, {"w": 3.0}), jax.random.key(0)
    by_function = handlers.condition(WHOLE, condition_fn=lambda site: {"w": 3.0}.get(site["name"]))
    for run in [
        lambda: mp.run_mcmc(model),
        lambda: mp.run_mcmc(by_function),
        lambda: mp.run_mcmc(handlers.substitute(WHOLE, {"w": 3.0})),
        lambda: mp.run_mcmc(handlers.condition(MAXENT.model(), {"w": 3.0})),
        lambda: MCMC(DiscreteHMCGibbs(NUTS(model)), num_warmup=1, num_samples=1).run(key),
        lambda: Predictive(WHOLE, {"w": np.ones(3)})(key),
    ]:
        with pytest.raises(mp.InputError, match="'w'"):
            run()


def test_another_site_of_the_same_name_can_be_set():
    def model():
        handlers.scope(WHOLE, "a")()
        handlers.block(handlers.seed(WHOLE, 0))()
        MAXENT.model()()
        return numpyro.sample("w", dist.Normal())

    assert handlers.seed(handlers.condition(model, {"w": 3.0}), 0)() == 3.0


@pytest.mark.parametrize("sites", [("w", "I", "D", "Q", "w_noise", "I_noise"), ("w", "I", "D")])
def test_posterior_draws_are_replayed(sites):
    def model(y=None):
        neuron = WHOLE()
        numpyro.sample("y", dist.Normal(neuron["w"] + neuron["I"][0], 1e-3), obs=y)

    draws = Predictive(WHOLE, num_samples=4)(jax.random.key(0))
    draws, mean = {name: draws[name] for name in sites}, draws["w"] + draws["I"][:, 0]
    np.testing.assert_allclose(Predictive(model, draws)(jax.random.key(1))["y"], mean, atol=5e-3)
    pointwise = log_likelihood(handlers.seed(model, 0), draws, 9.0)["y"]
    np.testing.assert_allclose(pointwise, norm(mean, 1e-3).logpdf(9.0), rtol=1e-4)


@pytest.mark.parametrize("neurons", [None, 3])
def test_the_centered_model_has_the_maximum_entropy_density(neurons):
    drawn = MAXENT.sample(3, seed=0)
    values = {"w": drawn.output_weights, "I": drawn.input_weights, "D": drawn.gains.astype(int)}
    exact, model = MAXENT.log_prob(**values), MAXENT.model(centered=True, neurons=neurons)
    if neurons:
        assert log_density(model, (), {}, values)[0] == pytest.approx(exact.sum(), rel=1e-5)
    else:  # up to a constant
        density = jax.vmap(lambda one: log_density(model, (), {}, one)[0])(values)
        assert np.ptp(density - exact) < 1e-5


def test_centered_weights_cannot_be_marginalized():
    with pytest.raises(mp.InputError, match="marginalize=False"):
        MAXENT.model(marginalize=True, centered=True)


@pytest.mark.slow
def test_conditioning_on_the_output_weight():
    model = handlers.condition(MAXENT.model(marginalize=False, centered=True), {"w": 3.0})
    fit = mp.run_mcmc(model, draws=3000, thin=20, progress=False)  # I holds back the gains
    table = mp.diagnose(fit).table.loc[["I[0]", "I[1]"]]
    _, probability, covariance = oracles.mixture(MAXENT)
    weights = probability * norm(0, np.sqrt(covariance[:, 0, 0])).pdf(3.0)
    exact = np.average(3 * covariance[:, 0, 1:] / covariance[:, 0, :1], 0, weights)
    np.testing.assert_array_less(abs(table["mean"] - exact), 4 * table["mcse"])
    np.testing.assert_array_less(20 * table["mcse"], exact)
