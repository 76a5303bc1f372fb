"""Models with data: their fits, predictions, ArviZ, and runs that go on."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.inference.arviz_compat import az
from maxent_ppl.inference.fits import get_samples
from maxent_ppl.support import limits

X = np.linspace(-1, 1, 20)
Y = 3 + X + np.random.default_rng(0).normal(size=20)
LEVEL, LEVEL_VARIANCE = Y.sum() / 21.01, 1 / 21.01  # its exact posterior, as X is centred
slow = pytest.mark.slow


def regression(x, y=None):
    with numpyro.handlers.scope(prefix="a"):
        level = numpyro.sample("level", dist.Normal(0, 10))
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.factor("ridge", -(level**2) / 2)
    with numpyro.plate("point", len(x)):
        numpyro.factor("nothing", 0 * x)
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", level + slope * x)), obs=y)


def run(model, *args, **options):
    return mp.run_mcmc(model, *args, progress=False, **options)


@pytest.fixture(scope="module")
def fit():
    return run(regression, args=(X,), kwargs={"y": Y})


@pytest.fixture(scope="module")
def loaded(fit, tmp_path_factory):
    return mp.load(mp.save(fit, tmp_path_factory.mktemp("fits") / "fit.nc"))


def test_data_and_their_likelihood_but_no_factor(fit):
    assert list(fit["observed_data"].data_vars) == list(fit["log_likelihood"].data_vars) == ["y"]
    np.testing.assert_array_equal(fit["observed_data"]["y"], Y)
    assert fit["log_likelihood"]["y"].dims == ("chain", "draw", "point")
    expected = stats.norm.logpdf(Y, fit["posterior"]["mean"])
    np.testing.assert_allclose(fit["log_likelihood"]["y"], expected, rtol=1e-12)
    level = fit["posterior"]["a.level"]
    assert abs(level.mean() - LEVEL) < 4 * az.mcse(level.to_dataset(name="x"))["x"]


def test_stock_predictive_gets_the_sites_names(fit, loaded):
    older = loaded.copy()
    del older["posterior"].attrs["sites"]
    for source in (fit, loaded, older):
        mean = Predictive(regression, get_samples(source))(jax.random.key(0), X)["mean"]
        np.testing.assert_allclose(mean, fit["posterior"]["mean"].values.reshape(-1, 20), atol=1e-5)
    assert set(get_samples(loaded)) == {"a/level", "slope", "mean"}
    assert get_samples(fit, group_by_chain=True)["mean"].shape == (4, 1000, 20)


def test_predictions_follow_each_draw(fit, loaded):
    predicted = mp.predict(loaded, regression, args=(X,))
    y = predicted["posterior_predictive"]["y"]
    assert y.dims == ("chain", "draw", "point")
    assert stats.kstest((y - fit["posterior"]["mean"]).values.ravel(), "norm").pvalue > 1e-3
    assert "posterior_predictive" not in loaded.children
    assert y.equals(mp.predict(fit, regression, (X, Y))["posterior_predictive"]["y"])
    other = mp.predict(fit, regression, (np.zeros(3),), seed=1)["posterior_predictive"]
    np.testing.assert_array_equal(other["mean"][..., 2], fit["posterior"]["a.level"])


def test_predict_takes_no_prior_unasked(fit):
    def wider():
        numpyro.sample("extra", dist.Normal())
        regression(X)

    with pytest.raises(mp.InputError, match="no draws of the site 'extra'"):
        mp.predict(fit, wider)
    with pytest.raises(mp.InputError, match="not among the fit's"):
        mp.predict(fit, numpyro.handlers.scope(regression, "b"), (X,))
    with pytest.raises(mp.InputError, match="'slope' has shape"):
        mp.predict(fit, lambda: numpyro.sample("slope", dist.Normal(np.zeros(2))))
    assert "extra" in mp.predict(fit, wider, from_prior=["extra"])["posterior_predictive"]


@slow
@pytest.mark.parametrize("scanned", [False, True])
def test_data_outside_a_plate(scanned):
    def model(y):
        level = numpyro.sample("level", dist.Normal())
        if scanned:
            scan(lambda c, y: (c, numpyro.sample("y", dist.Normal(level), obs=y)), 0, y)
        else:
            numpyro.sample("y", dist.Normal(level), obs=y)

    fit = mp.predict(run(model, args=(Y,), draws=200), model, (Y,))
    assert fit["log_likelihood"]["y"].shape == (4, 200, 20)
    noise = fit["posterior_predictive"]["y"] - fit["posterior"]["level"]
    assert stats.kstest(noise.values.ravel(), "norm").pvalue > 1e-3
    assert noise.std("y_dim_0").min() > 0


def coin(flips):
    k = numpyro.sample("k", dist.DiscreteUniform(1, 9))
    numpyro.sample("flips", dist.Bernoulli(k / 10), obs=flips)


def test_a_likelihood_too_large_to_keep(monkeypatch):
    real = limits.require_memory
    monkeypatch.setattr(
        limits, "require_memory", lambda size, *a: real(size * (size > 1e5) * 1e9, *a)
    )
    with pytest.warns(mp.MaxEntWarning, match="log_likelihood=False"):
        fit = run(coin, args=(np.ones(1000, int),), draws=10)
    assert "log_likelihood" not in fit.children
    assert "observed_data" in fit.children


@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias:DeprecationWarning")
def test_arviz_takes_the_fit(fit, loaded):
    data, names = mp.to_arviz(loaded), ["a.level", "slope"]
    summary = az.summary(data, var_names=names)
    assert float(summary.loc["a.level", "sd"]) == pytest.approx(LEVEL_VARIANCE**0.5, rel=0.1)
    az.plot_trace(data, var_names=names)
    az.plot_pair(data, var_names=names)
    # Exact leave-one-out, from the joint normal distribution of the data.
    precision = np.linalg.inv(np.eye(20) + 1 / 1.01 + np.outer(X, X))
    variance = 1 / np.diag(precision)
    exact = stats.norm.logpdf(variance * (precision @ Y), scale=variance**0.5).sum()
    loo = az.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.2)
    assert mp.diagnose(data) == mp.diagnose(fit)


def test_arviz_takes_a_maxents_fit():
    fit = run(mp.solve(mp.input_selection(2), 2.0))
    assert {"w", "D[1]"} < set(az.summary(mp.to_arviz(fit)).index)
    assert "log_likelihood" not in fit.children
    assert mp.diagnose(mp.to_arviz(fit)) == mp.diagnose(fit)


def mixture():
    k = numpyro.sample("k", dist.DiscreteUniform(1, 2))
    numpyro.sample("x", dist.Normal(k))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (coin, {"args": (np.array([1, 0, 1]),)}),
        (mp.solve(mp.input_selection(2), 2.0), {}),
        (mp.solve(mp.input_selection(2), 4.0, "continuous"), {}),
        (mp.solve(mp.input_selection(2), 2.0), {"kernel": "mixed-hmc"}),
        pytest.param(mixture, {}, marks=slow),
    ],
)
def test_a_resumed_run_is_one_longer_run(model, options, tmp_path):
    first = run(model, draws=20, seed=5, thin=2, chains=2, **options)
    first = mp.load(mp.save(first, tmp_path / "fit.nc"))
    both = run(model, draws=30, resume=first, args=options.get("args", ()))
    whole = run(model, draws=50, seed=5, thin=2, chains=2, **options)
    xr.testing.assert_identical(both["posterior"].isel(draw=slice(20)), first["posterior"])
    if isinstance(model, mp.MaxEnt):  # its weights are drawn outside the chains
        w = both["posterior"]["w"].values
        assert len(np.unique(w)) > 0.5 * w.size
        for tree in (both, whole):
            tree["posterior"] = tree["posterior"].to_dataset().drop_vars(["w", "I"])
    xr.testing.assert_identical(both, whole)


def test_only_the_same_model_resumes(fit):
    maxent = mp.solve(mp.input_selection(2), 2.0)
    older = fit.copy()
    del older["sampler_state"]
    for model, options, message in [
        (regression, {"args": (2 * X, Y)}, "density at its last draws"),
        (coin, {"args": (1,)}, "latent sites differ"),
        (maxent, {}, "another distribution"),
        (mp.solve(maxent.task, 3.0), {"resume": run(maxent, draws=5)}, "another distribution"),
        (regression, {"args": (X, Y), "chains": 2}, "chains=4, not 2"),
        (regression, {"args": (X, Y), "init": {"slope": 0}}, "Leave init out"),
        (regression, {"args": (X, Y), "resume": older}, "where its chains ended"),
        (regression, {"args": X, "resume": None}, "must be a tuple"),
    ]:
        with pytest.raises(mp.InputError, match=message):
            run(model, **{"resume": fit} | options)
