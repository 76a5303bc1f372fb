import jax
import numpy as np
import optax
import pytest

from maxent_ppl.analysis.learning import study, ways
from maxent_ppl.analysis.learning.cases import DECISION, FLIP_FLOP, STEP_SIZE, TWO_CONTEXTS
from maxent_ppl.analysis.learning.feedback import FEEDBACK, with_random_feedback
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


def _layer_update(weights, trials):
    """Each neuron's error is the output's, times its random feedback weight."""
    w, feedback = weights["output_weights"], weights[FEEDBACK + "output_weights"]
    drive = trials.inputs @ np.hstack([weights["input_weights"], weights["context_weights"]]).T
    rates = np.maximum(drive, 0)
    errors = 2 * (rates @ w / len(w) - trials.targets[:, 0]) / len(trials) / len(w)
    stimuli, cues = np.hsplit((np.outer(errors, feedback) * (drive > 0)).T @ trials.inputs, 2)
    return {"output_weights": errors @ rates, "input_weights": stimuli, "context_weights": cues}


def _rnn_update(weights, trials):
    """Backpropagation through time, with the random matrices in place of the transposed ones."""
    J, W, w = (weights[name] for name in ("recurrent", "input_weights", "output_weights"))
    inputs, targets = trials.inputs.swapaxes(0, 1), trials.targets.swapaxes(0, 1)
    state = np.zeros((len(trials), len(J)))
    rates = [state]
    for now in inputs:
        state = state + STEP_SIZE * (rates[-1] @ J.T + now @ W.T - state)
        rates.append(np.tanh(state))
    errors = np.nan_to_num(np.array(rates[1:]) @ w / len(J) - targets)
    errors *= 2 / np.isfinite(targets).sum() / len(J)
    update = {"recurrent": 0, "input_weights": 0, "output_weights": 0}
    later = np.zeros_like(state)
    for t in reversed(range(len(inputs))):
        of_rates = errors[t] @ weights[FEEDBACK + "output_weights"].T
        of_rates += STEP_SIZE * later @ weights[FEEDBACK + "recurrent"]
        later = (1 - STEP_SIZE) * later + (1 - rates[t + 1] ** 2) * of_rates
        update["output_weights"] += rates[t + 1].T @ errors[t]
        update["recurrent"] += STEP_SIZE * later.T @ rates[t]
        update["input_weights"] += STEP_SIZE * later.T @ inputs[t]
    return update


@pytest.mark.parametrize(
    ("case", "by_hand"), [(TWO_CONTEXTS, _layer_update), (FLIP_FLOP, _rnn_update)]
)
def test_a_step_of_feedback_alignment_is_the_one_derived_by_hand(case, by_hand):
    before, trials = with_random_feedback(case, 0), case.trials()
    np.testing.assert_allclose(before.run(trials), case.untrained(0).run(trials), atol=1e-5)
    assert (
        np.abs(
            before.weights[FEEDBACK + "output_weights"] - before.weights["output_weights"]
        ).mean()
        > 1
    )
    after = ways.feedback_alignment(case, 0, steps=1)
    for name, update in by_hand(before.weights, trials).items():
        expected = -case.rate * case.scales[name] ** 2 * update
        change = after.weights[name] - before.weights[name]
        np.testing.assert_allclose(change, expected, atol=1e-3 * np.abs(expected).max())


def test_the_table_leaves_out_failed_jobs_and_missing_p_values():
    outcomes = [Outcome(OK, values={"p_value": p}) for p in (0.01, 0.05, 0.5, 0.9, np.nan)]
    table = study.table_of([("test", FLIP_FLOP, "Adam")] * 6, [*outcomes, Outcome(FAILED)])
    assert table[["measure", "value", "seeds"]].values.tolist() == [["rejected", 0.5, 4]]


def test_no_two_jobs_of_the_study_share_a_name():
    names = [job.name for _, job in study.planned(study.FULL)]
    assert len(set(names)) == len(names) > 100
