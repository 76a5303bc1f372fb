import numpy as np
import oracles
import pytest
import reference
from scipy.optimize import minimize

import maxent_ppl as mp

MIXING = mp.Task([[1.0, 0.5], [-0.5, 1.0], [0.3, -0.8]])


def flipped(task):
    """The same problem with the last input's sign reversed, which hides its symmetry."""
    return mp.Task(task.target * np.append(np.ones(task.inputs - 1), -1))


@pytest.mark.parametrize("case", reference.GENERAL_BINARY)
def test_reference_values(case):
    variances = {name: case[name] for name in ("output_variance", "input_variance")}
    maxent = mp.solve(mp.Task(case["target"]), **variances)
    for name in ("alpha", "beta", "gamma"):
        np.testing.assert_allclose(getattr(maxent, name), case[name], rtol=case["rtol"])


@pytest.mark.parametrize(
    ("task", "gains", "rtol"),
    [
        (mp.input_selection(2), "binary", 1e-9),
        (mp.input_selection(9), "binary", 1e-9),
        (mp.Task.symmetric(5, 1.0, 0.5), "binary", 1e-9),
        (mp.Task.symmetric(4, 0.0, -1.0), "binary", 1e-9),
        (mp.Task.symmetric(3, 1.0, 1.0), "binary", 1e-9),
        (mp.Task.symmetric(3, 1.0, -0.5), "binary", 1e-9),
        (mp.input_selection(2), "continuous", 1e-8),
        (mp.Task.symmetric(3, 1.0, 0.6), "continuous", 1e-8),
    ],
)
def test_the_two_solvers_agree(task, gains, rtol):
    smallest = mp.min_variance(task, gains)
    assert mp.min_variance(flipped(task), gains) == pytest.approx(
        smallest, rel=1e-7 if gains == "binary" else 1e-4
    )
    fast, general = (mp.solve(t, 1.2 * smallest, gains) for t in (task, flipped(task)))
    assert (fast.symmetric, general.symmetric) == (True, False)
    np.testing.assert_allclose(np.abs(general.gamma), np.abs(fast.gamma), rtol=rtol, atol=rtol)
    assert general.entropy == pytest.approx(fast.entropy, rel=rtol)


def test_twenty_binary_contexts_are_exact():
    task = mp.input_selection(20)
    assert mp.solve(flipped(task), 3.0).alpha == pytest.approx(mp.solve(task, 3.0).alpha, 1e-10)


def test_one_variance_per_input():
    maxent = mp.solve(mp.input_selection(3), output_variance=3.0, input_variance=[2.0, 3.0, 5.0])
    assert oracles.constraint_error(maxent) < 1e-10
    with pytest.raises(AttributeError, match="Use gamma"):
        _ = maxent.s


def test_the_reported_quadrature_error_is_of_the_true_size():
    task = mp.input_selection(9)
    exact, rough = (mp.solve(t, 16.0, "continuous") for t in (task, flipped(task)))
    true_error = np.abs(np.abs(rough.gamma) - np.abs(exact.gamma)).max() / exact.gamma.max()
    assert true_error / 5 < rough.quadrature_error < 5 * true_error < 5e-3


def test_the_bound_is_the_optimal_design():
    D, T = oracles.patterns(3)[1:], MIXING.target

    def slack(x):
        return x[0] - np.diag(T.T @ np.linalg.solve((D.T * x[1:]) @ D, T))

    best = minimize(
        lambda x: x[0],
        np.append(20.0, np.full(7, 1 / 7)),
        bounds=[(1e-9, None)] * 8,
        constraints=[
            {"type": "ineq", "fun": slack},
            {"type": "eq", "fun": lambda x: x[1:].sum() - 1},
        ],
        tol=1e-12,
    )
    assert mp.min_variance(MIXING) ** 2 == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binary", "continuous", "fixed"])
def test_solutions_end_at_the_bound(kind):
    gains = np.random.default_rng(0).beta(4, 1, (200, 3)) if kind == "fixed" else kind
    smallest = mp.min_variance(MIXING, gains)
    assert mp.solve(MIXING, 1.001 * smallest, gains).residual < 1e-6
    assert oracles.constraint_error(mp.solve(MIXING, 1.5 * smallest, gains)) < 1e-8
    with pytest.raises(mp.NoSolutionError) as caught:
        mp.solve(MIXING, 0.999 * smallest, gains)
    assert caught.value.cause == ("not attained" if kind == "continuous" else "infeasible")
    with pytest.raises(mp.NoSolutionError, match="infeasible"):
        mp.solve(MIXING, 1e-6, gains)


def test_unequal_variances_are_told_the_factor_that_works():
    variances = {"output_variance": 1.0, "input_variance": np.array([0.5, 2.0])}
    with pytest.raises(mp.NoSolutionError, match="multiply every variance") as caught:
        mp.solve(MIXING, **variances)
    factor = 1.001 * caught.value.min_variance / np.sqrt(1.25)
    assert mp.solve(MIXING, **{name: factor * v for name, v in variances.items()}).residual < 1e-7


def test_fixed_gains_past_twenty_contexts():
    rng = np.random.default_rng(1)
    maxent = mp.solve(mp.Task(rng.normal(size=(40, 2))), 60.0, rng.random((500, 40)))
    assert oracles.constraint_error(maxent) < 1e-10


def test_gains_that_cannot_tell_contexts_apart():
    gains = np.repeat(np.linspace(0, 1, 50)[:, None], 2, axis=1)
    assert mp.min_variance(mp.input_selection(2), gains) == np.inf
    with pytest.raises(mp.NoSolutionError, match="at any variance"):
        mp.solve(mp.input_selection(2), 1e6, gains)
    assert oracles.constraint_error(mp.solve(mp.Task([[1, 2], [1, 2]]), 9.0, gains)) < 1e-10


@pytest.mark.parametrize("shape", [(2, 2), (2, 3)])
def test_no_task_gives_independent_gaussians(shape):
    maxent = mp.solve(mp.Task(np.zeros(shape)), 2.0)
    expected = (1 + shape[1]) / 2 * np.log(2 * np.pi * np.e * 2) + 2 * np.log(2)
    assert maxent.entropy == pytest.approx(expected)
    assert mp.min_variance(maxent.task) == 0


def test_a_gap_beyond_float64_is_refused_with_a_variance_that_works():
    task = mp.Task.symmetric(100, 1.0, 0.5)
    with pytest.raises(mp.ConvergenceError, match="float64") as caught:
        mp.solve(task, 8.0)
    assert mp.solve(task, float(str(caught.value).split()[-3])).residual < 1e-9


def test_sizes_past_the_limits():
    with pytest.raises(mp.InputError, match="limit of 20"):
        mp.solve(mp.Task(np.ones((21, 2))), 5.0)
    with pytest.raises(mp.InputError, match="4,096 couplings"):
        mp.solve(mp.Task(np.ones((3, 2000))), 5.0)
