"""The solver's float32 arithmetic against the formulas, and its averages against known ones."""

import numpy as np
import pytest
from grid_solution import FUNCTIONS

import maxent_ppl as mp
from maxent_ppl.nulls.nonlinear.goals import Goal
from maxent_ppl.nulls.nonlinear.solver.averages import Averages
from maxent_ppl.nulls.nonlinear.solver.density import Density, DualVector
from maxent_ppl.nulls.nonlinear.solver.problem import Problem


def _responses(activation, probes, incoming, outgoing):
    z = np.random.default_rng(0).normal(size=(probes, incoming))
    z[:512, 1] = z[512:1024] = 0
    return Problem(z, np.ones((probes, outgoing)), activation, np.inf)


def _task(task, activation):
    goal = Goal(task, activation, np.ones(task.inputs + task.contexts), np.ones(1))
    return goal.problem(stimuli=16)


PROBLEMS = {
    "narrow": lambda activation: _responses(activation, 1100, 3, 2),
    "wide": lambda activation: _responses(activation, 30, 9, 8),
    "symmetric task": lambda activation: _task(mp.input_selection(3), activation),
    "other task": lambda activation: _task(mp.Task([[1, 0.5, 0], [0, 1, 2]]), activation),
}


@pytest.mark.parametrize("activation", FUNCTIONS)
@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_density_and_its_gradient_follow_the_formula(kind, activation):
    problem, rng = PROBLEMS[kind](activation), np.random.default_rng(1)
    alpha, beta, lam = DualVector.gaussian(problem)
    alpha, beta = (rng.uniform(0.5, 2, len(values)) for values in (alpha, beta))
    lam = rng.normal(size=lam.shape) / np.sqrt(len(lam))
    orbits, x = problem.orbits, rng.standard_normal((40, problem.incoming), np.float32)

    def activity(x):
        each = FUNCTIONS[activation](x @ orbits.expand(problem.probes).T)
        return np.mean(each.reshape(len(x), len(orbits.signs), -1) * orbits.signs[:, None], axis=1)

    def log_density(x):
        return (activity(x) @ lam) ** 2 @ (0.25 / alpha) - x**2 @ problem.membership @ beta

    found, x64 = Density(problem, DualVector(alpha, beta, lam)).at(x), x.astype(float)
    steps = 1e-7 * np.eye(problem.incoming)
    gradient = [(log_density(x64 + step) - log_density(x64 - step)) / 2e-7 for step in steps]
    close = {"rtol": 1e-4, "atol": 1e-4}
    np.testing.assert_allclose(found.log_density, log_density(x64), **close)
    np.testing.assert_allclose(found.gradient.T, gradient, **close)
    np.testing.assert_allclose(found.mean, activity(x64) @ lam / (2 * alpha), **close)
    np.testing.assert_allclose(problem.project(x, lam), activity(x64) @ lam, **close)
    np.testing.assert_allclose(problem.total(x, x), activity(x64).T @ x64, **close)


def test_small_groups_do_not_bias_a_weighted_mean():
    """Draws of N(0, 4), weighted to N(0, 1), in groups of four."""
    problem, rng = (
        Problem(np.ones((1, 1)), np.ones((1, 1)), "tanh", np.inf),
        np.random.default_rng(0),
    )
    density, means = Density(problem, DualVector.gaussian(problem)), []
    for x in 2 * rng.standard_normal((30, 128, 1), np.float32):
        particles = density.at(x)._replace(lift=3 / 8 * x[:, 0] ** 2)
        means.append(Averages.of(density, particles).mean.beta[0])
    assert np.mean(means) == pytest.approx(1, abs=4 * np.std(means) / np.sqrt(len(means)))
