"""Every support is sampled correctly or refused by name, and chains find a valid start."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import maxent_ppl as mp
from maxent_ppl.inference.arviz_compat import az

slow = pytest.mark.slow


def run(model, kernel="auto", **options):
    return mp.run_mcmc(model, kernel, progress=False, **options)


def assert_frequencies(draws, values, weights):
    assert set(np.unique(draws)) == set(values)
    for value, expected in zip(values, weights / np.sum(weights), strict=True):
        hits = (draws == value).astype(float)
        assert abs(hits.mean() - expected) < 4 * az.mcse(hits.to_dataset(name="x"))["x"]


class Spin(dist.Distribution):
    support = dist.constraints.integer_interval(-1, 1)
    has_enumerate_support = True

    def sample(self, key, sample_shape=()):
        return 2 * dist.Bernoulli(0.5).sample(key, sample_shape) - 1

    def log_prob(self, value):
        return 0.5 * value

    def enumerate_support(self, expand=True):
        return np.array([1, -1])


@pytest.mark.parametrize(
    ("kernel", "continuous"),
    [
        ("gibbs", False),
        pytest.param("gibbs", True, marks=slow),
        pytest.param("mixed-hmc", True, marks=slow),
    ],
)
def test_supports_that_are_not_0_to_n(kernel, continuous):
    def model():
        k = numpyro.sample("k", dist.DiscreteUniform(1, 4), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(numpyro.deterministic("same", k), 1), obs=3.0)
        numpyro.sample("n", dist.Binomial(np.array([1, 3]), 0.4))
        numpyro.sample("m", dist.DiscreteUniform(np.array([-3, 5]), np.array([-1, 6])))
        numpyro.sample("spin", Spin())
        if continuous:
            numpyro.sample("x", dist.Normal())

    posterior = run(model, kernel, draws=2000)["posterior"]
    assert_frequencies(posterior["k"], range(1, 5), stats.norm.pdf(range(1, 5), 3))
    np.testing.assert_array_equal(posterior["same"], posterior["k"])
    for i, n in enumerate([1, 3]):
        values = range(n + 1)
        assert_frequencies(posterior["n"][..., i], values, stats.binom.pmf(values, n, 0.4))
    assert_frequencies(posterior["m"][..., 0], [-3, -2, -1], np.ones(3))
    assert_frequencies(posterior["m"][..., 1], [5, 6], np.ones(2))
    assert_frequencies(posterior["spin"], [-1, 1], np.exp([-0.5, 0.5]))


@slow
def test_a_bound_that_follows_another_site_under_nuts():
    def model():
        top = numpyro.sample("top", dist.Normal(0, 5))
        numpyro.sample("x", dist.TruncatedNormal(top, 1.0, high=top))

    posterior = run(model, draws=200)["posterior"]
    assert (posterior["x"] < posterior["top"]).all()
    assert (posterior["x"] > posterior["top"] - 6).all()


def after_k(second):
    return lambda: numpyro.sample("x", second(numpyro.sample("k", dist.DiscreteUniform(1, 4))))


def shifted_in_scan():
    scan(lambda c, _: (c, numpyro.sample("x", dist.DiscreteUniform(1, 4))), 0, None, length=2)


@pytest.mark.parametrize(
    "model",
    [
        after_k(lambda k: dist.DiscreteUniform(0, k)),
        after_k(lambda k: dist.Uniform(0, k)),
        after_k(lambda k: dist.Uniform(0, k * np.ones(2)).to_event()),
        after_k(dist.Poisson),
        after_k(lambda k: dist.ZeroInflatedDistribution(dist.DiscreteUniform(1, 3), gate=0.5)),
        after_k(
            lambda k: dist.TransformedDistribution(
                dist.Bernoulli(0.5), dist.transforms.AffineTransform(1, 2)
            )
        ),
        shifted_in_scan,
    ],
)
def test_other_supports_are_refused_by_name(model):
    with pytest.raises(mp.InputError, match="'x'"):
        run(model)


def only_above(least, continuous=False):
    k = numpyro.sample("k", dist.DiscreteUniform(1, 40))
    numpyro.factor("rule", jnp.where(k > least, 0, -np.inf))
    if continuous:
        numpyro.sample("x", dist.Normal(k))


@pytest.mark.parametrize("continuous", [False, pytest.param(True, marks=slow)])
def test_forbidden_starts_are_tried_again(continuous):
    k = run(only_above, args=(38, continuous))["posterior"]["k"]
    assert_frequencies(k, [39, 40], np.ones(2))


def test_init_is_where_chains_start():
    def locked():  # neither site can move alone
        a, b = (numpyro.sample(name, dist.DiscreteUniform(5, 9)) for name in "ab")
        numpyro.factor("equal", jnp.where(a == b, 0, -np.inf))

    assert (run(locked, init={"a": 8}, draws=5)["posterior"]["b"] == 8).all()


@slow
def test_init_reaches_a_distant_continuous_site():
    def model():
        x = numpyro.sample("x", dist.Exponential())
        numpyro.factor("far", jnp.where(x > 50, 0, -np.inf))

    with pytest.raises(mp.InputError, match="'far'.*init="):
        run(model)
    assert run(model, init={"x": 51}, draws=50)["posterior"]["x"].min() > 50


@pytest.mark.parametrize("gains", ["binary", pytest.param("continuous", marks=slow)])
def test_init_for_a_maxent(gains):
    maxent = mp.solve(mp.input_selection(2), 4.0, gains)
    low, high = (run(maxent, init={"D": D}, draws=1, chains=100, warmup=0) for D in (0, 1))
    assert not low["posterior"]["D"].equals(high["posterior"]["D"])


@pytest.mark.parametrize(
    ("least", "init", "message"),
    [
        (40, None, "site 'rule'.*init="),
        (20, {"k": 3}, "site 'rule'.*change init"),
        (20, {"k": 0}, "outside the site's support"),
        (20, {"k": 30.5}, "outside the site's support"),
        (20, {"k": [30, 31]}, "shape"),
        (20, {"j": 30}, "Choose one of 'k'"),
        (20, 30, "dict of values"),
    ],
)
def test_no_valid_start(least, init, message):
    with pytest.raises(mp.InputError, match=message):
        run(only_above, args=(least,), init=init)
