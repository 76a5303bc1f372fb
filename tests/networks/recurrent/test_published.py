"""The networks of Dubreuil et al. (2022), which have no licence and so are not distributed."""

import dataclasses

import numpy as np
import pytest
from published import FOLDER

import maxent_ppl as mp

LARGE, SMALL = ("mante_rank1_4096.pt", 0.5), ("mante_lr_fig1.pt", 0.1)


def published(name, cue_amplitude):
    if not (FOLDER / name).is_file():
        pytest.skip(f"{name} is absent")
    state = pytest.importorskip("torch").load(FOLDER / name, weights_only=True, map_location="cpu")
    m, n, wo, wi = (state[key].numpy().squeeze() for key in ("m", "n", "wo", "wi"))
    readout = wo * state["so"].item()
    return mp.RankOneRNN(m, n, wi[:2].T, cue_amplitude * wi[2:].T, output_weights=readout)


def mean_accuracy(networks, task=None):
    return np.mean([rnn.accuracy(task, seed=seed) for seed, rnn in enumerate(networks)])


@pytest.mark.parametrize(
    ("source", "accuracy", "gain", "coupling", "feedback"),
    [
        (LARGE, 1.00, 0.81, [[-0.435, 0.027], [0.040, -0.422]], [1.20, 1.21]),
        (SMALL, 0.99, 0.97, [[-0.181, 0.007], [-0.002, -0.159]], [1.22, 1.22]),
    ],
)
def test_reference_values(source, accuracy, gain, coupling, feedback):
    rnn = published(*source)
    linear = rnn.linearize()
    assert rnn.accuracy() == pytest.approx(accuracy, abs=0.015)
    assert linear.gains.mean() == pytest.approx(gain, abs=0.005)
    np.testing.assert_allclose(linear.coupling[:, :2], coupling, atol=0.0005)
    np.testing.assert_allclose(linear.coupling[:, 2], feedback, atol=0.005)
    for context in range(2):
        assert rnn.fixed_points(context)["stable"].tolist() == [True, False, True]
    assert dataclasses.replace(rnn, output_weights=None).accuracy(trials=100) > 0.95


@pytest.mark.slow
def test_a_weak_cue_costs_accuracy():
    """The reference is 2000 trials of a separate PyTorch simulation; 0.04 is 3 standard errors."""
    assert published(LARGE[0], 0.1).accuracy(trials=2000) == pytest.approx(0.768, abs=0.04)


@pytest.mark.slow
def test_surrogates_keep_what_the_gaussian_loses():
    rnn = published(*LARGE)
    assert mean_accuracy(mp.surrogate(rnn, seed) for seed in range(10)) >= 0.93
    controls = (mp.gaussian_control(rnn, seed) for seed in range(10))
    assert mean_accuracy(controls) == pytest.approx(0.74, abs=0.03)


@pytest.mark.slow
def test_surrogates_of_the_small_network_fail_by_saturating():
    rnn = published(*SMALL)
    surrogates = [mp.surrogate(rnn, seed) for seed in range(10)]
    weak = mp.DecisionTask(
        means=np.divide(mp.DecisionTask().means, 4), stimulus_noise=0.025, neuron_noise=0.0125
    )
    assert mean_accuracy(surrogates) < 0.9 < mean_accuracy(surrogates, weak)

    def selection(network):
        return abs(np.sum(network.effective_coupling() * [[1, -1], [-1, 1]]))

    assert np.mean([selection(network) for network in surrogates]) < selection(rnn) / 2
