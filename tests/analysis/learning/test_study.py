import jax
import numpy as np
import optax
import pytest

from maxent_ppl.analysis.learning import study, ways
from maxent_ppl.analysis.learning.cases import DECISION, FLIP_FLOP, TWO_CONTEXTS
from maxent_ppl.analysis.learning.resemblance import distances, mean_distances
from maxent_ppl.jobs.job import FAILED, OK, Outcome
from maxent_ppl.nulls.ensemble.bayes import multiplier_at


def test_the_flip_flop_holds_each_latest_pulse():
    trials = FLIP_FLOP.trials()
    state = np.zeros((len(trials), 3))
    for pulses, targets in zip(
        trials.inputs.swapaxes(0, 1), trials.targets.swapaxes(0, 1), strict=True
    ):
        state = np.where(pulses, np.sign(pulses), state)
        np.testing.assert_array_equal(targets, np.where(pulses, np.nan, state))


def test_the_decision_follows_the_cued_evidence_alone():
    trials = DECISION.trials()
    evidence, cues = np.hsplit(trials.inputs.mean(1), 2)
    cued, other = (
        np.sign(np.sum(evidence * c, 1)) == trials.targets[:, 0] for c in (cues, 1 - cues)
    )
    assert cued.mean() > 0.98
    assert other.mean() == pytest.approx(0.5, abs=0.15)


def test_a_network_is_at_no_distance_from_itself_with_its_neurons_dealt_anew():
    rnn, rng = FLIP_FLOP.untrained(0), np.random.default_rng(0)
    swap = np.eye(16)[rng.permutation(16)] * rng.choice([-1, 1], 16)
    rows = {name: swap @ array for name, array in rnn.weights.items()}
    twin = rnn.with_weights(rows | {"recurrent": swap @ rnn.recurrent @ swap.T})
    assert max(distances(rnn, twin, FLIP_FLOP.trials()).values()) < 0.1
    unrelated = mean_distances([FLIP_FLOP.untrained(s) for s in range(4)], FLIP_FLOP.trials())
    assert unrelated["activity"][0] > 10
    assert unrelated["relative"][0] == pytest.approx(1, abs=0.15)


def test_noisy_descent_has_the_temperature_of_the_posterior():
    """On a loss that makes every weight's posterior normal with half the prior's variance."""
    case, variance = TWO_CONTEXTS, TWO_CONTEXTS.scales["output_weights"] ** 2
    optimizer, stiffness = ways._noisy_descent(case), 1 / multiplier_at(case.noise, case.trials())

    def step(_, carried):
        weights, state = carried
        gradient = jax.tree.map(lambda x: stiffness * x / variance, weights)
        updates, state = optimizer.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state

    start = {name: np.ones(2000, np.float32) for name in case.scales}
    end = jax.lax.fori_loop(0, 2000, step, (start, optimizer.init(start)))[0]
    squares = np.square(list(end.values()), dtype=float)
    assert squares.mean() == pytest.approx(variance / 2, abs=4 * squares.std() / squares.size**0.5)


def test_the_table_leaves_out_failed_jobs_and_missing_p_values():
    outcomes = [Outcome(OK, values={"p_value": p}) for p in (0.01, 0.05, 0.5, 0.9, np.nan)]
    table = study.table_of([("test", FLIP_FLOP, "Adam")] * 6, [*outcomes, Outcome(FAILED)])
    assert table[["measure", "value", "seeds"]].values.tolist() == [["rejected", 0.5, 4]]


def test_no_two_jobs_of_the_study_share_a_name():
    names = [job.name for _, job in study.planned(study.FULL)]
    assert len(set(names)) == len(names) > 400
