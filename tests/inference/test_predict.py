"""Sites with a shape of their own, and sites inside NumPyro's loops and branches."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from scipy import stats

import maxent_ppl as mp

pytestmark = pytest.mark.slow

DRAWS, STEPS = 1500, 4
PHI = np.linspace(0.7, 0.9, DRAWS)
COORDS = {"chain": [0], "draw": range(DRAWS)}
SERIES = np.array([9.0, -7.0, 8.0, 6.0])  # far from anything that the models draw


def predicted(model, *args, data=SERIES, **options):
    groups = {
        "posterior": xr.Dataset({"phi": (("chain", "draw"), PHI[None])}, COORDS),
        "observed_data": xr.Dataset({"y": (("step", "unit")[: np.ndim(data)], data)}),
    }
    found = mp.predict(xr.DataTree.from_dict(groups), model, args, **options)
    return {name: x.values[0] for name, x in found["posterior_predictive"].data_vars.items()}


def assert_white(noise):
    noise = noise.reshape(DRAWS, -1)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert np.abs(noise.T @ noise / DRAWS - np.eye(noise.shape[1])).max() < 4.5 * (2 / DRAWS) ** 0.5


def innovations(y, past):
    return y - PHI[:, None] * np.insert(past[..., :-1], 0, 0, axis=-1)


def coefficient():
    return numpyro.sample("phi", dist.Uniform())


def step(phi, last, y=None, **options):
    new = numpyro.sample("y", dist.Normal(phi * last), obs=y, **options)
    return new, new


def observed(y=None):
    phi = coefficient()
    scan(lambda last, y: step(phi, last, y), 0.0, y, length=STEPS)


def conditioned(y=None, future=0):
    phi = coefficient()
    with handlers.condition(data={} if y is None else {"y": y}):
        _, series = scan(lambda last, _: step(phi, last), 0.0, None, length=STEPS + future)
    if future:
        numpyro.deterministic("forecast", series[-future:])


def conditioned_outside(y=None):
    handlers.condition(observed, {} if y is None else {"y": jnp.asarray(y)})()


def branching(y=None):
    phi = coefficient()

    def either(last, y):
        return cond(last > 0, lambda _: step(phi, last, y), lambda _: step(-phi, -last, y), None)

    scan(either, 0.0, y, length=STEPS)


@pytest.mark.parametrize("model", [observed, conditioned, conditioned_outside, branching])
def test_an_autoregression_gives_whole_new_series_with_or_without_its_data(model):
    for args in ((), (jnp.asarray(SERIES),)):
        y = predicted(model, *args)["y"]
        assert_white(innovations(y, y))


def test_a_python_loop_means_the_same():
    def looped(y):
        phi, last = coefficient(), 0.0
        for t in range(STEPS):
            last = numpyro.sample(f"y{t}", dist.Normal(phi * last), obs=y[t])

    for ahead in (False, True):
        y = np.column_stack(list(predicted(looped, SERIES, one_step_ahead=ahead).values()))
        assert_white(innovations(y, SERIES if ahead else y))


@pytest.mark.parametrize("model", [observed, conditioned])
def test_one_step_ahead_follows_the_data(model):
    y = predicted(model, jnp.asarray(SERIES), one_step_ahead=True)["y"]
    assert_white(innovations(y, SERIES))
    with pytest.raises(mp.InputError, match="needs the model's data"):
        predicted(model, one_step_ahead=True)


def test_a_forecast_continues_the_data_or_warns():
    forecast = predicted(conditioned, jnp.asarray(SERIES), 2, one_step_ahead=True)["forecast"]
    series = np.insert(forecast, 0, SERIES[-1], axis=1)
    assert_white(innovations(series, series)[:, 1:])
    with pytest.warns(mp.MaxEntWarning, match="one_step_ahead=True"):
        predicted(conditioned, jnp.asarray(SERIES), 2)


@pytest.mark.parametrize("dtype", [float, np.int32, bool])
def test_a_carry_keeps_the_type_of_its_data(dtype):
    def flips(y):
        phi = coefficient()

        def flip(last, y):
            return numpyro.sample("y", dist.Bernoulli(jnp.where(last, phi, 0.1)), obs=y), None

        scan(flip, y[0], y)

    y = predicted(flips, np.zeros(STEPS, dtype))["y"].astype(float)
    chance = np.where(y[:, :-1], PHI[:, None], 0.1)
    assert abs((y[:, 1:] - chance).sum()) < 4 * np.sqrt((chance * (1 - chance)).sum())


@pytest.mark.parametrize(
    ("noise", "sample_shape", "shape"),
    [
        (dist.Normal(), (3,), (3,)),
        (dist.Normal(), (3, 2), (3, 2)),
        (dist.Normal(np.zeros(2)), (3,), (3, 2)),
        (dist.Normal(np.zeros(2)).to_event(1), (3,), (3, 2)),
        (dist.Normal(np.zeros(2)), (2,), (2, 2)),
    ],
)
def test_a_sample_shape_counts_once(noise, sample_shape, shape):
    def model(y=None):
        shifted = dist.TransformedDistribution(
            noise, dist.transforms.AffineTransform(coefficient(), 1.0)
        )
        numpyro.sample("y", shifted, sample_shape=sample_shape, obs=y)

    data = np.ones(shape)
    for args, ahead in (((), False), ((data,), False), ((data,), True)):
        y = predicted(model, *args, data=data, one_step_ahead=ahead)["y"]
        assert y.shape == (DRAWS, *shape)
        assert_white(y.reshape(DRAWS, -1) - PHI[:, None])


def test_a_sample_shape_inside_a_scan():
    def model(y=None):
        phi = coefficient()
        scan(lambda c, y: (c, step(phi, 1.0, y, sample_shape=(3,))[0]), 0, y, length=STEPS)

    data = np.ones((STEPS, 3))
    for args in ((), (data,)):
        y = predicted(model, *args, data=data)["y"]
        assert y.shape == (DRAWS, STEPS, 3)
        assert_white(y - PHI[:, None, None])


def test_a_fitted_model_with_sample_shapes():
    def model(y=None):
        means = numpyro.sample("means", dist.Normal(), sample_shape=(2,))
        numpyro.sample("y", dist.Normal(means), sample_shape=(3,), obs=y)

    data = np.arange(6.0).reshape(3, 2)
    fit = mp.run_mcmc(model, chains=1, draws=DRAWS, warmup=100, args=(data,), progress=False)
    y = mp.predict(fit, model, (data,))["posterior_predictive"]["y"]
    assert y.equals(mp.predict(fit, model)["posterior_predictive"]["y"])
    assert_white(y.values[0] - fit["posterior"]["means"].values[0, :, None])
