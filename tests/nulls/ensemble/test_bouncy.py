"""Bounces against quadrature, on a loss with cliffs that no leapfrog step could resolve."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax
from scipy.stats import zscore

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.convergence import Convergence
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.potential import Potential
from maxent_ppl.nulls.ensemble.samplers.base import AdaptationState, ChainSpec, KernelParameters
from maxent_ppl.nulls.ensemble.samplers.bouncy import BouncySampler, can_bounce, step
from maxent_ppl.nulls.ensemble.samplers.chain import ChainProgress, Stage, advance, series
from maxent_ppl.nulls.ensemble.solver.warmup import (
    WarmUpResult,
    has_settled,
    with_caught_chains_moved,
)

SIZES, START = {"a": 12, "b": 20}, {"a": 0.5, "b": 0.3}
TRIALS = mp.Trials(np.eye(3), np.ones((3, 1)))


def cliff(distance):
    return jax.nn.sigmoid(distance / 1e-5)


def jump(distance):
    return jnp.where(distance > 0, 1.0, 0.0)


def spike(distance):
    """A jump from 0.1, with a surrogate gradient."""
    smooth = jax.nn.sigmoid(distance / 0.1)
    return smooth + jax.lax.stop_gradient(0.1 + jump(distance) - smooth)


def errors(a, b, edge):
    """A slope, a curved wall, and a low ridge that is thinner than a step."""
    ridge = edge(b - 0.2) - edge(b - 0.22)
    return jnp.stack([a - 0.4, 3 * edge(0.5 - a - b * jnp.abs(b)), 0.4 * ridge], -1)


def network_with(edge):
    def outputs(weights, inputs, key):
        return 1 + inputs @ errors(weights["a"].mean(), weights["b"].mean(), edge)[:, None]

    weights = {
        name: np.float32(mean + np.sqrt(1 - mean**2) * zscore(np.arange(SIZES[name])))
        for name, mean in START.items()
    }
    return mp.CustomNetwork(outputs, weights)


def potential_with(edge):
    """It has a spring as well, whose energy is (3b)² / 2."""
    network = network_with(edge)
    groups = find_groups(network.weights, network.roles(), Overrides())
    potential = Potential.of(network, TRIALS, groups, {"b": lambda w: 3 * w["b"].mean()})
    return jax.device_put(potential), potential.spheres.point(groups.free(groups.weights))


def observed(a, b):
    return np.stack([a, b, a * a, b * b, a * b, a + b * np.abs(b) < 0.53], -1)


def quadrature():
    """At each point of a grid of the two means: the log density with no task, the loss, a and b."""
    a, b = np.reshape(np.meshgrid(*2 * [np.linspace(-0.9995, 0.9995, 2000)]), (2, -1))
    prior = (SIZES["a"] - 3) / 2 * np.log(1 - a**2) + (SIZES["b"] - 3) / 2 * np.log(1 - b**2)
    return prior - logsumexp(prior), np.mean(np.float64(errors(a, b, jump)) ** 2, 1), a, b


def assert_matches(weights, multiplier, precision, stiffness=0):
    """The draws' means lie within four errors, which are within `precision` deviations."""
    a, b = (np.array([np.mean(one[name]) for one in weights]) for name in SIZES)
    found = Convergence.of(observed(a, b).reshape(4, len(a) // 4, -1), two_step_sizes=False)
    prior, losses, *grid = quadrature()
    expected = softmax(prior - multiplier * losses - stiffness * grid[1] ** 2 / 2) @ observed(*grid)
    np.testing.assert_array_less(np.abs(found.mean - expected), 4 * found.mcse)
    np.testing.assert_array_less(4 * found.mcse, precision * found.sd)


@pytest.mark.parametrize(
    ("edge", "iterations"), [(cliff, 6), pytest.param(jump, 24, marks=pytest.mark.slow)]
)
def test_bounces_keep_the_distribution(edge, iterations):
    potential, start = potential_with(edge)
    zeros, speeds = np.zeros(2), np.array([1.0, 0.5])
    adaptation = AdaptationState(20.0, np.zeros(1), 0.2, speeds, zeros, 1.0)
    stages = {
        "num_stages": 4000,
        "iterations": iterations,
        "max_leapfrog_steps": 5,
        "keep_positions": True,
    }
    spec = ChainSpec(seed=0, stream="test", position=start, adaptation=adaptation, **stages)
    chain = advance(
        BouncySampler(potential, np.zeros(1)), spec, ChainProgress(start, adaptation), np.inf
    )
    positions = np.array([stage.position for stage in chain.stages])
    drawn = jax.device_get(jax.vmap(potential.weights)(positions))
    assert_matches(
        [{"a": a, "b": b} for a, b in zip(*drawn.values(), strict=True)], 20.0, 0.12, stiffness=9
    )
    # A jump can only reverse the chain, whereas a cliff reflects it.
    reversals, bounces = (series(chain.stages, name).mean() for name in ("rejected", "bounces"))
    assert (reversals > 0.3 * bounces) == (edge is jump)


@pytest.mark.parametrize("edge", [cliff, jump])
def test_a_step_can_be_retraced_and_never_bounces_off_a_jump(edge):
    """The way back from a wall can meet a parallel ridge, and leave it with the right momentum."""

    def outputs(weights, inputs, key):
        x, y, _ = weights["w"]
        ridge, wall = edge(x) - edge(x - 0.02), edge(x - 0.05)
        return 1 + inputs @ jnp.stack([0.3 * (x + y), ridge, wall])[:, None]

    network = mp.CustomNetwork(outputs, {"w": np.float32([-0.03, 1.2, 1.249])})
    groups = find_groups(network.weights, network.roles(), Overrides())
    potential = jax.device_put(Potential.of(network, TRIALS, groups, {}))
    start, spheres = potential.spheres.point(groups.free(groups.weights)), potential.spheres
    parameters = KernelParameters.of(AdaptationState(4.5, np.zeros(0), 0.2, np.ones(1), 0, 0))
    first = BouncySampler(potential, np.zeros(0)).init(start, 0 * start)

    @jax.jit
    @jax.vmap
    def there_and_back(key):
        push, slack = jax.random.split(key)
        state = first._replace(momentum=spheres.tangent(start, spheres.normal(push)))
        ceiling = 4.5 * state.loss + jax.random.exponential(slack)
        end, counts = step(potential, state, parameters, ceiling)
        back = step(potential, end._replace(momentum=-end.momentum), parameters, ceiling)[0]
        pushed_back = (state.momentum[0, 0] > 0.3) & (end.momentum[0, 0] < -0.3)
        return jnp.linalg.norm(back.position - start), counts.reversed == 0, pushed_back

    misses, taken, pushed_back = there_and_back(jax.random.split(jax.random.key(0), 2000))
    assert np.mean(misses > 0.02) < 0.005  # a step at the very limit of a check may fail it later
    assert (np.mean(taken & pushed_back) > 0.02) == (edge is cliff)


@pytest.mark.parametrize(("edge", "allowed"), [(cliff, True), (spike, False)])
def test_a_surrogate_gradient_rules_out_bounces(edge, allowed):
    potential, start = potential_with(edge)
    assert can_bounce(potential, 4 * [start]) is allowed


@pytest.mark.parametrize(("shortest", "origins"), [(0.004, [0, 1, 2, 3]), (0.001, [2, 1, 2, 3])])
def test_a_caught_chain_is_moved_and_the_warm_up_goes_on(shortest, origins):
    agreed = AdaptationState(1.0, np.zeros(0), 0.006, np.ones(1), np.zeros(1), 1.0)
    stages = [
        8 * [Stage(agreed._replace(step_size=step_size), {"loss": 1.0}, 1.0, None)]
        for step_size in (shortest, 0.008, 0.01, 0.009)
    ]
    tuned = WarmUpResult([0, 1, 2, 3], agreed, stages)
    assert with_caught_chains_moved(tuned).positions == origins
    target = SimpleNamespace(level=1.0, is_fresh=False, design=SimpleNamespace(bounces=True))
    assert has_settled(tuned, tuned, target) == (origins[0] == 0)


@pytest.mark.slow
def test_a_run_that_meets_cliffs_turns_to_bounces_and_matches_quadrature():
    """A run may never cross the wall on its paths, and then states too small an error for the
    information. So that is judged over several runs."""
    level, network = 0.008, network_with(cliff)
    options = {"level": level, "held_out": 0, "progress": False}
    runs = [mp.sample_ensemble(network, TRIALS, seed, **options) for seed in range(6)]
    assert all(run.ok for run in runs)
    runs = [run for run in runs if run.settings["bounces"]]
    assert len(runs) >= 2
    prior, losses, _, _ = quadrature()
    multiplier = brentq(lambda some: softmax(prior - some * losses) @ losses - level, 1, 1e3)
    information = -multiplier * level - logsumexp(prior - multiplier * losses)
    miss = sum(run.information - information for run in runs)
    assert abs(miss) < 3 * np.linalg.norm([run.information_error for run in runs])
    for run in runs:
        assert run.multiplier == pytest.approx(multiplier, rel=0.2)
    assert_matches(runs[0].weights, runs[0].multiplier, 0.5)
