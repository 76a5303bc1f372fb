"""``model(neurons=N)``, and the kernel that moves its gains in groups."""

import itertools

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
import xarray as xr
from numpyro import handlers
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density
from scipy.stats import binom, norm

import maxent_ppl as mp
from maxent_ppl.inference.gibbs import NetworkGibbs

TASK = mp.Task([[1.0, 0.5, 0.0], [-0.5, 1.0, 0.3]])
BINARY = mp.solve(TASK, 2.0)
FIXED = mp.solve(TASK, 3.0, oracles.patterns(2))


def assert_means(draws, expected):
    """Of one chain, (draw, quantity)."""
    draws = np.asarray(draws, float)
    error = az.mcse(xr.Dataset({"x": (("chain", "draw", "quantity"), draws[None])}))["x"].values
    np.testing.assert_array_less(np.abs(draws.mean(0) - expected), 4 * error)


@pytest.mark.parametrize(
    "maxent",
    [BINARY, FIXED, pytest.param(mp.solve(TASK, 5.0, "continuous"), marks=pytest.mark.slow)],
    ids=lambda maxent: maxent.gain_kind,
)
def test_forward_draws_are_exact(maxent):
    draws = Predictive(maxent.model(False, neurons=5000), num_samples=4)(jax.random.key(0))
    assert [draws[name].shape[1:] for name in "wIDQ"] == [(5000,), (5000, 3), (5000, 2), (5000,)]
    w, I, D, Q = (np.concatenate(np.array(draws[name], float)) for name in "wIDQ")
    patterns, probability, _ = oracles.mixture(maxent)
    for values, expected in [
        (np.column_stack([w, I]) ** 2, maxent.variance),
        (np.einsum("n,nc,na->nca", w, D, I), TASK.target),
        (Q, probability @ maxent.Q(patterns)),
    ]:
        assert np.abs(oracles.z_scores(values, expected)).max() < 4


def test_all_the_fixed_gains_are_used_in_order():
    network = handlers.seed(FIXED.model(False, neurons=4), 0)()
    np.testing.assert_array_equal(network["D"], FIXED.gains)


def test_the_program_does_not_grow_with_the_network():
    def length(neurons):
        return len(jax.make_jaxpr(handlers.seed(BINARY.model(False, neurons=neurons), 0))().eqns)

    assert length(10) == length(10_000)


@pytest.mark.parametrize("neurons", [0, 2.5, True])
def test_bad_numbers_of_neurons(neurons):
    with pytest.raises(mp.InputError, match="neurons must be a whole number"):
        BINARY.model(neurons=neurons)


@pytest.mark.parametrize("neurons", [None, 3])
def test_a_plate_around_the_model_is_refused(neurons):
    with pytest.raises(mp.InputError, match="neurons=N"), numpyro.plate("outer", 3):
        handlers.seed(BINARY.model(neurons=neurons), 0)()


def chain(kernel, draws):
    mcmc = MCMC(kernel, num_warmup=200, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("maxent", "neurons", "noise"),
    [
        (BINARY, 300, 8.0),
        pytest.param(BINARY, 300, 0.7, marks=pytest.mark.slow),
        pytest.param(FIXED, 3, 0.7, marks=pytest.mark.slow),
    ],
    ids=["broad", "sharp", "fixed"],
)
def test_grouped_moves_sample_the_exact_posterior(maxent, neurons, noise):
    """The data bear on a count of neurons, which is binomial, and on a second discrete site."""
    observed = 0.4 * neurons

    def model():
        D = maxent.model(neurons=neurons)()["D"]
        shift = numpyro.sample("shift", dist.Bernoulli(0.3))
        numpyro.sample("y", dist.Normal(D[:, 0].sum() + 2 * shift, noise), obs=observed)

    draws = chain(NetworkGibbs(model), 2000)
    D = draws["D"] if maxent is BINARY else maxent.gains[draws["row"]]
    patterns, probability, _ = oracles.mixture(maxent)
    on = probability @ patterns[:, 0]
    count, shift = np.array(list(itertools.product(range(neurons + 1), [0, 1]))).T
    weights = binom(neurons, on).pmf(count) * binom(1, 0.3).pmf(shift)
    weights *= norm(count + 2 * shift, noise).pdf(observed)
    both = count * (probability @ patterns.prod(1)) / on
    totals = D[..., 0].sum(1)
    assert_means(
        np.column_stack([totals, (totals - observed) ** 2, D.prod(2).sum(1), draws["shift"]]),
        np.average([count, (count - observed) ** 2, both, shift], 1, weights),
    )


def test_continuous_gains_have_the_normalised_density():
    maxent = mp.solve(TASK, 5.0, "continuous")
    D, probability, _ = oracles.mixture(maxent)
    density, model = probability / oracles.cube(2)[1], maxent.model(neurons=4)
    log_prob = jax.jit(lambda D: log_density(model, (), {}, {"D": D})[0])(D[::1000])
    assert log_prob == pytest.approx(np.log(density[::1000]).sum(), abs=1e-5)
