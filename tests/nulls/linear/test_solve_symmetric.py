import pickle

import jax
import numpy as np
import oracles
import pytest
import reference
from scipy import integrate

import maxent_ppl as mp

GAINS = ("binary", "continuous")


def solve(contexts, variance, gains="binary"):
    return mp.solve(mp.input_selection(contexts), variance, gains)


def bound(contexts, gains="binary"):
    return mp.min_variance(mp.input_selection(contexts), gains)


@pytest.mark.parametrize(
    ("gains", "row"),
    [("binary", row) for row in reference.BINARY]
    + [("continuous", row) for row in reference.CONTINUOUS],
)
def test_reference_multipliers(gains, row):
    contexts, variance, *expected, rtol = row
    m = solve(contexts, variance, gains)
    np.testing.assert_allclose([m.alpha, m.beta[0], m.s, m.t, m.entropy], expected, rtol=rtol)


@pytest.mark.parametrize(
    ("gains", "row"),
    [("binary", row) for row in reference.BINARY_BOUNDS]
    + [("continuous", row) for row in reference.CONTINUOUS_BOUNDS],
)
def test_reference_bounds(gains, row):
    contexts, squared, rtol = row
    assert bound(contexts, gains) ** 2 == pytest.approx(squared, rel=rtol)


@pytest.mark.parametrize("K", [1, 3, 4, 5, 6, 99, 1000, 9999, 10_000])
def test_binary_bound_has_its_closed_form(K):
    expected = 4 * K**2 / (K + 1) ** 2 if K % 2 else 4 * (K**2 - 2 * K + 2) / K**2
    assert bound(K) ** 2 == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("K", [1, 2, 3, 4, 17, 100, 1000, 9999, 10_000])
def test_binary_constraints_hold_at_fifty_digits(K):
    for variance in (1.001 * bound(K), 1.1 * bound(K), 1e6):
        maxent = solve(K, variance)
        error = oracles.selection_error_in_decimals(maxent)
        assert error < 1e-9
        assert maxent.residual == pytest.approx(error, abs=2e-11)


@pytest.mark.parametrize("K", [*range(1, 27), 50, 1000])
def test_continuous_gains_solve_over_the_whole_range(K):
    for variance in (1.001 * bound(K, "continuous"), 2 * bound(K, "continuous"), 1e6):
        assert solve(K, variance, "continuous").residual < 1e-6


@pytest.mark.parametrize("K", [1, 2, 3, 5])
def test_continuous_constraints_hold_under_another_rule(K):
    maxent = solve(K, 1.4 * bound(K, "continuous"), "continuous")
    assert oracles.constraint_error(maxent) < 1e-6


def test_two_continuous_gains_near_the_bound_by_adaptive_quadrature():
    m = solve(2, 1.001 * bound(2, "continuous"), "continuous")
    G = m.gamma / np.sqrt(4 * m.alpha * m.beta[0])

    def integral(function):
        def integrand(u):  # D = (1 - u⁴, v⁴) crowds toward the singular vertex
            D = np.column_stack([1 - u[:, 0] ** 4, u[:, 1] ** 4])
            gap = 1 - ((D @ G.T) ** 2).sum(1)
            return function(D, gap) * gap**-0.5 * (D[:, 0] > D[:, 1]) * (u**3).prod(1)

        def triangle(x):  # the half with D1 > D2; the other is its mirror image
            top = (1 - x[:, 0] ** 4) ** 0.25
            return integrand(np.column_stack([x[:, 0], x[:, 1] * top])) * top

        return integrate.cubature(triangle, [0, 0], [1, 1], rtol=1e-9).estimate

    Z = integral(lambda D, gap: 1)
    assert integral(lambda D, gap: 1 / gap) / Z / (2 * m.alpha) == pytest.approx(m.variance, 1e-6)
    trace = integral(lambda D, gap: (D * (D @ m.gamma)).sum(1) / gap) / Z
    assert trace / (8 * m.alpha * m.beta[0]) == pytest.approx(1, 1e-6)


