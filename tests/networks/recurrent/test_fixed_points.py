import numpy as np
import pytest

import maxent_ppl as mp


def one_neuron(m, n, H, activation="tanh"):
    return mp.RankOneRNN([m], [n], [[1.0]], [[H]], activation)


@pytest.mark.parametrize("seed", range(4))
def test_roots_and_stability_match_a_dense_scan_and_the_jacobian(seed):
    rng = np.random.default_rng(seed)
    m, n, H = rng.standard_normal((3, 8)) * [[4], [1], [6]]
    n = n + 2 * np.sign(m)
    points = mp.RankOneRNN(m, n, np.ones((8, 1)), H[:, None]).fixed_points(0)
    grid = np.linspace(-5, 5, 100_001)
    drift = np.tanh(np.outer(grid, m) + H) @ n / 8 - grid
    np.testing.assert_allclose(points["kappa"], grid[:-1][np.diff(drift > 0)], atol=1e-4)
    for kappa, slope, stable in points.itertuples(index=False):
        jacobian = np.outer(m, n / np.cosh(m * kappa + H) ** 2) / 8 - np.eye(8)
        assert np.trace(jacobian) + 7 == pytest.approx(slope)
        assert stable == (np.linalg.eigvals(jacobian).real.max() < 0)


def test_two_roots_about_to_merge_are_both_found():
    fold = np.sqrt(2) - np.arccosh(np.sqrt(2))  # of κ = 2 tanh(κ + H)
    assert one_neuron(1, 2, fold - 1e-10).fixed_points(0)["stable"].tolist() == [True, False, True]
    assert len(one_neuron(1, 2, fold + 1e-10).fixed_points(0)) == 1


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_scale_shared_between_m_and_n_only_rescales_kappa(scale):
    kappa = one_neuron(1 / scale, 2 * scale, 0).fixed_points(0)["kappa"] / scale
    np.testing.assert_allclose(kappa, [-1.91500804815, 0, 1.91500804815])


def test_relu_roots_beyond_the_last_kink():
    assert one_neuron(1, 0.999, 1, "relu").fixed_points(0)["kappa"].item() == pytest.approx(999)
    np.testing.assert_allclose(one_neuron(1, 2, -1, "relu").fixed_points(0)["kappa"], [0, 2])


def test_a_runaway_network_has_none():
    runaway = one_neuron(1, 2, 1, "relu")
    assert runaway.fixed_points(0).empty
    with pytest.raises(mp.InputError, match="no fixed point"):
        runaway.linearize()


def test_no_feedback():
    assert one_neuron(0, 2, 1).fixed_points(0)["kappa"].item() == pytest.approx(2 * np.tanh(1))
    assert one_neuron(1, 0, 1).fixed_points(0)["kappa"].item() == 0
