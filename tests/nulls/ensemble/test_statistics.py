from itertools import permutations

import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.statistics import WeightStatistics, activity_statistics


def statistics(network):
    groups = find_groups(network.weights, network.roles(), Overrides())
    return WeightStatistics(groups, network.roles())(network.weights)


def random_rnn(neurons, rng):
    shapes = (neurons, neurons), (neurons, 3), (neurons, 2), (neurons,)
    return mp.RNN(*map(rng.standard_normal, shapes))


def test_gaussian_weights_have_the_values_of_random_matrix_theory():
    found = statistics(random_rnn(400, np.random.default_rng(0)))
    expected = {
        "tails": 0,
        "spectral radius": 1,
        "top singular value": 2,
        "normality": 0.5,
        "reciprocity": 0,
    }
    for name, value in expected.items():
        assert found[f"recurrent: {name}"] == pytest.approx(value, abs=0.07)
    assert found["recurrent: effective rank"] == pytest.approx(200, rel=0.02)


def test_a_symmetric_matrix_is_normal_and_reciprocal():
    rnn = random_rnn(200, np.random.default_rng(0))
    found = statistics(rnn.replace(recurrent=rnn.recurrent + rnn.recurrent.T))
    assert found["recurrent: normality"] == pytest.approx(1)
    assert found["recurrent: reciprocity"] == pytest.approx(1, abs=0.02)


def test_the_order_of_the_arrays_does_not_matter():
    w, H = np.hsplit(np.random.default_rng(0).standard_normal((30, 3)), [1])
    network = mp.Network(w[:, 0], w * [1, 2], context_weights=H, activation="relu")
    measure = WeightStatistics(
        find_groups(network.weights, network.roles(), Overrides()), network.roles()
    )
    for arrays in permutations(network.weights.items()):
        assert measure(dict(arrays))["alignment of inputs with outputs"] == pytest.approx(1)


def test_neither_the_order_nor_the_signs_of_neurons_matter():
    rng = np.random.default_rng(1)
    rnn, change = random_rnn(30, rng), np.eye(30)[rng.permutation(30)] * rng.choice([-1, 1], 30)
    weights = {name: change @ array for name, array in rnn.weights.items()}
    weights["recurrent"] = weights["recurrent"] @ change.T
    assert statistics(rnn.with_weights(weights)) == pytest.approx(statistics(rnn))


def test_activity_that_copies_each_input_is_selective_and_of_their_dimension():
    inputs = np.random.default_rng(0).standard_normal((4000, 4))
    pure = activity_statistics(inputs.repeat(5, 1), inputs)
    assert pure["activity: dimension"] == pytest.approx(4, abs=0.05)
    assert pure["activity: selectivity"] == pytest.approx(1, abs=0.01)
    mixed = activity_statistics(inputs.sum(1, keepdims=True).repeat(5, 1), inputs)
    assert mixed["activity: dimension"] == pytest.approx(1)
    assert mixed["activity: selectivity"] == pytest.approx(0.25, abs=0.04)
