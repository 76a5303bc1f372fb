import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from nonlinear_fits import altered, relu_fit, relu_maxent
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density

import maxent_ppl as mp
from maxent_ppl.inference.arviz_compat import az
from maxent_ppl.nulls.nonlinear.ball import Ball
from maxent_ppl.support.activations import ACTIVATIONS


def z_scores(statistic, fit, expected, error=0.0):
    posterior = fit["posterior"]
    values = statistic(posterior["incoming"].values, posterior["outgoing"].values)
    series = posterior.to_dataset().assign(x=(("chain", "draw", "name"), values))[["x"]]
    return (values.mean((0, 1)) - expected) / np.hypot(az.mcse(series)["x"].values, error)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_model_has_the_density_of_the_distribution(activation):
    maxent = altered(relu_maxent(), activation)
    x = np.random.default_rng(0).normal(size=(20, 4)) * np.geomspace(0.1, 12, 20)[:, None]

    def evaluate(x):
        value, trace = log_density(maxent.model(), (), {}, {"incoming": x})
        return value, trace["outgoing_mean"]["value"]

    with jax.enable_x64(True):
        value, mean = map(np.asarray, jax.jit(jax.vmap(evaluate))(x))
    assert 0 < np.isinf(value).sum() < 10
    np.testing.assert_allclose(value, maxent.log_prob(x), rtol=1e-9)
    np.testing.assert_allclose(mean, maxent.outgoing_mean(x), atol=1e-9)


def test_the_bijection_onto_the_ball():
    ball = Ball(3.0, (1.0, 2.0, 0.5))
    transform = dist.biject_to(ball)
    u = np.outer([0, 1e-4, 3e-3, 1, 15], [0.6, -0.8, 0.3])

    def evaluate(u):
        x, jacobian = transform(u), jax.jacfwd(transform)(u)
        slope = jax.grad(lambda u: transform.log_abs_det_jacobian(u, None))(u)
        excess = transform.log_abs_det_jacobian(u, x) - jnp.linalg.slogdet(jacobian)[1]
        return ball(x), transform.inv(x), excess, slope

    with jax.enable_x64(True):
        inside, back, excess, slope = map(np.asarray, jax.jit(jax.vmap(evaluate))(u))
    assert inside.all()
    assert np.isfinite(slope).all()
    np.testing.assert_allclose(back, u, atol=1e-9)
    np.testing.assert_allclose(excess, 0, atol=1e-9)


def test_nuts_agrees_with_the_solvers_particles():
    def statistic(x, w):
        square = np.sum(x**2, -1, keepdims=True)
        selective = w * x[..., :2] * (x[..., 2:] > 0)
        return np.concatenate([x, x**2, w**2, selective, square > 25, np.abs(x) < 0.5], -1)

    layer = relu_maxent().sample(8000)
    particles = statistic(layer.incoming, layer.outgoing)
    error = particles.std(0) / np.sqrt(len(particles))
    assert np.abs(z_scores(statistic, relu_fit(), particles.mean(0), error)).max() < 4


def test_a_fit_has_the_tasks_names_and_survives_a_file(tmp_path):
    fit = mp.load(mp.save(relu_fit(), tmp_path / "fit.nc"))
    posterior = mp.to_arviz(fit)["posterior"]
    np.testing.assert_array_equal(posterior["incoming"], np.dstack([posterior[n] for n in "IH"]))
    np.testing.assert_array_equal(posterior["D"], posterior["H"] > 0)
    np.testing.assert_array_equal(posterior["w"], posterior["outgoing"][..., 0])
    assert mp.NonlinearMaxEnt.from_datatree(fit["maxent"]) == relu_maxent()
    assert mp.diagnose(mp.to_arviz(fit)) == mp.diagnose(relu_fit())


