import numpy as np
import pytest

import maxent_ppl as mp
from maxent_ppl.analysis.replicates.ranking import Replicates, max_test, mean_test, median_test
from maxent_ppl.analysis.replicates.versions import Versions


def versions_of(x, w, probes, activation="relu", replicates=99):
    layer = mp.Layer(x, w, activation)
    return Versions.of(layer, probes, replicates, np.random.default_rng(0))


def normal(*shapes):
    rng = np.random.default_rng(1)
    return [rng.normal(size=shape) for shape in shapes]


def test_what_the_function_fixes_is_not_tested():
    """On opposite probes, ReLU neurons give the mean of w x away."""
    x, w = normal((400, 2), (400, 1))
    versions = versions_of(x, w + x[:, :1], np.array([[1.0, 0], [-1, 0]]))
    means = versions.means(lambda weights, _: weights[:, :2] * weights[:, 2:])
    assert len(np.unique(versions.ranked, axis=0)) == 100
    assert np.isnan(Replicates(*means).test().adjusted).tolist() == [True, False]


def test_errors_are_those_of_sampling():
    """An idle weight's mean has the error 1 / √N, even when the network's own is far out."""
    x, w = normal((1600, 17), (1600, 1))
    x[:, 1] = np.abs(x[:, 1])
    versions = versions_of(x, w, np.eye(17)[:1], "tanh")
    test = Replicates(*versions.means(lambda weights, _: weights[:, 1:17])).test()
    assert np.sqrt(np.mean(test.spread**2) * 1600) == pytest.approx(1, abs=0.12)
    assert test.departure[0] / test.spread[0] > 20
    assert test.p_value == test.adjusted[0] == 0.01


def test_too_few_neurons_for_the_function_give_no_p_value():
    versions = versions_of(*normal((20, 30), (20, 1), (200, 30)))
    reason = versions.distrust(fine_detail=False)
    assert "miss it by" in reason
    test = Replicates(*versions.means(lambda weights, _: weights), reason).test()
    assert np.isnan([test.p_value, *test.adjusted, *test.spread]).all()


def test_nor_does_a_function_that_is_finer_than_the_features():
    x, noise, probes = normal((600, 8), (600, 1), (400, 8))
    faint = np.linalg.svd(np.tanh(x @ probes.T), full_matrices=False).U[:, [130]]
    plain, fine = x[:, :1] + noise, x[:, :1] + np.sqrt(len(x)) * faint
    assert not versions_of(x, plain, probes, "tanh").distrust(fine_detail=True)
    assert "beyond chance" in versions_of(x, fine, probes, "tanh").distrust(fine_detail=True)


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_degenerate_networks_are_tested_too(activation):
    """Most neurons are alike, and the features leave nothing of w."""
    x, probes = normal((90, 2), (12, 2))
    x[:70] = x[0]
    w = mp.Layer(probes, np.ones((12, 1)), activation)(x)
    means = versions_of(x, w, probes, activation).means(lambda *both: np.hstack(both))
    assert np.isfinite(means).all()


def test_stepping_down_names_more_and_keeps_the_p_value():
    (rows,) = normal((200, 3))
    rows[:13, 0] += 30
    rows[0] = 40, 2.9, 0
    single, stepped = (max_test(rows[:1], rows[1:], step_down=down) for down in (False, True))
    assert single.p_value == stepped.p_value == 0.005
    assert stepped.adjusted[1] < 0.05 < single.adjusted[1] < stepped.adjusted[2]


def test_networks_add_their_evidence_but_draws_do_not():
    rows = np.array(normal(*[(200, 1)] * 9))
    rows[:, 0] = 1.2
    networks = [Replicates(one, one[1:]) for one in rows]
    assert mean_test(networks).p_value == 0.005
    assert median_test(networks).p_value == pytest.approx(0.23, abs=0.05)
    networks[4] = networks[4]._replace(reason="Too few.")
    for test in (mean_test(networks), median_test(networks)):
        assert np.isnan(test.p_value)
        assert test.reason == "Too few."
