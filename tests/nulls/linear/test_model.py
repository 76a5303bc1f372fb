"""The model under stock NumPyro, with nothing of ours around it."""

import jax
import numpy as np
import numpyro
import oracles
import pytest
from numpyro.infer import MCMC, NUTS, DiscreteGibbs, DiscreteHMCGibbs
from numpyro.infer.util import log_density

import maxent_ppl as mp

MIXING = mp.Task([[1.0, 0.5], [-0.5, 1.0], [0.3, -0.8]])


def near_bound(task, gains, factor):
    return mp.solve(task, factor * mp.min_variance(task, gains), gains)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("task", "gains", "factor"),
    [
        (mp.input_selection(2), "binary", 1.000001),
        (mp.input_selection(1000), "binary", 1.001),
        (mp.input_selection(2), "continuous", 1.001),
        (MIXING, "binary", 1.001),
        (MIXING, "continuous", 1.001),
    ],
)
def test_the_potential_is_right_where_float32_cannot_resolve_the_gap(task, gains, factor, x64):
    maxent = near_bound(task, gains, factor)
    K, G = task.contexts, maxent.gamma / np.sqrt(4 * maxent.alpha * maxent.beta)[:, None]
    vertices = oracles.patterns(K) if K < 10 else np.tri(K)[498:503]
    inward = np.abs(vertices - 2.0 ** -np.arange(20, 20 - K, -1)) if gains == "continuous" else []
    for D in [*vertices, *inward]:
        gap = 1 - np.sum((G.astype(np.longdouble) @ D) ** 2)
        with jax.enable_x64(x64):
            value = jax.numpy.asarray(D, int if gains == "binary" else float)
            _, trace = log_density(maxent.model(), (), {}, {"D": value})
        potential = float(trace["potential"]["fn"].log_factor)
        assert potential == pytest.approx(float(-np.log(gap) / 2), abs=1e-5)


def test_one_continuous_gain_says_when_float32_is_too_coarse():
    model = numpyro.handlers.seed(near_bound(mp.input_selection(1), "continuous", 1.001).model(), 0)
    with jax.enable_x64(False), pytest.warns(mp.MaxEntWarning, match="float32"):
        model()


def test_the_weights_have_the_conditional_covariance():
    maxent = mp.solve(MIXING, output_variance=5.0, input_variance=[2.0, 3.0])
    D = np.array([1, 0, 1])

    def weights(noise):
        values = {"D": D, "w_noise": noise[0], "I_noise": noise[1:]}
        neuron = numpyro.handlers.substitute(maxent.model(marginalize=False), values)()
        return np.append(neuron["w"], neuron["I"])

    root = np.column_stack([weights(noise) for noise in np.eye(3)])
    np.testing.assert_allclose(root @ root.T, oracles.gaussians(maxent, D[None])[0][0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gains", "variance", "kernel"),
    [
        ("binary", 1.6, lambda m: DiscreteGibbs(m.model())),
        ("binary", 1.6, lambda m: DiscreteHMCGibbs(NUTS(m.model(marginalize=False)))),
        ("continuous", 3.5, lambda m: NUTS(m.model())),
    ],
)
def test_stock_mcmc(gains, variance, kernel):
    maxent = mp.solve(mp.input_selection(2), variance, gains)
    mcmc = MCMC(
        kernel(maxent),
        num_warmup=300,
        num_samples=8000,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    diagnosis = mp.diagnose(mcmc, maxent)
    assert diagnosis.ok, diagnosis
    D, p, _ = oracles.mixture(maxent)
    Q = diagnosis.table.loc["Q"]
    assert abs(Q["mean"] - p @ maxent.Q(D)) < 4 * Q["mcse"] < (p @ maxent.Q(D) - maxent.Q(D).mean())


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("neurons", [None, 2])
def test_one_model_serves_both_precisions_in_either_order(first, neurons):
    maxent = mp.solve(MIXING, 4.0)
    model, D = maxent.model(neurons=neurons), np.array([1, 0, 1])
    compiled = []  # JAX reuses an array's conversion for as long as these live
    for x64 in (first, not first):
        with jax.enable_x64(x64):
            compiled.append(jax.jit(lambda: numpyro.handlers.substitute(model, {"D": D})()["Q"]))
            Q = np.asarray(compiled[-1]())
        np.testing.assert_allclose(Q, maxent.Q(D), rtol=1e-14 if x64 else 1e-6)