@pytest.mark.parametrize("K", [10, 23, 24, 200, 1000])
def test_many_continuous_gains_by_the_laplace_transform(K):
    """E[gap^-ν] = ∫ τ^(ν-1) E[exp(-τ gap)] dτ / Γ(ν), with (ΣD - K/2)² linearised."""
    m = solve(K, 1.2 * bound(K, "continuous"), "continuous")
    p, q = np.array([m.s, m.t]) ** 2 / (4 * m.alpha * m.beta[0])
    d, d_weight = (part / 2 for part in np.polynomial.legendre.leggauss(60))
    xi, xi_weight = np.polynomial.hermite_e.hermegauss(80)

    def transform(tau):
        field = tau * q + 1j * xi[:, None] * np.sqrt(2 * tau * (p - q) / K)
        one = np.exp(tau * (p * d**2 + q / 4 - 1 / K) + field * d) @ d_weight
        return (one**K @ xi_weight).real

    Z, moment = (integrate.quad(lambda r, k=k: r**k * transform(r * r), 0, 9)[0] for k in (0, 2))
    assert 2 * moment / Z / (2 * m.alpha) == pytest.approx(m.variance, rel=1e-6)


@pytest.mark.parametrize("gains", GAINS)
def test_only_the_product_of_the_variances_matters(gains):
    equal = solve(3, 8.0, gains)
    unequal = mp.solve(equal.task, gains=gains, output_variance=32.0, input_variance=2.0)
    np.testing.assert_allclose([unequal.s, unequal.t], [equal.s, equal.t], rtol=1e-10)
    np.testing.assert_allclose(unequal.populations(), equal.populations(), atol=1e-10)
    assert oracles.constraint_error(unequal) < 1e-6


@pytest.mark.parametrize(
    ("variance", "gains", "cause", "smallest"),
    [
        (1.3, "binary", "infeasible", "1.366025"),
        (1.3, "continuous", "infeasible", "3.088161"),
        (3.0, "continuous", "not attained", "3.088161"),
    ],
)
def test_no_solution_names_its_cause_and_the_smallest_variance(variance, gains, cause, smallest):
    with pytest.raises(mp.NoSolutionError, match=f"{cause}.*{smallest}") as caught:
        solve(2, variance, gains)
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, ValueError)
    assert (error.cause, error.min_variance) == (cause, bound(2, gains))


@pytest.mark.parametrize("gains", GAINS)
@pytest.mark.parametrize("K", [1, 2, 3, 10, 1000])
def test_next_to_the_bound_it_is_right_or_refuses(K, gains):
    smallest = bound(K, gains)
    for factor in (0.999, 1 - 1e-9):
        with pytest.raises(mp.NoSolutionError):
            solve(K, factor * smallest, gains)
    for factor in (1 + 1e-5, 1 + 1e-8, 1 + 1e-11):
        try:
            maxent = solve(K, factor * smallest, gains)
        except mp.ConvergenceError:
            continue
        error = (
            oracles.selection_error_in_decimals(maxent) if gains == "binary" else maxent.residual
        )
        assert error < (1.1e-9 if gains == "binary" else 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variance": float("nan")}, "finite number above 0"),
        ({"variance": 0}, "finite number above 0"),
        ({"variance": -1.0}, "finite number above 0"),
        ({"variance": "2"}, "finite number above 0"),
        ({"variance": 1e300}, "Rescale"),
        ({}, "either variance"),
        ({"variance": 2, "output_variance": 2}, "either variance"),
        ({"output_variance": 2, "input_variance": [1, 2, 3]}, "inputs=2"),
        ({"output_variance": 2, "input_variance": [1, -2]}, "input_variance"),
        ({"variance": 2, "gains": "ternary"}, "'binary', 'continuous'"),
        ({"variance": 2, "gains": [[0.5, 1.5]]}, r"in \[0, 1\]"),
        ({"variance": 2, "gains": [[0.0, 0.0]]}, "Every gain is 0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mp.InputError, match=message):
        mp.solve(mp.input_selection(2), **arguments)


def test_a_gradient_is_refused_rather_than_zero():
    with pytest.raises(mp.InputError, match="cannot be differentiated"):
        jax.grad(lambda variance: solve(2, variance).alpha)(2.0)
