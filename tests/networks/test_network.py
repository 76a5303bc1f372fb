import numpy as np
import pytest
from scipy.integrate import quad

import maxent_ppl as mp

RNG = np.random.default_rng(0)
W, I, H = RNG.normal(size=40), RNG.normal(size=(40, 3)), RNG.normal(size=(40, 2))
PHI = {
    "relu": lambda x: max(x, 0),
    "erf": lambda x: quad(lambda y: np.exp(-y * y), 0, x)[0],
    "tanh": np.tanh,
}


@pytest.mark.parametrize("activation", PHI)
def test_output_and_gains(activation):
    network, u, phi = mp.Network(W, I, None, H, activation), [0.3, -0.2, 0.5], PHI[activation]
    expected = np.mean([w * phi(i @ u + h[1]) for w, i, h in zip(W, I, H, strict=True)])
    assert network(u, 1) == pytest.approx(expected)
    slopes = [[(phi(h + 1e-6) - phi(h - 1e-6)) / 2e-6 for h in row] for row in H]
    np.testing.assert_allclose(network.gains, slopes, atol=1e-6)


def test_a_linear_network_applies_its_coupling():
    network = mp.Network(W, I, gains=H > 0)
    u, context = RNG.normal(size=(4, 5, 3)), np.arange(5) % 2
    np.testing.assert_allclose(network(u, context), (network.coupling[context] * u).sum(-1))


def test_populations_are_sample_statistics():
    members = (H[:, 0] > 0) & (H[:, 1] <= 0)
    row = mp.Network(W + 5, I, gains=H > 0).populations().loc["(1,0)"]
    assert row["fraction"] == members.mean()
    assert row["corr_w_I2"] == pytest.approx(np.corrcoef(W[members], I[members, 1])[0, 1])
    own, *others = I[members].var(0)
    assert row["selectivity_I1"] == pytest.approx((own - np.mean(others)) / (own + np.mean(others)))


def test_empty_and_tiny_populations_are_named():
    gains = np.ones((40, 2))
    gains[:2, 0] = 0
    notes = mp.Network(W, I, gains).populations()["note"]
    assert notes.tolist() == ["empty", "tiny: fewer than 4 neurons", "empty", ""]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mp.Network(W, I), "either gains"),
        (lambda: mp.Network(W, I, context_weights=H), "activation"),
        (lambda: mp.Network(W, I.T, H > 0), "input_weights has shape"),
        (lambda: mp.Network(W * np.nan, I, H > 0), "output_weights has 40 NaN"),
        (lambda: mp.Network(W, I, H), r"gains must lie in \[0, 1\]"),
        (lambda: mp.Network(W, I, H < 0, H, "relu"), "not the slopes"),
        (lambda: mp.Network(W, I, None, H, "gelu"), "'relu', 'erf', 'tanh'"),
        (lambda: mp.Network(W, I, H > 0)([1, 2], 0), "last axis must be 3"),
        (lambda: mp.Network(W, I, H > 0)([1, 2, 3], -1), "from 0 to 1"),
        (lambda: mp.Network(W, I, np.full((40, 2), 0.5)).with_activation("relu"), "'erf'"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(mp.InputError, match=message):
        make()