def test_resumed_chains_go_on_where_they_ended():
    maxent = relu_maxent()
    model = pickle.loads(pickle.dumps(maxent.model()))
    first = mp.run_mcmc(model, draws=30, progress=False)
    both = mp.run_mcmc(maxent, draws=30, resume=first, progress=False)["posterior"]
    np.testing.assert_array_equal(both["incoming"], relu_fit()["posterior"]["incoming"][:, :60])
    noise = (both["outgoing"] - both["outgoing_mean"]).values
    assert not np.allclose(noise[:, :30], noise[:, 30:])
    for other in (altered(maxent, "softplus"), mp.solve(maxent.task, 2.0)):
        with pytest.raises(mp.InputError, match="another distribution"):
            mp.run_mcmc(other, resume=first)


def test_refusals():
    maxent = relu_maxent()
    with pytest.raises(mp.InputError, match="only continuous"):
        mp.run_mcmc(maxent, "gibbs")
    for site in ("outgoing", "outgoing_mean"):
        with pytest.raises(mp.InputError, match=f"cannot set the site '{site}'"):
            handlers.seed(handlers.condition(maxent.model(), {site: 1.0}), 0)()


@pytest.mark.slow
def test_jumps_cross_between_modes_even_with_a_poor_proposal():
    u = np.linspace(-1.5, 1.5, 9)
    responses = mp.Responses(np.column_stack([u, np.ones(9)]), 0.4 * u**2)
    maxent = mp.solve_nonlinear(
        responses, incoming_variance=2, outgoing_variance=6, tolerance=0.01, progress=False
    )

    def statistic(x, w):
        return np.concatenate([x**2, x**4, w * x, x, x[..., :1] * x[..., 1:]], -1)

    grid = np.stack(np.meshgrid(*[np.linspace(-16, 16, 801)] * 2), -1).reshape(-1, 2)
    p = np.exp(maxent.log_prob(grid))
    expected = p @ statistic(grid, maxent.outgoing_mean(grid)) / p.sum()
    poor = altered(maxent, mixture_means=lambda means: 0.8 * means + 0.15)
    for each in (maxent, poor):
        fit = mp.run_mcmc(each, draws=4000, progress=False)
        assert np.abs(z_scores(statistic, fit, expected)).max() < 4
        assert mp.diagnose(fit).ok


@pytest.mark.slow
def test_stock_nuts_meets_no_wall_in_either_precision():
    maxent = altered(relu_maxent(), bound=lambda bound: 0 * bound + 2.0)  # which cuts the bulk
    model, scale = maxent.model(), maxent.goal.incoming_scale
    x = np.random.default_rng(0).uniform(-2, 2, (40_000, 4)) * scale
    p = np.exp(maxent.log_prob(x))
    expected = p @ x**2 / p.sum()
    error = np.sqrt(p**2 @ (x**2 - expected) ** 2) / p.sum()

    def stock(double):
        with jax.enable_x64(double):
            mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
            mcmc.run(jax.random.key(0))
            assert mcmc.get_samples()["incoming"].itemsize == (8 if double else 4)
            fit = mp.to_arviz(mcmc)
            draws = fit["posterior"]["incoming"]
        assert not fit["sample_stats"]["diverging"].any()
        assert "miss a constraint" in mp.diagnose(mcmc, maxent).problems[-1]  # the cut variances
        return draws

    ours = {"kernel": "auto", "init": {"incoming": 0.1}, "progress": False}
    for draws in (stock(False), mp.run_mcmc(model, **ours)["posterior"]["incoming"], stock(True)):
        mcse = az.mcse((draws**2).to_dataset())["incoming"].values
        z = ((draws.values**2).mean((0, 1)) - expected) / np.hypot(mcse, error)
        assert np.abs(z).max() < 4


@pytest.mark.slow
def test_the_model_inside_another():
    maxent = relu_maxent()

    def whole():
        mean = maxent.model()()["outgoing_mean"]
        numpyro.sample("outgoing", dist.Normal(mean, (2 * maxent.alpha) ** -0.5).to_event(1))

    fit = mp.run_mcmc(whole, progress=False)
    assert mp.diagnose(fit, maxent).constraints["z"].abs().max() < 4
    draws = mp.get_samples(fit)
    replayed = Predictive(maxent.model(), {"incoming": draws["incoming"]})(jax.random.key(0))
    np.testing.assert_allclose(replayed["outgoing_mean"], draws["outgoing_mean"], atol=1e-3)
