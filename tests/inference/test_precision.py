"""Stock NumPyro and our samplers share NumPy arrays, in any order and either precision."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from compilations import count_compilations
from numpyro.infer import MCMC, DiscreteGibbs
from numpyro.infer.util import log_density
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.nulls.posterior import models

# These can clear JAX's caches, which would slow the quick tests that run after them.
slow = pytest.mark.slow


def stock(kernel, *args):
    mcmc = MCMC(kernel, num_warmup=10, num_samples=10, progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    return mcmc


def run(model, **options):
    return mp.run_mcmc(model, draws=20, progress=False, **options)


def with_data(jitted=False):
    y = np.random.default_rng(0).normal(2, size=5)
    miss = (jax.jit if jitted else lambda f: f)(lambda k: k - y)

    def model():
        k = numpyro.sample("k", dist.Categorical(np.ones(4) / 4))
        numpyro.sample("y", dist.Normal(k), obs=y)
        numpyro.factor("more", -(miss(k) ** 2).sum() / 100)

    return model, y


@slow
@pytest.mark.parametrize(("double", "jitted"), [(False, False), (False, True), (True, False)])
def test_a_model_that_closes_over_data(double, jitted):
    model, y = with_data(jitted)
    first = run(model)
    with jax.enable_x64(double):
        kept = stock(DiscreteGibbs(model))
    assert run(model).identical(first)
    mp.predict(first, model)
    with jax.enable_x64(double):
        kept.run(jax.random.key(1))
        stock(DiscreteGibbs(model))
    expected = stats.norm.logpdf(y, first["posterior"]["k"].values[..., None])
    np.testing.assert_allclose(first["log_likelihood"]["y"], expected, rtol=1e-12)


def test_caches_are_kept_when_nothing_is_shared():
    model, y = with_data()
    mine = jax.jit(lambda x: x + 1)
    mine(1.0)
    run(model)
    with count_compilations() as compiled:
        mine(1.0)
    assert compiled == []
    assert jax.jit(lambda x: x + y)(1.0).dtype == np.float32


@slow
def test_data_that_float32_code_will_not_give_up():
    model, y = with_data()
    held = jax.make_jaxpr(lambda x: x + y)(1.0)
    assert '"precision": "float32"' in run(model).attrs["settings"]
    assert held.consts[0].dtype == np.float32


@slow
def test_a_maxent_after_stock_numpyro():
    maxent = mp.solve(mp.Task([[1, 0.5], [-0.5, 1]]), 4.0)
    kept = stock(DiscreteGibbs(maxent.model()))
    assert run(maxent)["posterior"]["w"].dtype == np.float64
    kept.run(jax.random.key(1))


@slow
@pytest.mark.parametrize("double", [False, True])
def test_a_task_that_compiled_code_holds(double):
    def result(task):  # from the method that works in the other precision
        if double:
            return mp.train(task, 500, progress=False).output_weights
        return mp.bayesian_posterior(task, 10, draws=5, progress=False)["posterior"]["w"]

    task = mp.Task(np.eye(2) + 0.1)
    with jax.enable_x64(double):
        holder = jax.jit(lambda x: x + task.target)
        holder(1.0)
    with jax.enable_x64(not double):
        model = numpyro.handlers.seed(models.gain_modulated, 0)
        assert np.isfinite(jax.jit(lambda: log_density(model, (task.target, 3), {}, {})[0])())
    np.testing.assert_array_equal(result(task), result(mp.Task(np.eye(2) + 0.1)))


@slow
def test_a_float32_loop():
    y = jnp.array([1.0, 2.0, 3.0], jnp.float32)

    def model():
        step = numpyro.sample("step", dist.Normal())
        _, path = jax.lax.scan(lambda x, _: (x + step, x + step), jnp.float32(0), None, 3)
        numpyro.sample("y", dist.Normal(path), obs=y)

    fit = mp.predict(mp.run_mcmc(model, progress=False), model)
    step = mp.diagnose(fit).table.loc["step"]
    assert abs(step["mean"] - 14 / 15) < 4 * step["mcse"]
    assert fit["posterior_predictive"]["y"].shape == (4, 1000, 3)
    assert run(model, resume=fit)["posterior"].sizes["draw"] == 1020
