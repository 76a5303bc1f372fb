import numpy as np
import pytest
from explained import integrator

import maxent_ppl as mp
from maxent_ppl.files.roles.remedies import does_task
from maxent_ppl.files.roles.troubleshoot import troubleshoot

RANK_ONE = mp.maxent_rnn(256)
RNN = RANK_ONE.as_rnn()
TRIALS = RANK_ONE.default_trials(count=100)


def test_doing_the_task_is_judged_against_chance():
    def trials(targets):
        return mp.Trials(np.zeros((len(targets), 1)), targets)

    even, uneven, graded = trials([1, -1]), trials([1] * 9 + [-1]), trials([10, 11, 12])
    assert does_task(0.85, even)
    assert not does_task(0.75, even)
    assert not does_task(0.9, uneven)
    assert not does_task(graded.score([11, 11, 11]), graded)
    assert does_task(graded.score([10.1, 11, 12.1]), graded)


def test_a_working_network_gets_no_message():
    assert troubleshoot(RNN, TRIALS) is None
    assert troubleshoot(RANK_ONE, TRIALS) is None


def test_a_reversed_readout_is_found():
    broken = RNN.replace(output_weights=-RNN.output_weights, settings={"output_weights": "a+b"})
    message = troubleshoot(broken, TRIALS)
    assert "output_weights='-1*a+-1*b'" in message
    assert "--output-weights '-1*a+-1*b'" in message


@pytest.mark.parametrize("seed", range(4))
def test_of_remedies_that_do_equally_well_the_simplest_is_offered(seed):
    """Several changes together can saturate this network, or bring its outputs near ±1."""
    rnn, trials = integrator(seed=seed)
    message = troubleshoot(rnn.replace(output_weights=-rnn.output_weights), trials)
    assert "is 1.00 with the sign of the readout reversed.\n" in message


def test_a_transposed_matrix_is_found():
    message = troubleshoot(RNN.replace(recurrent=RNN.recurrent.T), TRIALS)
    assert "neuron_axis=1" in message
    assert "--neuron-axis 1" in message


def test_a_layer_with_the_wrong_activation_and_scale():
    rng = np.random.default_rng(0)
    x, w, inputs = rng.normal(size=(3, 50, 2))
    trials = mp.Trials(inputs, np.maximum(inputs @ x.T, 0) @ w)
    message = troubleshoot(mp.Layer(x, w, "tanh"), trials)
    assert "--activation relu --not-divided-by-n" in message
    assert "activation='relu', divided_by_n=False" in message


def test_overflow_fails_and_no_remedy_is_invented():
    rng = np.random.default_rng(0)
    rnn = mp.RNN([[1e9]], [[1.0]], [[1.0]], activation="relu")
    message = troubleshoot(rnn, mp.Trials(np.ones((60, 20, 1)), rng.choice([-1, 1], 60)))
    assert "overflows" in message
    assert "Likely causes: a transposed" in message
    assert "--" not in message


@pytest.mark.parametrize(
    ("fault", "read_with", "options"),
    [
        ({"m": RNN.n, "n": RNN.m}, {"m": "U", "n": "V"}, "m='V', n='U'"),
        ({"recurrent": RNN.recurrent.T}, {"recurrent": "J", "neuron_axis": 1}, "neuron_axis=0"),
        (
            {"output_weights": -RNN.output_weights},
            {"output_weights": "L[:, 6], w"},
            "output_weights='-1*L[:, 6],-1*w'",
        ),
    ],
)
def test_options_start_from_those_that_were_used(fault, read_with, options):
    assert options in troubleshoot(RNN.replace(**fault, settings=read_with), TRIALS)
