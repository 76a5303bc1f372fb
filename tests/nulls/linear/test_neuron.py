import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, log_likelihood
from scipy.special import comb
from scipy.stats import multivariate_normal

import maxent_ppl as mp

SELECTION = mp.input_selection(2)
MIXING = mp.Task([[1.0, 0.5], [-0.5, 1.0]])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


CASES = [
    (SELECTION, "binary"),
    slow(MIXING, "continuous"),
    slow(MIXING, "binary"),
    slow(SELECTION, "continuous"),
]


def vectors(maxent, count=3):
    """Neurons that both precisions hold exactly."""
    drawn = maxent.sample(count, seed=0)
    rows = np.column_stack([drawn.output_weights, drawn.input_weights, drawn.gains])
    return rows.astype(np.float32).astype(float)


def solved_log_prob(task, variance, gains, x):
    w, I, D = np.split(x, [1, 1 + task.inputs], axis=-1)
    return mp.solve(task, variance, gains).log_prob(w[..., 0], I, D)


@pytest.mark.parametrize(
    ("task", "gains"),
    [
        *CASES,
        slow(mp.input_selection(1000), "binary"),
        slow(mp.Task.symmetric(3, 1.0, 1.0), "binary"),
    ],
    ids=repr,
)
def test_value_and_gradient_are_those_of_solve_in_both_precisions(task, gains):
    bound = mp.min_variance(task, gains)
    variances = np.float32(bound * np.array([1.001, 1.05, 2, 50, 1e6])).astype(float)
    x = np.array([vectors(mp.solve(task, v, gains), 1)[0] for v in variances])
    steps = 2e-3 * (variances - bound)
    around = np.array(
        [
            [solved_log_prob(task, v + k * step, gains, row) for k in range(-2, 3)]
            for v, step, row in zip(variances, steps, x, strict=True)
        ]
    )
    slope = around @ [1, -8, 0, 8, -1] / (12 * steps)

    def log_prob(variance, x):
        return mp.MaxEntNeuron(task, variance, gains).log_prob(x)

    for x64, tolerance, slope_tolerance in [(False, 3e-6, 1e-3), (True, 1e-9, 1e-5)]:
        with jax.enable_x64(x64):
            both = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))(variances.copy(), x.copy())
        np.testing.assert_allclose(both[0], around[:, 2], rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(both[1], slope, rtol=slope_tolerance)


def test_density_is_a_normalised_mixture_of_gaussians():
    D, probability, covariance = oracles.mixture(mp.solve(SELECTION, 1.6))
    weights = np.array([0.7, -1.2, 0.4])
    exact = probability * [multivariate_normal(cov=c).pdf(weights) for c in covariance]
    log_prob = mp.MaxEntNeuron(SELECTION, 1.6).log_prob(np.hstack([np.tile(weights, (4, 1)), D]))
    np.testing.assert_allclose(np.exp(log_prob), exact, rtol=1e-5)


@pytest.mark.slow
def test_second_derivative():
    x, step = vectors(mp.solve(SELECTION, 2.0), 1)[0], 1e-3
    around = [solved_log_prob(SELECTION, 2 + k * step, "binary", x) for k in (-1, 0, 1)]
    curvature = jax.jit(jax.hessian(lambda v: mp.MaxEntNeuron(SELECTION, v).log_prob(x)))(2.0)
    assert curvature == pytest.approx(np.diff(around, 2)[0] / step**2, rel=1e-3)


@pytest.mark.parametrize(
    ("task", "gains"), [*CASES, slow(mp.Task(np.zeros((2, 1))), "binary")], ids=repr
)
def test_draws_have_the_exact_moments(task, gains):
    variances = (mp.min_variance(task, gains) or 1.0) * np.array([1.1, 3.0])
    neuron = mp.MaxEntNeuron(task, variances, gains)
    draws = np.array(neuron.sample(jax.random.key(0), (40_000,)), float)
    assert neuron.support(draws).all()
    for variance, x in zip(variances, draws.swapaxes(0, 1), strict=True):
        w, I, D = neuron.split(x)
        patterns, probability, _ = oracles.mixture(mp.solve(task, variance, gains))
        for values, expected in [
            (x[:, : 1 + task.inputs] ** 2, variance),
            (np.einsum("n,nc,na->nca", w, D, I), task.target),
            (D[:, :, None] * D[:, None], (patterns.T * probability) @ patterns),
        ]:
            assert np.abs(oracles.z_scores(values, expected)).max() < 4


@pytest.mark.parametrize(("task", "gains"), CASES[:2], ids=repr)
def test_no_solution_has_no_density_and_a_finite_gradient(task, gains):
    bound = mp.min_variance(task, gains)
    variances = np.array([-1.0, 0.0, bound / 2, 0.999 * bound, bound, np.inf])
    x = vectors(mp.solve(task, 2 * bound, gains), 1)[0]
    both = jax.value_and_grad(lambda v, x: mp.MaxEntNeuron(task, v, gains).log_prob(x), (0, 1))
    value, gradients = jax.jit(jax.vmap(both, (0, None)))(variances, x)
    assert np.isneginf(value).all()
    assert not any(np.any(gradient) for gradient in gradients)
    with pytest.raises(mp.NoSolutionError, match="smallest variance"):
        mp.MaxEntNeuron(task, 0.999 * bound, gains).sample(jax.random.key(0))


def test_gains_outside_the_support_have_no_density():
    x = np.array([[1, 1, 1, 0.5, 1], [1, 1, 1, 0, 2], [1, 1, 1, -1, 0], [1, 1, 1, 0, 1]])
    log_prob = mp.MaxEntNeuron(SELECTION, 2.0).log_prob(x)
    np.testing.assert_array_equal(np.isneginf(log_prob), [True, True, True, False])


@pytest.mark.slow
def test_a_solution_that_float64_cannot_resolve_is_not_called_impossible():
    task = mp.Task.symmetric(100, 1.0, 0.5)
    x = vectors(mp.solve(task, 50.0), 1)[0]
    log_prob = mp.MaxEntNeuron(task, [1.0, 3.0, 50.0]).log_prob(x)
    np.testing.assert_allclose(
        log_prob, [-np.inf, np.nan, solved_log_prob(task, 50.0, "binary", x)], rtol=1e-5
    )
    with pytest.raises(mp.ConvergenceError):
        mp.MaxEntNeuron(task, 3.0).sample(jax.random.key(0))


@pytest.mark.slow
def test_the_constraints_hold_where_the_smallest_gap_widens_again():
    """By sums over the count of ones, with the exponent read off the log density."""
    K, variance = 20, 3.5
    ones = np.tri(K + 1, K, -1)
    with jax.enable_x64(True):
        neuron = mp.MaxEntNeuron(mp.Task.symmetric(K, 1.0, 0.5), variance)

        def log_prob(weights, D):
            return neuron.log_prob(jnp.append(weights, D))

        precision = -np.array(jax.vmap(jax.hessian(log_prob), (None, 0))(np.zeros(K + 1), ones))
        peak = np.array(jax.vmap(log_prob, (None, 0))(np.zeros(K + 1), ones))
    mass = np.exp(peak) * np.linalg.det(precision / (2 * np.pi)) ** -0.5
    mass *= comb(K, np.arange(K + 1))
    covariance = np.linalg.inv(precision)
    assert mass.sum() == pytest.approx(1)
    assert mass @ covariance[:, 0, 0] == pytest.approx(variance)
    assert mass @ np.einsum("naa->n", covariance[:, 1:, 1:]) == pytest.approx(K * variance)
    coupling = np.einsum("n,nc,na->ca", mass, ones, covariance[:, 0, 1:])
    assert (np.trace(coupling), coupling.sum()) == pytest.approx((K, K * (K + 1) / 2))


def test_plates_observations_and_predictions():
    def model(x=None):
        with numpyro.plate("group", 2):
            variance = numpyro.sample("variance", dist.Uniform(2.0, 3.0))
            with numpyro.plate("neuron", 3):
                numpyro.sample("x", mp.MaxEntNeuron(SELECTION, variance), obs=x)

    draws = {"variance": np.array([[2.0, 3.0], [2.5, 1.0]])}
    x = Predictive(model, draws)(jax.random.key(0))["x"]
    assert x.shape == (2, 3, 2, 5)
    np.testing.assert_array_equal(np.isnan(x).any((1, 3)), [[False, False], [False, True]])
    x = np.array(x[0])
    pointwise = log_likelihood(model, draws, x)["x"]
    np.testing.assert_allclose(
        pointwise[0, :, 1], solved_log_prob(SELECTION, 3.0, "binary", x[:, 1]), rtol=1e-5
    )


def test_it_is_a_pytree_and_serves_both_precisions_in_turn():
    x = vectors(mp.solve(SELECTION, 2.0))
    exact = np.array([solved_log_prob(SELECTION, v, "binary", x) for v in (2.0, 3.0)])
    neuron = pickle.loads(pickle.dumps(mp.MaxEntNeuron(SELECTION, [2.0, 3.0])))
    built = jax.vmap(lambda v: mp.MaxEntNeuron(SELECTION, v))(jnp.array([2.0, 3.0]))
    np.testing.assert_allclose(jax.jit(jax.vmap(lambda d: d.log_prob(x)))(built), exact, rtol=1e-5)
    kept = jax.jit(lambda: neuron.log_prob(x[:, None]))
    np.testing.assert_allclose(kept().T, exact, rtol=1e-5)
    with jax.enable_x64(True):
        np.testing.assert_allclose(neuron.log_prob(x[:, None]).T, exact, rtol=1e-10)


@pytest.mark.slow
def test_a_latent_neuron_with_continuous_gains_is_sampled():
    maxent = mp.solve(SELECTION, 5.0, "continuous")
    neuron = mp.MaxEntNeuron(SELECTION, 5.0, "continuous")

    def model():
        w, I, D = neuron.split(numpyro.sample("x", neuron))
        for name, value in {"w": w, "I": I, "D": D}.items():
            numpyro.deterministic(name, value)

    fit = mp.run_mcmc(model, draws=3000, target_accept=0.9, progress=False)
    assert (diagnosis := mp.diagnose(fit, maxent)).ok, diagnosis


def test_a_latent_neuron_with_binary_gains_is_refused_by_name():
    def model():
        with numpyro.plate("neuron", 3):
            numpyro.sample("cells", mp.MaxEntNeuron(SELECTION, 2.0))

    with pytest.raises(mp.InputError, match="'cells'.*MaxEntNeuron"):
        MCMC(NUTS(model), num_warmup=1, num_samples=1).run(jax.random.key(0))
    with pytest.raises(mp.InputError, match="'cells'.*MaxEntNeuron"):
        mp.run_mcmc(model, progress=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(2), 2.0), "must be a Task"),
        ((SELECTION, np.nan), "variance has 1 NaN"),
        ((SELECTION, 2.0, "relu"), "Unknown gains"),
        ((SELECTION, 2.0, np.eye(2)), "hold gains fixed"),
        ((mp.Task(np.tri(11)), 2.0), "up to 10 contexts"),
        ((mp.Task(np.tri(5)), 2.0, "continuous"), "up to 4 contexts"),
        ((mp.Task(np.ones((2, 65))), 2.0), "128 couplings"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mp.InputError, match=message):
        mp.MaxEntNeuron(*arguments)


def test_a_vector_of_the_wrong_length_is_refused():
    with pytest.raises(mp.InputError, match="vector of 5 numbers"):
        mp.MaxEntNeuron(SELECTION, 2.0).log_prob(np.zeros((5, 3)))
