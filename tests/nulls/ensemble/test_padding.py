"""Steps that pad a trial with zeros are found, and left out of the activity's statistics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.solver.supply import TrialSupply
from maxent_ppl.nulls.ensemble.statistics import RATE
from maxent_ppl.tasks.trials import with_apparent_lengths

rng = np.random.default_rng(0)
PULSES = np.zeros((30, 12, 2))
PULSES[:, :3] = rng.uniform(1, 2, (30, 1, 2)) * rng.choice([-1, 1], (30, 1, 2))
LENGTHS = np.tile([4, 8, 12], 10)
LAST = np.arange(12) == LENGTHS[:, None] - 1
SCORED = {
    "nan": {"targets": np.where(LAST[..., None], PULSES[:, :1], np.nan)},
    "mask": {"targets": np.repeat(PULSES[:, :1], 12, 1), "mask": LAST},
    "labels": {"labels": np.where(LAST, PULSES[:, :1, 0] > 0, -1)},
}
PADDED = mp.Trials(PULSES, **SCORED["nan"], time_first=False)


@pytest.mark.parametrize("scoring", SCORED)
def test_a_trial_ends_at_its_last_step_with_an_input_or_a_target(scoring):
    trials = mp.Trials(PULSES, **SCORED[scoring], time_first=False)
    np.testing.assert_array_equal(with_apparent_lengths(trials).lengths, LENGTHS)
    assert trials.lengths is None


def test_nothing_is_guessed_if_the_lengths_are_known_or_the_scored_trials_end_alike():
    early = np.where(np.arange(12)[:, None] == 8, PULSES[:, :1], np.nan)
    some_unscored = np.where(np.arange(30)[:, None, None] % 3, early, np.nan)
    for options in (
        {"targets": early},
        {"targets": some_unscored},
        {"targets": PULSES[:, 0]},
        SCORED["nan"] | {"lengths": np.maximum(LENGTHS, 6)},
        {},
    ):
        assert with_apparent_lengths(mp.Trials(PULSES, **options, time_first=False)) is None


def test_a_network_that_looks_ahead_keeps_the_padding():
    def backward(weights, inputs, key):
        return jnp.cumsum(jnp.tanh(inputs @ weights["w"] + 1)[:, ::-1], 1)[:, ::-1]

    network = mp.CustomNetwork(backward, {"w": np.float32(rng.standard_normal((2, 2)))})
    supply = TrialSupply.of(network, PADDED, 0)
    assert (supply.padded, supply.trials.lengths) == (False, None)


def test_the_ensemble_measures_the_rate_within_the_trials_and_says_so():
    into, out = rng.standard_normal((2, 8, 2))
    growing = mp.RNN(4 * np.eye(8), into, out, step_size=0.25, activation="relu")
    options = {"level": 1e9, "held_out": 0, "effort": 0.1, "progress": False}
    ensemble = mp.sample_ensemble(growing, PADDED, **options)
    rates = np.asarray(growing.activity(growing.weights, PULSES, jax.random.key(0)))
    within = np.concatenate([trial[:length] for trial, length in zip(rates, LENGTHS, strict=True)])
    assert ensemble.statistics.loc[RATE, "observed"] == pytest.approx(np.mean(within**2), rel=1e-4)
    assert np.mean(rates**2) > 2 * np.mean(within**2)
    np.testing.assert_array_equal(ensemble.trials.lengths, LENGTHS)
    assert any("taken as padding" in note for note in ensemble.notes)


def test_new_trials_from_a_generator_that_pads_have_no_input_that_is_held_out():
    inputs = np.zeros((600, 12, 2))
    inputs[:, :3] = rng.standard_normal((600, 1, 2))
    last = np.arange(12) == np.resize([3, 7, 11], (600, 1))
    targets = np.where(last[..., None], inputs[:, :1], np.nan)
    network = mp.RNN(np.eye(8), *rng.standard_normal((2, 8, 2)))
    first = mp.Trials(inputs[:300], targets[:300], time_first=False)
    supply = TrialSupply.of(network, first, 0.25, lambda: (inputs, targets))
    held_out, drawn = supply.trials[supply.held_out], supply.draw(600)
    assert (supply.padded, len(drawn)) == (True, 600 - len(held_out))
    assert not np.isin(drawn.inputs[:, 0, 0], held_out.inputs[:, 0, 0]).any()
