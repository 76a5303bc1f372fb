import copy
import dataclasses
import tracemalloc

import numpy as np
import oracles
import pytest
from scipy.stats import multivariate_normal

import maxent_ppl as mp

MIXING = mp.Task([[1.0, 0.5], [-0.5, 1.0], [0.3, -0.8]])
CASES = {
    "one context": (mp.input_selection(1), 2.0, "binary"),
    "two binary": (mp.input_selection(2), 2.0, "binary"),
    "three binary": (mp.input_selection(3), 2.0, "binary"),
    "six binary": (mp.Task.symmetric(6, 1.0, 0.1), 2.5, "binary"),
    "two continuous": (mp.input_selection(2), 5.0, "continuous"),
    "three continuous": (mp.input_selection(3), 9.0, "continuous"),
    "mixing binary": (MIXING, 3.0, "binary"),
    "mixing continuous": (MIXING, 12.0, "continuous"),
    "mixing fixed": (MIXING, 9.0, np.random.default_rng(0).random((60, 3))),
}


@pytest.fixture(scope="module", params=CASES)
def maxent(request):
    return mp.solve(*CASES[request.param])


def test_covariance_inverts_the_precision(maxent):
    D, _, expected = oracles.mixture(maxent, order=2)
    np.testing.assert_allclose(maxent.covariance(D), expected, atol=1e-10)
    np.testing.assert_allclose(maxent.covariance(D[-1]), expected[-1], atol=1e-10)


def test_log_prob_and_entropy_are_those_of_the_normalised_mixture(maxent):
    D, p, covariance = oracles.mixture(maxent)
    density = np.ones(len(D)) if maxent.gain_kind == "fixed" else p
    if maxent.gain_kind == "continuous":
        density = p / oracles.cube(maxent.contexts)[1]
    gaussian = np.linalg.slogdet(2 * np.pi * np.e * covariance)[1] / 2
    assert maxent.entropy == pytest.approx(p @ (gaussian - np.log(density)), rel=1e-9)
    rng = np.random.default_rng(0)
    for row in rng.integers(len(D), size=5):
        x = rng.normal(size=1 + maxent.inputs)
        expected = np.log(density[row]) + multivariate_normal(cov=covariance[row]).logpdf(x)
        assert maxent.log_prob(x[0], x[1:], D[row]) == pytest.approx(expected, rel=1e-9)


def test_log_prob_outside_the_support():
    binary, continuous = (mp.solve(*CASES[name]) for name in ("two binary", "two continuous"))
    D = [[0, 1], [0.5, 1], [0, 1.5]]
    assert np.isfinite(binary.log_prob(1.0, [0, 0], D)).tolist() == [True, False, False]
    assert np.isfinite(continuous.log_prob(1.0, [0, 0], D)).tolist() == [True, True, False]


@pytest.mark.parametrize("last_first", [False, True])
@pytest.mark.parametrize("conditions", [1, 2])
def test_populations_by_brute_force(maxent, conditions, last_first):
    by = list(range(maxent.contexts))[:: -1 if last_first else 1][:conditions]
    inputs = list(range(maxent.inputs))[:4]
    table = maxent.populations(by, inputs=inputs)
    D, p, covariance = oracles.mixture(maxent)
    for label, row in table.iterrows():
        members = ((D[:, by] > 0.5) == [int(on) for on in label[1:-1].split(",")]).all(1)
        pooled = np.average(covariance[members], axis=0, weights=p[members])
        variance = np.diag(pooled)
        correlation = pooled / np.sqrt(np.outer(variance, variance))
        expected = {"fraction": p[members].sum()}
        for a in inputs:
            expected[f"corr_w_I{a + 1}"] = correlation[0, 1 + a]
            expected |= {f"corr_I{b + 1}_I{a + 1}": correlation[1 + b, 1 + a] for b in range(a)}
            if maxent.inputs > 1:
                others = np.delete(variance[1:], a).mean()
                expected[f"selectivity_I{a + 1}"] = (variance[1 + a] - others) / (
                    variance[1 + a] + others
                )
        assert row.to_dict() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("K", [7, 24, 26, 300])
def test_populations_of_many_continuous_gains_add_up_to_the_constraints(K):
    maxent = mp.solve(mp.input_selection(K), np.sqrt(30 * K), "continuous")
    moments = maxent.population_moments()
    pooled = np.average(moments.covariance, axis=0, weights=moments.fraction)
    np.testing.assert_allclose(np.diag(pooled), maxent.variance, rtol=1e-6)


def test_an_empty_population_says_so():
    gains = np.random.default_rng(0).uniform(0.6, 1, (50, 2))
    table = mp.solve(mp.input_selection(2), 30.0, gains).populations()
    assert table["note"].tolist() == ["empty", "empty", "empty", ""]


def test_no_square_array_is_built_at_large_k():
    tracemalloc.start()
    maxent = mp.solve(mp.input_selection(10_000), 3.0)
    network = maxent.sample(5)
    maxent.populations()
    maxent.log_prob(network.output_weights, network.input_weights, network.gains)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10_000**2 / 20


def test_it_is_immutable(maxent):
    with pytest.raises(dataclasses.FrozenInstanceError):
        maxent.alpha = 1.0
    with pytest.raises(ValueError, match="read-only"):
        maxent.beta[0] = 1.0
    with pytest.raises(ValueError, match="read-only"):
        copy.deepcopy(maxent).beta[0] = 1.0


def test_the_residual_is_measured_from_the_multipliers(maxent):
    wrong = dataclasses.replace(maxent, alpha=1.01 * maxent.alpha)
    assert wrong.residual == pytest.approx(oracles.constraint_error(wrong), rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.covariance([0, 1, 1]), "last axis must be 2"),
        (lambda m: m.covariance([0, 2]), r"in \[0, 1\]"),
        (lambda m: m.log_prob([1, 2, 3], np.ones((2, 2)), [0, 1]), "same neurons"),
        (lambda m: m.populations(by=2), "from 0 to 1"),
        (lambda m: m.populations(by=(0, 0)), "distinct"),
        (lambda m: m.populations(split=1.0), "split"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(mp.InputError, match=message):
        call(mp.solve(*CASES["two binary"]))


def test_information_is_the_divergence_from_independent_weights(maxent):
    network = maxent.sample(20_000)
    w, I, D = network.output_weights, network.input_weights, network.gains
    variances = np.append(maxent.output_variance, maxent.input_variance)
    reference = multivariate_normal(cov=np.diag(variances)).logpdf(np.column_stack([w, I]))
    if maxent.gain_kind == "binary":
        reference += np.log(0.5**maxent.contexts)
    assert abs(oracles.z_scores(maxent.log_prob(w, I, D) - reference, maxent.information)) < 4
