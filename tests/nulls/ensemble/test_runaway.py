"""A run whose chains are too slow, and whose rates run away, turns to holding the rate."""

from dataclasses import replace
from functools import cache
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.solver import reach
from maxent_ppl.nulls.ensemble.statistics import RATE

pytestmark = pytest.mark.slow

# The two inputs are nearly the same, so opposite weights give far lower rates than random ones do.
rng = np.random.default_rng(0)
INPUTS = rng.standard_normal((64, 1)) + 0.1 * rng.standard_normal((64, 2))
FIRST, OTHER, READOUT = rng.standard_normal((3, 12))
OPPOSED, RANDOM = np.stack([FIRST, 0.1 * OTHER - FIRST]), np.stack([FIRST, OTHER])
NOISE = 0.3 * rng.standard_normal((64, 1))
OPTIONS = {"progress": False, "information": False, "effort": 0.1, "held_out": 0}


def rates(weights, inputs, key):
    return inputs @ weights["incoming"]


def detached_rates(weights, inputs, key):
    return jax.lax.stop_gradient(rates(weights, inputs, key))


def outputs(weights, inputs, key):
    return rates(weights, inputs, key) @ weights["outgoing"] / jnp.sqrt(12.0)


def network_and_trials(incoming, activity=rates):
    weights = {"incoming": np.float32(incoming), "outgoing": np.float32(3 * READOUT[:, None])}
    targets = np.asarray(outputs(weights, INPUTS, None)) + NOISE
    return mp.CustomNetwork(outputs, weights, activity=activity), mp.Trials(INPUTS, targets)


def out_of_reach(incoming, activity=rates, **options):
    with patch.object(reach, "_SECONDS_IN_REACH", 1e-3):
        return mp.sample_ensemble(*network_and_trials(incoming, activity), **OPTIONS, **options)


@cache
def turned():
    return out_of_reach(OPPOSED)


def test_the_run_holds_the_rate_as_if_asked_to_and_says_so():
    ensemble, asked = turned(), out_of_reach(OPPOSED, match=["rate"])
    assert ensemble.ok
    assert ensemble.settings["match"] == [RATE]
    assert ensemble.settings["runaway_rate"] > 10
    assert 'started again with match=["rate"]' in ensemble.notes[0]
    assert "its mean squared rate" in ensemble.sentences[0]
    pd.testing.assert_frame_equal(ensemble.statistics, asked.statistics)
    assert asked.settings["runaway_rate"] is None
    assert ensemble.summary()["runaway_rate"] == ensemble.settings["runaway_rate"]
    test = ensemble.test(lambda drawn: drawn.weights["outgoing"].max())
    assert any("turned to holding" in note for note in test.notes)


def test_high_rates_stay_free_while_the_chains_can_converge():
    ensemble = mp.sample_ensemble(*network_and_trials(OPPOSED), **OPTIONS)
    row = ensemble.statistics.loc[RATE]
    assert row["mean"] > 10 * row["observed"]
    assert (ensemble.ok, ensemble.settings["match"]) == (True, [])


@pytest.mark.parametrize(
    ("incoming", "options"),
    [(RANDOM, {}), (OPPOSED, {"level": 0.2}), (OPPOSED, {"activity": detached_rates})],
    ids=["usual rates", "a given level", "rates with no gradient"],
)
def test_the_rates_stay_free_otherwise(incoming, options):
    ensemble = out_of_reach(incoming, **options)
    assert (ensemble.settings["match"], ensemble.settings["runaway_rate"]) == ([], None)
    assert ensemble.settings["done"] == 1


def test_what_follows_needs_no_match_that_the_user_never_gave(tmp_path):
    mp.save(turned(), tmp_path / "ensemble.nc")
    loaded = mp.load(tmp_path / "ensemble.nc").with_network(network_and_trials(OPPOSED)[0])
    assert list(loaded.model().potential.match.functions) == [RATE]
    posterior = loaded.posterior(draws=50, warmup=100, progress=False)
    assert "also holds the network's mean squared rate" in posterior.sentences[0]
    own = loaded.statistics.loc[RATE, "observed"]
    assert posterior.table.loc[RATE, "posterior"] == pytest.approx(own, rel=0.3)


def test_a_pool_in_which_only_some_held_the_rate_is_not_ok():
    pooled = mp.pool({"held": turned(), "free": replace(out_of_reach(RANDOM), problems=())})
    assert ["Only these ensembles hold the rate: held" in one for one in pooled.problems] == [True]


def test_a_pool_in_which_all_hold_the_rate_is_ok_and_names_those_that_turned():
    asked = mp.sample_ensemble(*network_and_trials(RANDOM), match=["rate"], **OPTIONS)
    pooled = mp.pool({"turned": turned(), "asked": asked})
    assert pooled.ok
    assert any("ran away: turned." in note for note in pooled.notes)
