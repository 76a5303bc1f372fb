"""Activations φ, and the gains D = φ'(H) that they give to context weights H."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from . import checks
from .checks import Floats
from .errors import InputError

_SILENT = 1e-12  # stands in for a gain of 0, which a smooth activation reaches only at infinity


class Activation(NamedTuple):
    """φ and its slope φ', which keep their argument's precision, and the largest |φ|."""

    function: Callable[[Floats], Floats]
    gain: Callable[[Floats], Floats]
    bound: float


def relu(x: Floats, out: Floats | None = None) -> Floats:
    """NumPy vectorises the maximum with a row of zeros, and not that with a number."""
    return np.maximum(x, np.zeros(np.shape(x)[-1:], np.result_type(x, 0.0)), out=out)


def _relu_weights(gains: Floats, rng: np.random.Generator) -> Floats:
    if not is_binary(gains):
        raise InputError("ReLU has only the gains 0 and 1. Use 'erf' or 'tanh' for these gains.")
    return (2 * gains - 1) * np.abs(rng.standard_normal(gains.shape))


def _erf(x: Floats) -> Floats:
    from scipy.special import erf

    return math.sqrt(math.pi) / 2 * erf(x)  # ∫₀ˣ exp(-y²) dy, whose slope at 0 is 1


def _erf_weights(gains: Floats, rng: np.random.Generator) -> Floats:
    return rng.choice([-1.0, 1.0], gains.shape) * np.sqrt(-np.log(np.maximum(gains, _SILENT)))


def _tanh_weights(gains: Floats, rng: np.random.Generator) -> Floats:
    return rng.choice([-1.0, 1.0], gains.shape) * np.arccosh(np.maximum(gains, _SILENT) ** -0.5)


def _sigmoid(x: Floats) -> Floats:
    return (1 + np.tanh(x / 2)) / 2


def _softplus(x: Floats) -> Floats:
    return relu(x) + np.log1p(np.exp(-np.abs(x)))


def _step(x: Floats) -> Floats:
    return (x > 0).astype(np.result_type(x, 1.0))


def _tanh_slope(x: Floats) -> Floats:
    return 1 - np.tanh(x) ** 2


ACTIVATIONS = {
    "relu": Activation(relu, _step, math.inf),
    "erf": Activation(_erf, lambda x: np.exp(-np.square(x)), math.sqrt(math.pi) / 2),
    "tanh": Activation(np.tanh, _tanh_slope, 1.0),
    "softplus": Activation(_softplus, _sigmoid, math.inf),
    "sigmoid": Activation(_sigmoid, lambda x: _tanh_slope(x / 2) / 4, 1.0),
    "rectified-tanh": Activation(
        lambda x: relu(np.tanh(x)), lambda x: _step(x) * _tanh_slope(x), 1.0
    ),
}

# The activations of the paper's networks, each with a draw of context weights for given gains.
GAIN_ACTIVATIONS = {"relu": _relu_weights, "erf": _erf_weights, "tanh": _tanh_weights}
LINEAR = "gain-modulated"
POSTERIOR_NETWORKS = (LINEAR, *GAIN_ACTIVATIONS)
ODD = ("tanh", "erf")  # with these, the incoming weights -x are as likely as x


def activation_named(name: str | None, among: Collection[str] = ACTIVATIONS) -> Activation:
    return ACTIVATIONS[checks.choice(name, "activation", among)]


def is_binary(gains: Floats) -> bool:
    return bool(((gains == 0) | (gains == 1)).all())
