"""The ensemble against brute force, a closed form, stock NUTS and the infinite-width limit."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ensembles import TINY, TINY_TRIALS, products, tiny, tiny_layer, unit_columns
from numpyro.infer import MCMC, NUTS, init_to_value
from reference import ENSEMBLE
from scipy.optimize import brentq
from scipy.special import gammaln, ive
from scipy.stats import chi2

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.potential import Potential
from maxent_ppl.nulls.ensemble.samplers import exact
from maxent_ppl.nulls.ensemble.samplers.base import AdaptationState, KernelParameters


def mean_and_error(series):
    """Of (chains, draws, quantities)."""
    errors = [float(az.mcse(np.asarray(one))) for one in np.moveaxis(series, -1, 0)]
    return series.mean((0, 1)), np.array(errors)


def drawn_products(ensemble):
    series = np.array([products(**weights) for weights in ensemble.weights])
    return mean_and_error(series.reshape(ensemble.fit["posterior"].sizes["chain"], -1, 3))


def test_the_tiny_case_matches_brute_force():
    ensemble = tiny()
    assert ensemble.ok
    miss = abs(ensemble.information - ENSEMBLE["information"])
    assert miss < min(0.1, 3 * np.hypot(ensemble.information_error, 0.01))
    assert ensemble.multiplier == pytest.approx(ENSEMBLE["multiplier"], rel=0.1)
    means, errors = drawn_products(ensemble)
    np.testing.assert_array_less(np.abs(means - ENSEMBLE["means"]), 4 * errors)
    assert ensemble.curve["information"].is_monotonic_increasing
    assert ensemble.curve.iloc[-1]["level"] == pytest.approx(ensemble.level)


@pytest.mark.slow
@pytest.mark.calibration
def test_the_stated_error_covers_the_scatter_between_seeds():
    runs = [tiny(seed, effort=0.1) for seed in range(24)]
    misses = [(run.information - ENSEMBLE["information"]) / run.information_error for run in runs]
    assert chi2.ppf(1e-3, 24) / 2 < np.sum(np.square(misses)) < chi2.isf(1e-3, 24)
    assert all(run.ok for run in runs)


def von_mises_fisher(size, level):
    """For L = mean((w - t)²) with w and t on the sphere: λ, and the information."""
    cosine, order = 1 - level / 2, size / 2 - 1
    kappa = brentq(lambda k: ive(order + 1, k) / ive(order, k) - cosine, size / 4, 1e6)
    log_z = gammaln(size / 2) + order * np.log(2 / kappa) + np.log(ive(order, kappa)) + kappa
    return kappa / 2, kappa * cosine - log_z


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "level", "effort"),
    [(12, 0.3, 0.5), pytest.param(300, 0.01, 8, marks=pytest.mark.calibration)],
)
def test_a_linear_network_matches_its_closed_form(size, level, effort):
    """The chains are long enough for an error of 2%, without which a miss could hide in it."""
    target, start = unit_columns(np.random.default_rng(0), size, 2).T
    network = mp.CustomNetwork(lambda weights, u, key: u @ weights, start[:, None])
    trials = mp.Trials(np.eye(size), target)
    ensemble = mp.sample_ensemble(
        network, trials, 0, False, level, 0, method="exact", effort=effort
    )
    multiplier, information = von_mises_fisher(size, level)
    assert ensemble.ok
    assert ensemble.multiplier == pytest.approx(multiplier, rel=0.05)
    assert abs(ensemble.information - information) < 3 * ensemble.information_error
    assert ensemble.information_error < 0.02 * information
    looser = ensemble.curve[ensemble.curve["level"] < 1].iloc[0]
    assert looser["information"] == pytest.approx(von_mises_fisher(size, looser["level"])[1], 0.1)


@pytest.mark.parametrize(("multiplier", "evaluations"), [(0, 1), (1e-6, 5)])
def test_a_chain_with_no_task_runs_the_network_only_at_the_end_of_a_trajectory(
    multiplier, evaluations
):
    calls = []

    def counted(weights, inputs, key):
        jax.debug.callback(lambda _: calls.append(1), weights["w"])
        return inputs @ weights["w"]

    network = mp.CustomNetwork(counted, {"w": np.float32([[1], [2], [-1], [0.5]])})
    trials = mp.Trials(np.eye(4), np.ones((4, 1)))
    groups = find_groups(network.weights, network.roles(), Overrides())
    potential = jax.device_put(
        Potential.of(network, trials, groups, {"sum": lambda w: w["w"].sum()})
    )
    start = potential.spheres.point(groups.free(groups.weights))
    state = exact.ExactSampler(potential, np.zeros(1)).init(start, 0 * start)
    adaptation = AdaptationState(multiplier, np.zeros(1), 0.01, np.ones(1), None, None)
    jax.effects_barrier()
    calls.clear()
    end, info = exact.transition(
        potential, state, KernelParameters.of(adaptation), 5, 0.5, jax.random.key(0)
    )
    jax.effects_barrier()
    assert (info["gradients"], len(calls)) == (5, evaluations)
    assert end.loss != state.loss
    reached = np.asarray(potential.weights(end.position)["w"])
    assert float(end.loss) == pytest.approx(np.mean((reached - 1) ** 2), rel=1e-5)


def test_a_level_that_random_networks_reach_forces_nothing():
    ensemble = mp.sample_ensemble(tiny_layer(), TINY_TRIALS, effort=0.1, **TINY | {"level": 5})
    assert (ensemble.multiplier, ensemble.information, ensemble.ok) == (0, 0, True)
    assert "forces nothing" in str(ensemble)
    means, errors = drawn_products(ensemble)
    np.testing.assert_array_less(np.abs(means), 4 * errors)


@pytest.mark.slow
def test_a_level_within_reach_of_weighting_matches_brute_force():
    rng, inputs = np.random.default_rng(0), np.array(ENSEMBLE["inputs"])
    weights = unit_columns(rng, 8, 200_000, 3)
    outputs = np.mean(2 * weights[..., 2:] * np.tanh(weights[..., :2] @ inputs.T), 0)
    losses = np.mean((outputs - ENSEMBLE["targets"]) ** 2, 1)
    tilt = np.exp(-2 * losses)
    level = tilt @ losses / tilt.sum()
    ensemble = mp.sample_ensemble(tiny_layer(), TINY_TRIALS, effort=0.2, **TINY | {"level": level})
    assert ensemble.multiplier == pytest.approx(2, rel=0.1)
    expected = -2 * level - np.log(tilt.mean())
    assert abs(ensemble.information - expected) < 4 * ensemble.information_error < 0.1


def stock_nuts(model, draws=2000):
    kernel = NUTS(model, init_strategy=init_to_value(values=model.start))
    mcmc = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples(group_by_chain=True)


@pytest.mark.slow
def test_stock_nuts_on_the_model_agrees():
    samples = stock_nuts(tiny().model())
    theirs = mean_and_error(np.asarray(products(samples["incoming"], samples["outgoing"])))
    ours = drawn_products(tiny())
    np.testing.assert_array_less(np.abs(theirs[0] - ours[0]), 4 * np.hypot(theirs[1], ours[1]))


@pytest.mark.slow
def test_stock_nuts_agrees_with_dales_law_noise_and_a_matched_statistic():
    rng = np.random.default_rng(0)
    J = np.abs(rng.standard_normal((8, 8))) * np.repeat([0.3, -0.5], [5, 3]) * (1 - np.eye(8))
    rnn = mp.RNN(J, *rng.standard_normal((2, 8, 1)) * [[[1]], [[8]]], step_size=0.5, noise=0.05)
    inputs = rng.standard_normal((16, 5, 1))
    trials, match = mp.Trials(inputs, 0.3 * inputs.sum(1)), {"J⁴": fourth_moment}
    ensemble = mp.sample_ensemble(rnn, trials, 0, False, 0.1, 0, match, method="exact", effort=0.5)
    samples = stock_nuts(ensemble.model())

    def series(J, W, w):
        return np.stack([J[..., :5, 5:].mean((-1, -2)), (W * w).mean((-1, -2))], -1)

    names = "recurrent", "input_weights", "output_weights"
    theirs = mean_and_error(series(*(np.asarray(samples[name]) for name in names)))
    ours = np.array([series(*(weights[name] for name in names)) for weights in ensemble.weights])
    ours = mean_and_error(ours.reshape(4, -1, 2))
    np.testing.assert_array_less(np.abs(theirs[0] - ours[0]), 4 * np.hypot(theirs[1], ours[1]))
    assert samples["loss"].mean() == pytest.approx(0.1, rel=0.1)
    for drawn in ensemble.networks[::20]:
        np.testing.assert_array_equal(np.sign(drawn.recurrent), np.sign(J))


def fourth_moment(weights):
    return jnp.mean(weights["recurrent"] ** 4)


@pytest.mark.slow
def test_a_wide_layer_on_the_papers_task_approaches_the_infinite_one():
    rng, variances, tolerance = np.random.default_rng(0), np.array([2.0, 2, 2, 2]), 0.05
    stimuli, contexts = rng.uniform(-1, 1, (24, 2)), np.arange(24) % 2
    probes, targets = np.c_[stimuli, np.eye(2)[contexts]], stimuli[np.arange(24), contexts]
    limit = mp.solve_nonlinear(
        mp.Responses(probes, targets, "tanh"),
        incoming_variance=variances,
        outgoing_variance=16.0,
        tolerance=tolerance,
        progress=False,
    )

    def moments(incoming, outgoing):  # E[w I], and the selectivity E[w I H²]
        signal = outgoing * incoming[:, :2]
        return np.r_[signal.mean(0), np.mean(signal * incoming[:, :1:-1] ** 2, 0)]

    expected, information, misses = moments(**limit.sample(400_000).weights), {}, {}
    for neurons in (64, 512):
        weights = unit_columns(rng, neurons, 5) * np.sqrt([*variances, 16])
        layer = mp.Layer(weights[:, :4], weights[:, 4:], activation="tanh")
        level, trials = tolerance * np.mean(targets**2), mp.Trials(probes, targets)
        ensemble = mp.sample_ensemble(layer, trials, 0, False, level, 0, method="exact", effort=0.5)
        assert ensemble.ok
        found = np.mean([moments(**weights) for weights in ensemble.weights], 0)
        information[neurons] = ensemble.information, ensemble.information_error
        misses[neurons] = np.abs(found / expected - 1).max()
    assert misses[512] < min(misses[64], 0.05)
    # A finite layer also pays a constant for holding its function still, so compare the slope.
    (small, small_error), (large, large_error) = information.values()
    assert small / 64 > large / 512 > limit.information
    error = np.hypot(np.hypot(small_error, large_error) / 448, limit.information_error)
    assert abs((large - small) / 448 - limit.information) < 3 * error < 0.05 * limit.information
