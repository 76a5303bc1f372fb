"""`solve_nonlinear` against independent solutions."""

import numpy as np
import pytest
from grid_solution import disc
from reference import NONLINEAR
from solved import (
    CASES,
    CURVE,
    PROBES,
    STIMULI,
    for_responses,
    for_task,
    fresh_responses,
    on_grid,
    solve,
    solved,
)

import maxent_ppl as mp

slow = pytest.mark.slow
REFERENCES = list(zip(["parabola", "two outputs"], NONLINEAR, strict=True))
ON_GRID = [
    *("relu", "pressed relu", "confined", "two outputs"),
    *(pytest.param(name, marks=slow) for name in ("erf", "softplus", "sigmoid", "rectified-tanh")),
]


def mass_on_grid(maxent):
    x, areas = disc(maxent.incoming_variance, maxent.bound)
    return x, np.exp(maxent.log_prob(x)) * areas


def assert_same_information(one, other):
    error = np.hypot(one.information_error, other.information_error)
    assert one.information == pytest.approx(other.information, abs=4 * error)


@pytest.mark.parametrize(("name", "expected"), REFERENCES)
def test_the_reference_cases(name, expected):
    maxent = solved(name)
    allowed = 4 * maxent.information_error + 1e-3
    assert allowed < 0.02
    assert maxent.entropy == pytest.approx(expected["entropy"], abs=allowed)
    assert maxent.information == pytest.approx(expected["information"], abs=allowed)
    np.testing.assert_allclose(maxent.alpha, expected["alpha"], rtol=0.05)
    np.testing.assert_allclose(maxent.beta, expected["beta"], rtol=0.05)
    x, mass = mass_on_grid(maxent)
    products = (mass * maxent.outgoing_mean(x).T) @ x
    # The solver averages until second moments are good to 0.003 of the variances.
    scales = np.sqrt(np.outer(maxent.outgoing_variance, maxent.incoming_variance))
    assert (np.abs(products - expected["outgoing_times_incoming"]) < 4 * 0.003 * scales).all()
    np.testing.assert_allclose(mass @ x**4, expected["incoming_fourth_moment"], rtol=0.05)
    assert mass @ x.prod(1) == pytest.approx(expected["incoming_product"], abs=0.05)


@slow
@pytest.mark.parametrize(("name", "expected"), REFERENCES)
def test_the_grid_solution_itself_meets_the_reference(name, expected):
    assert on_grid(name).entropy == pytest.approx(expected["entropy"], abs=2e-3)


@pytest.mark.parametrize("name", ON_GRID)
def test_entropy_and_moments_agree_with_a_grid(name):
    maxent, exact = solved(name), on_grid(name)
    assert maxent.information_error < 0.01
    assert maxent.entropy == pytest.approx(exact.entropy, abs=4 * maxent.information_error)
    x, mass = mass_on_grid(maxent)
    assert mass.sum() == pytest.approx(1, abs=4 * maxent.information_error)
    mass, mean = mass / mass.sum(), maxent.outgoing_mean(x)
    # The divergence from the exact distribution bounds the error of every moment at once.
    ratio = maxent.alpha / exact.alpha
    given_x = (mean - exact.mean) ** 2 @ maxent.alpha + np.sum(ratio - 1 - np.log(ratio)) / 2
    assert exact.mass @ (np.log((exact.mass + 1e-300) / (mass + 1e-300)) + given_x) < 0.003
    squares = np.append(mass @ mean**2 + 0.5 / maxent.alpha, mass @ x**2)
    table = maxent.verification.iloc[len(maxent.alpha) :]
    assert (np.abs(squares - table["target"]) < 4 * table["mcse"]).all()


def test_a_target_that_is_barely_within_reach_is_solved():
    maxent, exact = solved("strained relu"), on_grid("strained relu")
    assert maxent.entropy == pytest.approx(exact.entropy, abs=4 * maxent.information_error)
    assert maxent.information_error < 0.01


def test_the_joint_density_integrates_to_the_marginal():
    maxent, x, axis = solved("two outputs"), np.array([0.7, -1.1]), np.linspace(-12, 12, 121)
    w = np.stack(np.meshgrid(axis, axis), axis=-1)
    total = np.exp(maxent.log_prob(x, w)).sum() * 0.2**2
    assert np.log(total) == pytest.approx(maxent.log_prob(x), abs=1e-6)


@slow
@pytest.mark.parametrize(
    "name", ["parabola", pytest.param("pressed relu", marks=pytest.mark.calibration)]
)
def test_stated_errors_are_honest_across_seeds(name):
    """Each result is scored against the truth: the grid's entropy, and its own exact moments."""
    scores = []
    for seed in range(1, 13):
        maxent = solve(CASES[name], seed=seed, particles=1024)
        x, mass = mass_on_grid(maxent)
        mass, mean, responses = mass / mass.sum(), maxent.outgoing_mean(x), maxent.responses
        found = mp.Layer(x, len(x) * mass[:, None] * mean, maxent.activation)(responses.probes)
        error = np.sum((found - responses.targets) ** 2) / np.sum(responses.targets**2)
        true = [error, *(mass @ mean**2 + 0.5 / maxent.alpha), *(mass @ x**2)]
        target, measured, mcse = maxent.verification.to_numpy().T
        entropy = (maxent.entropy - on_grid(name).entropy) / maxent.information_error
        scores.append([entropy, *((measured - true) / mcse), *((measured - target) / mcse)])
    typical = np.sqrt(np.mean(np.square(scores), axis=0))
    assert typical.max() < 1.75  # twelve normal scores exceed this with probability 0.0003
    assert typical.min() > 0.2


