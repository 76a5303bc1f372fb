"""The information of a task that is found suddenly, after a plateau of the loss."""

from functools import cache
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.samplers import fresh
from maxent_ppl.nulls.ensemble.samplers.chain import Stage
from maxent_ppl.nulls.ensemble.solver import paths
from maxent_ppl.nulls.ensemble.solver.information import rungs_between, widths_between
from maxent_ppl.nulls.ensemble.solver.supercooling import Cooling

N, MEAN, LEVEL = 2000, 0.3, 1e-3


def gain(mean, xp):
    """It is flat about 0, so random networks all have a loss of very nearly 1."""
    return xp.tanh(2 * (mean / MEAN) ** 4) / np.tanh(2)


@cache
def by_quadrature():
    means = np.linspace(-0.999, 0.999, 200_001)
    losses, logs = (gain(means, np) - 1) ** 2, (N - 3) / 2 * np.log1p(-(means**2))
    logs -= logsumexp(logs)
    multiplier = brentq(lambda value: softmax(logs - value * losses) @ losses - LEVEL, 1, 1e6)
    return -logsumexp(logs - multiplier * losses) - multiplier * LEVEL


def outputs(weights, inputs, key):
    return inputs * gain(weights["w"].mean(), jnp)


def sampled(method, seed=0):
    noise = np.random.default_rng(0).standard_normal(N)
    weights = MEAN + np.sqrt(1 - MEAN**2) * (noise - noise.mean()) / noise.std()
    network, signs = mp.CustomNetwork(outputs, {"w": np.float32(weights)}), [[1.0], [-1.0]]
    options = {"level": LEVEL, "held_out": 0, "effort": 0.1, "progress": False}
    return mp.sample_ensemble(network, mp.Trials(signs, signs), seed, method=method, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "fresh"])
def test_heating_and_cooling_lie_on_either_side_of_the_information(method):
    ensemble = sampled(method)
    found = ensemble.curve.iloc[-1]
    assert ensemble.ok
    assert by_quadrature() / 2 < found["by_heating"] < by_quadrature() < found["by_cooling"]
    assert abs(ensemble.information - by_quadrature()) < 2 * ensemble.information_error
    with patch.object(paths, "_DELAYS", ()):
        assert found["by_cooling"] < sampled(method).curve["by_cooling"].iloc[-1]


EDGES = np.geomspace(10, 1000, 101)
RUNGS = rungs_between(EDGES)
HEATING = np.where(RUNGS < 100, 1.0, 0.0)


def stages_with(losses):
    return [Stage(None, {"loss": loss}, loss, None) for loss in losses]


def test_setting_lambda_back_counts_its_change_times_the_loss():
    late = Cooling.of(EDGES, [], stages_with(np.where(RUNGS < 400, 0.9, 0.0)))
    turn = late.turn(HEATING)
    assert EDGES[[turn.rung + 1, turn.back]] == pytest.approx([400, 200], rel=0.05)
    again = late.after(turn, 0.9, stages_with(np.zeros(100 - turn.back)))
    # It is as if the chain had fallen where λ was set back to.
    expected = 0.9 * (EDGES[turn.back] - 10) + np.log(101)
    assert again.losses @ widths_between(EDGES) == pytest.approx(expected, rel=1e-3)
    spike = late.after(turn, np.inf, again.stages)
    np.testing.assert_array_equal(spike.bound, again.bound)
    assert (again.bound <= late.bound).all()
    assert late.after(turn, 0.9, stages_with(np.full(100 - turn.back, 0.9))) is late


@pytest.mark.parametrize("found_at", [110, np.inf], ids=["in time", "never"])
def test_a_chain_that_was_not_supercooled_or_never_fell_gets_no_further_pass(found_at):
    cooling = Cooling.of(EDGES, [], stages_with(np.where(found_at > RUNGS, 0.9, 0.0)))
    assert cooling.turn(HEATING) is None


@pytest.mark.parametrize(("on_a_path", "target"), [(True, 0.25), (False, 1.0)])
def test_noise_in_the_roughness_cannot_shorten_the_step_without_end(on_a_path, target):
    def load(squared_kick):
        info = {"loss": 1.0, "weighted_leverage": 0.0, "squared_kick": squared_kick}
        return fresh.load(info | {"change_of_force": 0.8 * squared_kick}, on_a_path=on_a_path)

    assert load(1e-3) < target < load(3.0)
