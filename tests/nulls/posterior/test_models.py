from functools import partial

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy.stats import norm

import maxent_ppl as mp
from maxent_ppl.nulls.posterior import models
from maxent_ppl.nulls.posterior.kernels import fast_nonlinear

TARGET = np.array([[1.0, -0.5, 0.0], [0.2, 0.0, 0.7]])
STIMULI = models.white_stimuli(16, 3)
w, I, H = (np.random.default_rng(s).normal(size=s) for s in ((6,), (6, 3), (6, 2)))


def density(model, *args, **values):
    with jax.enable_x64(True):
        return float(jax.jit(lambda values: log_density(model, args, {}, values)[0])(values))


def log_prior(*weights):
    return sum(norm.logpdf(x, scale=1.5**0.5).sum() for x in weights)


@pytest.mark.parametrize("gains", ["binary", "continuous"])
def test_gain_modulated_density(gains):
    D, volume = ((H > 0) * 1, 12 * np.log(2)) if gains == "binary" else (norm.cdf(H), 0)
    error = np.sum((mp.Network(w, I, D).coupling - TARGET) ** 2)
    found = density(models.gain_modulated, TARGET, 6, 1.5, 0.3, gains, w=w, I=I, D=D)
    assert found == pytest.approx(log_prior(w, I) - volume - 6 * error / 0.6, rel=1e-10)


@pytest.mark.parametrize("activation", ["relu", "erf"])
def test_nonlinear_density_in_both_forms(activation):
    output = mp.Network(w, I, None, H, activation)(STIMULI, [[0], [1]])
    error = 3 * np.mean((output - TARGET @ STIMULI.T) ** 2, axis=1).sum()
    expected = log_prior(w, I, H) - 6 * error / 0.6
    plain = density(models.nonlinear, TARGET, STIMULI, 6, 1.5, 0.3, activation, w=w, I=I, H=H)
    fast = density(partial(fast_nonlinear, 6, activation), TARGET, 1.5, 0.3, STIMULI, w=w, I=I, H=H)
    assert plain == pytest.approx(expected, rel=1e-10)
    assert fast == pytest.approx(expected, rel=1e-6)


def test_white_stimuli_make_the_two_errors_agree_for_a_linear_network():
    network = mp.Network(w, I, norm.cdf(H))
    miss = network(STIMULI, [[0], [1]]) - TARGET @ STIMULI.T
    error = np.mean(miss**2, axis=1).sum() / np.mean(STIMULI**2)
    assert error == pytest.approx(np.sum((network.coupling - TARGET) ** 2))