@slow
def test_a_task_is_done_on_fresh_stimuli():
    maxent = solved("task")
    fresh, misses = fresh_responses(maxent, 100), []
    for seed in range(8):
        misses.append((maxent.sample(5000, seed)(fresh.probes) - fresh.targets).ravel())
    # Products of different samples' misses are free of their noise.
    products = np.array(misses) @ np.array(misses).T / np.sum(fresh.targets**2)
    _, measured, mcse = maxent.verification.loc["error[0]"]
    noise = np.std([np.delete(row, i).mean() for i, row in enumerate(products)]) * 2 / np.sqrt(7)
    error = products[np.triu_indices(8, 1)].mean()
    assert error == pytest.approx(maxent.tolerance, abs=4 * np.hypot(mcse, noise))
    assert measured == pytest.approx(maxent.tolerance, abs=4 * mcse)
    assert 4 * np.hypot(mcse, noise) < 2 * maxent.tolerance


@slow
def test_symmetry_changes_only_the_speed():
    nearly = solve(CASES["task"], input_variance=[5, 5 + 1e-9])
    assert nearly.solution.density.problem.orbits.shifts == 1
    assert_same_information(nearly, solved("task"))


@slow
def test_small_stimuli_give_the_linear_solution_with_binary_gains():
    """A tolerance of 1e-4 lets the couplings fall short by a hundredth."""
    variances = {"output_variance": 3, "input_variance": 3, "context_variance": 1e4}
    maxent = solve(for_task(mp.input_selection(2), **variances), tolerance=1e-4, particles=None)
    linear = mp.solve(mp.Task.symmetric(2, 0.99), 3.0)
    information = 1.5 * np.log(2 * np.pi * np.e * 3) + 2 * np.log(2) - linear.entropy
    assert maxent.information == pytest.approx(information, abs=4 * maxent.information_error)
    assert maxent.information_error < 0.005
    np.testing.assert_allclose(maxent.alpha, linear.alpha, rtol=0.03)
    np.testing.assert_allclose(maxent.beta[:2], linear.beta, rtol=0.03)
    np.testing.assert_allclose(maxent.coupling, 0.99 * np.eye(2), atol=0.03)


def test_one_incoming_weight_in_the_linear_range_is_a_correlated_gaussian():
    probes = 1e-3 * STIMULI[:, None]
    maxent = solve(for_responses(3 * probes, probes=probes))
    correlation = 0.9 * 3 / np.sqrt(2 * 6)
    expected = -np.log(1 - correlation**2) / 2
    assert maxent.information == pytest.approx(expected, abs=4 * maxent.information_error)


def test_repeated_probes_and_idle_weights_cost_nothing():
    probes = np.tile(np.column_stack([PROBES, 0 * STIMULI]), (2, 1))
    targets = np.tile(np.column_stack([CURVE, 0 * STIMULI]), (2, 1))
    maxent = solve(for_responses(targets, "relu", probes, outgoing_variance=[1, 3]))
    assert_same_information(maxent, solved("relu"))
    assert maxent.alpha[1] == pytest.approx(1 / 6, rel=1e-3)


@slow
@pytest.mark.parametrize(
    "arguments",
    [
        for_responses(0 * CURVE),
        for_responses(1e-7 * CURVE),
        for_responses(tolerance=0.999),
        for_task(mp.Task(np.zeros((2, 2)))),
    ],
    ids=["zero", "tiny", "loose", "zero task"],
)
def test_asking_for_nothing_gives_the_gaussian(arguments):
    maxent = solve(arguments)
    assert maxent.information == pytest.approx(0, abs=4 * maxent.information_error)
    np.testing.assert_allclose(maxent.beta * maxent.incoming_variance, 0.5, rtol=0.04)


@slow
@pytest.mark.parametrize(("probe", "x", "w"), [(1e-4, 1, 1), (3e3, 1, 1), (1e-20, 1e20, 1e-15)])
def test_relu_is_indifferent_to_units(probe, x, w):
    variances = {"incoming_variance": 2 * x**2, "outgoing_variance": w**2}
    maxent = solve(for_responses(CURVE * probe * x * w, "relu", PROBES * probe, **variances))
    assert_same_information(maxent, solved("relu"))
    np.testing.assert_allclose(maxent.beta * x**2, solved("relu").beta, rtol=0.05)


@slow
def test_one_context_is_the_same_as_its_responses():
    maxent = solve(for_task(mp.input_selection(1), output_variance=1))
    stimuli = (np.arange(100) + 0.5) / 50 - 1
    probes = np.column_stack([stimuli, np.ones(100)])
    arguments = for_responses(stimuli, "relu", probes, incoming_variance=[5, 2])
    assert_same_information(maxent, solve(arguments, outgoing_variance=1))


@slow
def test_a_task_without_symmetry_keeps_its_unequal_variances():
    task = mp.Task([[1, 0.5, 0], [0, -0.5, 0.5]])
    variances = {"input_variance": [3, 6, 4], "context_variance": [1, 3]}
    maxent = solve(for_task(task, **variances), particles=2048)
    layer = maxent.sample(20_000)
    squares = np.hstack([layer.outgoing, layer.incoming]) ** 2
    error = np.hypot(squares.std(0) / np.sqrt(len(squares)), maxent.verification["mcse"].iloc[1:])
    assert (np.abs(squares.mean(0) - [5, 3, 6, 4, 1, 3]) < 4 * error).all()
    fresh = fresh_responses(maxent)
    misses = maxent.sample(1000, pinned=True)(fresh.probes) - fresh.targets
    assert np.sum(misses**2) < 1.2 * maxent.tolerance * np.sum(fresh.targets**2)
